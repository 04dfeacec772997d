"""A Laplace approximation in the pieces' values and interfaces, and the tests that pieces face."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from firedrake import ConvergenceError

from ..errors import SolverError
from .likelihood import Directions, Likelihood
from .partition import Partition
from .table import Table

# A jump must exceed so many standard deviations. The search has picked the spots that noise
# favours most, and has shaped them to it.
_NEEDED = 6.0
# Model error rings in and beside a strong piece. A jump there of less than this share of the
# piece's own must be so many times as certain.
_RIPPLE, _RIPPLE_STRICTNESS = 0.2, 5.0
# What is assumed without data: the deviation of a value in the field's scale, of an interface's
# place in its piece's thickness, and of the share of a blur.
_VALUE_PRIOR, _SHIFT_PRIOR, _BLUR_PRIOR = 0.5, 0.2, 0.5
_MOST_STEPS = 4
# Beyond this jump, in the field's scale, the data may saturate: those of an insulator hardly depend
# on its value, and yet they need it.
STRONG = 1.5


@dataclass(frozen=True)
class Estimate:
    """For one field's regions: the refitted values, and their standard deviations.

    `vagueness` is 0 where the data fix the sharpness of a piece's edge, and 1 where they say
    nothing of it. It is 0 for the background. `correlation_root` turns a white vector, the same
    for all fields, into the values' errors over their deviations.
    """

    values: np.ndarray
    stds: np.ndarray
    vagueness: np.ndarray
    correlation_root: np.ndarray


class Refit:
    """All fields together, so that what they could trade with each other widens the errors."""

    def __init__(self, likelihood: Likelihood, partitions: list[Partition]) -> None:
        self._likelihood, self._partitions = likelihood, partitions
        rows = [likelihood.spread(k, one.memberships) for k, one in enumerate(partitions)]
        self._levels = likelihood.probed(np.vstack(rows))
        self.dispersion = likelihood.dispersion(self._levels)

    def drop_needless(self) -> None:
        """Join neighbours whose values the data cannot tell apart, the closest first."""
        likelihood, tables = self._likelihood, [one.table for one in self._partitions]
        starts = np.cumsum([0, *(len(table.values) for table in tables)])
        covariance = self._covariance(self._levels, self._value_priors())
        pull = likelihood.along(self._levels, likelihood.slope) / self.dispersion
        changes, jumps = -covariance @ pull, np.concatenate([table.jumps for table in tables])
        pairs = np.hstack([np.array([t.inner, t.outer]) + starts[k] for k, t in enumerate(tables)])
        groups, bars = np.arange(starts[-1]), np.concatenate([_bars(table) for table in tables])
        jumps = jumps + changes[pairs[0]] - changes[pairs[1]]
        while (apart := groups[pairs[0]] != groups[pairs[1]]).any():
            pairs, bars, jumps = pairs[:, apart], bars[apart], jumps[apart]
            shared = covariance[pairs[0], pairs[1]]
            variances = (np.diag(covariance)[pairs].sum(axis=0) - 2 * shared).clip(1e-300)
            scores = np.abs(jumps) / np.sqrt(variances) / bars
            if scores[weakest := scores.argmin()] > 1:
                break
            if self._is_missed(*(groups == groups[side] for side in pairs[:, weakest])):
                others = (np.sort(groups[pairs].T) != np.sort(groups[pairs[:, weakest]])).any(1)
                pairs, bars, jumps = pairs[:, others], bars[others], jumps[others]
                continue
            gain = np.subtract(*covariance[pairs[:, weakest]]) / variances[weakest]
            jumps = jumps - (gain[pairs[0]] - gain[pairs[1]]) * jumps[weakest]
            covariance = covariance - np.outer(gain, gain) * variances[weakest]
            groups[groups == groups[pairs[1, weakest]]] = groups[pairs[0, weakest]]
        likelihood.return_to_result()
        groups = np.unique(groups, return_inverse=True)[1]
        self._levels = self._levels.combined(1.0 * (groups == np.arange(groups.max() + 1)[:, None]))
        for partition, own in zip(self._partitions, np.split(groups, starts[1:-1]), strict=True):
            partition.join(own - own.min())

    def estimates(self) -> list[Estimate]:
        """Refit, without any penalty. The partitions follow."""
        likelihood, directions, priors = self._likelihood, self._levels, [self._value_priors()]
        pieces = [np.flatnonzero(~one.table.is_background) for one in self._partitions]
        for index, (partition, own) in enumerate(zip(self._partitions, pieces, strict=True)):
            if len(own):
                rows = np.vstack(partition.interface_changes(own))
                directions = directions + likelihood.probed(likelihood.spread(index, rows))
            priors += [
                _SHIFT_PRIOR * partition.table.thickness[own],
                np.full(len(own), _BLUR_PRIOR),
            ]
        prior = np.concatenate(priors)
        covariance = self._covariance(directions, prior)
        mean = self._most_probable(directions, prior, covariance)
        # Where the noise is not what the misfit's weights assume, its samples show more.
        scatter = likelihood.along(directions, likelihood.noise) @ covariance / self.dispersion
        changes, estimates = likelihood.split(mean @ directions.changes), []
        # The values of all fields come first, then each field's shifts and blurs.
        edges, root = len(priors[0]), _root(covariance)
        for index, (partition, own) in enumerate(zip(self._partitions, pieces, strict=True)):
            reading = likelihood.along(directions, likelihood.spread(index, partition.plateaus()))
            variances = np.maximum(
                ((reading @ covariance) * reading).sum(axis=1),
                np.mean((scatter @ reading.T) ** 2, axis=0),
            )
            vagueness, edges = np.zeros(len(reading)), edges + 2 * len(own)
            vagueness[own] = np.sqrt(np.diag(covariance)[edges - len(own) : edges]) / _BLUR_PRIOR
            values = partition.table.values + reading @ mean
            rows = reading @ root
            rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
            estimates.append(Estimate(values, np.sqrt(variances), vagueness, rows))
            partition.follow(partition.w + changes[index])
        return estimates

    def _is_missed(self, inner: np.ndarray, outer: np.ndarray) -> bool:
        """Whether the misfit itself needs the strong jump between two groups of regions."""
        likelihood, partitions = self._likelihood, self._partitions
        cuts = np.cumsum([len(one.table.values) for one in partitions])
        index = int(np.searchsorted(cuts, inner.argmax(), "right"))
        inner, outer, one = (
            np.split(inner, cuts)[index],
            np.split(outer, cuts)[index],
            partitions[index],
        )
        inside, outside = (
            np.average(one.table.values, weights=one.table.sizes * side) for side in (inner, outer)
        )
        if abs(inside - outside) < STRONG * one.unknown.scale:
            return False
        removal = (outside - one.table.values[inner]) @ one.memberships[inner]
        try:
            value = likelihood.value_at(likelihood.spread(index, removal[None])[0])
        except (SolverError, ConvergenceError):
            value = np.inf
        return value - likelihood.value > 0.5 * _NEEDED**2 * self.dispersion

    def _value_priors(self) -> np.ndarray:
        return np.concatenate(
            [
                np.maximum(_VALUE_PRIOR * one.unknown.scale, one.table.contrasts)
                for one in self._partitions
            ]
        )

    def _covariance(self, directions: Directions, prior: np.ndarray) -> np.ndarray:
        information = self._likelihood.hessian(directions) / self.dispersion
        scaled = scipy.linalg.pinvh(information * np.outer(prior, prior) + np.eye(len(prior)))
        return scaled * np.outer(prior, prior)

    def _most_probable(
        self, directions: Directions, prior: np.ndarray, covariance: np.ndarray
    ) -> np.ndarray:
        """Newton steps with the curvature at the result, until they are lost in the errors."""
        likelihood, point, length = self._likelihood, np.zeros(len(prior)), 1.0
        cost, slope = likelihood.value / self.dispersion, likelihood.slope
        for _ in range(_MOST_STEPS):
            pull = likelihood.along(directions, slope) / self.dispersion + point / prior**2
            trial = point - length * covariance @ pull
            if length == 1 and (np.abs(trial - point) < np.sqrt(np.diag(covariance))).all():
                return trial
            try:
                value, there = likelihood.at(trial @ directions.changes)
            except (SolverError, ConvergenceError):
                value = np.inf
            if (new_cost := value / self.dispersion + 0.5 * np.sum((trial / prior) ** 2)) < cost:
                point, cost, slope = trial, new_cost, there
            else:
                length /= 3
        return point


def _root(covariance: np.ndarray) -> np.ndarray:
    """From the symmetric one of the correlations, which rounding cannot turn or reorder."""
    stds = np.sqrt(np.diag(covariance).clip(1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(stds, stds))
    return stds[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T


def _bars(table: Table) -> np.ndarray:
    """For each interface, the standard deviations that its jump must exceed."""
    around, between = np.zeros(len(table.values)), ~table.is_background[table.outer]
    sides = np.array([table.inner[between], table.outer[between]])
    np.maximum.at(around, sides, np.broadcast_to(table.contrasts[sides].max(axis=0), sides.shape))
    own = np.maximum(table.contrasts[table.inner], table.contrasts[table.outer])
    is_ripple = np.abs(table.jumps) < _RIPPLE * np.where(between, own, around[table.inner])
    return _NEEDED * np.where(is_ripple, _RIPPLE_STRICTNESS, 1.0)
