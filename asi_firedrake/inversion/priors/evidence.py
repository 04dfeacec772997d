"""A Matérn prior's length, order and weight, by the marginal likelihood of the data.

Along a few probing directions, the misfit's slope and curvature say what the data measure of the
field. Those measurements are Gaussian under each prior, so that their likelihood is known.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.gather import node_order
from ...core.linalg import multiply
from ...core.parallel import dot, total
from ...spectral.basis import orthonormalise
from ..objective import Objective
from ..parts import Attempt, Directive, Outcome
from ..state import number
from ..steps.curvature import curvature_in
from ..unknown import Unknown

# The lengths to try run between these shares of the domain's size. For each there are so many
# probes, of white noise smoothed over it. As many again are roughened, to show the data's noise.
_LONGEST, _SHORTEST, _LENGTHS, _DRAWS = 1 / 2, 1 / 64, 6, 10
# Of the variance that the best-seen measurement has under the prior, over that of its noise.
_SIGNALS = np.logspace(-2, 14, 161)
# A prior has settled once its penalty changes by less than this factor.
_SETTLED, _MOST_REVISIONS = 1.3, 3


@dataclass
class Hyperparameters:
    length: float = number("matern_length")
    order: int = number("matern_order")
    weight: float | None = number("matern_weight")
    # The misfit over the negative log-likelihood: for white noise, its variance.
    dispersion: float = number("dispersion")
    revisions: int = number("revisions", 0)


class Measurements(NamedTuple):
    """`values` are `rows` @ (w - w0) plus white noise. `size` data leave `rest` of 2 J besides."""

    rows: np.ndarray
    values: np.ndarray
    rest: float
    size: float


def impose(unknown: Unknown) -> None:
    """Make its operator the Matérn precision that its state describes."""
    state = unknown.states[Hyperparameters]
    if unknown.operator.imposed != (label := (state.length, state.order)):
        unknown.operator.impose(unknown.matern.precision(state.length, state.order), label)


def estimate(objective: Objective, unknown: Unknown) -> None:
    """At the iterate, with any other parameters held."""
    state, measured = unknown.states[Hyperparameters], measure(objective, unknown)
    if state.weight is not None and measured.rest:
        # What the medium has fitted of the other data shows in the penalty instead.
        measured = measured._replace(rest=measured.rest + _unprobed_energy(unknown, measured.rows))
    adopt(unknown, most_likely(unknown, measured, objective.noise_misfit))


def adopt(unknown: Unknown, found: Hyperparameters) -> None:
    state = unknown.states[Hyperparameters]
    vars(state).update(vars(found), revisions=state.revisions)


def most_likely(
    unknown: Unknown, measured: Measurements, noise_misfit: float | None
) -> Hyperparameters:
    least, fits = 2 * (noise_misfit or 0) / measured.size, []
    for length in _lengths(unknown):
        images = unknown.matern.solved(length, measured.rows)
        for order, duals in ((1, measured.rows), (2, unknown.operator.volumes * images)):
            covariance = total(unknown.comm, duals @ images.T)
            fits.append((*_best_weight(covariance, measured, least), float(length), order))
    _, weight, dispersion, length, order = min(fits)
    return Hyperparameters(length, order, weight, dispersion)


def _lengths(unknown: Unknown) -> np.ndarray:
    # Below the nodes' spacing, a field could not be told from noise.
    spacing = unknown.space.dim() ** (-1 / unknown.space.mesh().topological_dimension)
    return unknown.smoother.domain_size * np.geomspace(_LONGEST, max(_SHORTEST, spacing), _LENGTHS)


def measure(objective: Objective, unknown: Unknown, draws: int = _DRAWS) -> Measurements:
    comm, place = unknown.comm, objective.unknowns.index(unknown)
    misfit, slope = objective.at_iterate(), objective.derivative()[place]
    count, probes = objective.data_count(), _probes(unknown, draws)
    images = curvature_in(objective, unknown)(probes)
    objective.at_iterate()
    whitening = whitened(total(comm, probes @ images.T))
    rows, pulls = whitening @ images, whitening @ total(comm, probes @ slope)
    rest = max(2 * abs(misfit) - pulls @ pulls, 0) if count > len(rows) else 0.0
    values = total(comm, rows @ (unknown.w - unknown.w0)) - pulls
    return Measurements(rows, values, rest, max(count, len(rows), 1))


def _probes(unknown: Unknown, draws: int) -> np.ndarray:
    """They must not depend on the data, nor on the number of ranks."""
    order, random, blocks = node_order(unknown.space), np.random.default_rng(0), []
    for length in (*_lengths(unknown), None):
        white = [order.scatter(random.normal(size=unknown.space.dim())) for _ in range(draws)]
        loads, matern = np.sqrt(unknown.operator.volumes) * white, unknown.matern
        blocks.append(matern.solved(length, loads, 2) if length else matern.roughened(loads))
    return orthonormalise(unknown.operator.mass, np.vstack(blocks))


def _unprobed_energy(unknown: Unknown, rows: np.ndarray) -> float:
    """Twice the penalty, beyond that of the most plausible field that `rows` measure the same."""
    state, whole = unknown.states[Hyperparameters], _energy(unknown)
    images = unknown.matern.solved(state.length, rows, state.order)
    seen = total(unknown.comm, rows @ (unknown.w - unknown.w0))
    least = np.sum((whitened(total(unknown.comm, rows @ images.T)) @ seen) ** 2)
    return max(whole - (state.weight or 0) * least, 0)


def whitened(curvatures: np.ndarray) -> np.ndarray:
    """Rows that turn this matrix into the identity, where it stands above its own errors."""
    values, vectors = np.linalg.eigh((curvatures + curvatures.T) / 2)
    errors = max(-values.min(initial=0), np.linalg.norm(curvatures - curvatures.T) / 2)
    is_seen = values > max(3 * errors, 1e-13 * values.max(initial=0))
    return (vectors[:, is_seen] / np.sqrt(values[is_seen])).T


def _best_weight(
    covariance: np.ndarray, measured: Measurements, least_dispersion: float
) -> tuple[float, float, float]:
    """Twice the least negative log-likelihood, with its weight and dispersion."""
    variances, vectors = np.linalg.eigh(covariance)
    weights = (variances.max(initial=0) or 1) / _SIGNALS
    spreads = 1 + variances.clip(0) / weights[:, None]
    squares = measured.rest + ((measured.values @ vectors) ** 2 / spreads).sum(axis=1)
    dispersions = np.maximum(squares / measured.size, max(least_dispersion, 1e-300))
    costs = squares / dispersions + measured.size * np.log(dispersions)
    costs += np.log(spreads).sum(axis=1)
    best = np.argmin(costs)
    return float(costs[best]), float(weights[best]), float(dispersions[best])


class Revision(Directive):
    """Estimates again: early in the first and the last stage, and at the end until it settles."""

    def review(self, attempt: Attempt, outcome: Outcome) -> Outcome:
        progress, ends = attempt.progress, bool(outcome.finished) and attempt.is_last
        is_early = progress.iteration == 1 and (attempt.is_last or progress.stage == 0)
        for unknown in attempt.unknowns:
            state = unknown.states[Hyperparameters]
            if state.weight is None:
                continue
            if is_early or (ends and state.revisions < _MOST_REVISIONS):
                state.revisions += ends
                before = _energy(unknown)
                estimate(attempt.objective, unknown)
                after = _energy(unknown)
                if max(before, after) > _SETTLED * min(before, after):
                    outcome = replace(outcome, finished=None)
        return outcome


def _energy(unknown: Unknown) -> float:
    impose(unknown)
    change, weight = unknown.w - unknown.w0, unknown.states[Hyperparameters].weight or 0
    return weight * dot(unknown.comm, change, multiply(unknown.operator.stiffness, change))
