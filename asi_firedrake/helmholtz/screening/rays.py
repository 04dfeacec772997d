"""The shifts of sources and receivers that fit the data's phases best.

A shift is taken to turn the phase as it would that of a straight ray. Only the rate of convergence
depends on that, since each estimate moves the points in the wave model itself.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ..acquisition.survey import Survey
from ..statics import indicators
from .layout import quantiles, ratio, sums

_BANDS, _SETTLED = 8, 1e-3
# Holds a direction that the rays do not see, such as the depth along a line.
_DAMPING = 0.1
# Every so many sweeps, the worst few elements are tried at other places, on their strongest values.
_PATIENCE, _MOST_LEAPS, _OUTSTANDING, _STRONGEST = 8, 16, 2.0, 100
# In wavelengths along each axis. Half of one along an array is almost a reversed polarity.
_TRIALS = 0.05 * np.r_[0, -11:0, 1:12]


@dataclass(frozen=True)
class Placement:
    """`left` are the weighted squares of the residual, and `usual` those of each one's offset."""

    shifts: np.ndarray
    left: np.ndarray
    usual: np.ndarray


class Rays:
    """Of the measurements `rows`. `ends` are the elements at either end of each that can move."""

    def __init__(self, survey: Survey, rows: np.ndarray, speed: float) -> None:
        part, self._elements = survey.select(rows), survey.elements
        assert part.sources.points is not None and part.data is not None
        offsets, self._data = part.offsets(), part.data
        self.wavelength = speed / part.frequency.max()
        self.bands = np.searchsorted(np.quantile(offsets, np.arange(1, _BANDS) / _BANDS), offsets)
        apart = part.sources.points[part.source] - part.receivers.points[part.receiver]
        slopes = ratio(2 * np.pi * part.frequency / speed, offsets)[:, None] * apart
        self._groups = part.shots(), survey.channels.of[rows]
        count = 1 if survey.channels.towed else 2
        self.ends = [self._elements.of_source[part.source], self._groups[1]][:count]
        self._slopes = [slopes, -slopes][:count]

    def turn(self, shifts: np.ndarray) -> np.ndarray:
        """The factor on each prediction."""
        pairs = zip(self.ends, self._slopes, strict=True)
        return np.exp(1j * sum((slopes * shifts[end]).sum(axis=1) for end, slopes in pairs))

    def by_element(self, values: np.ndarray) -> np.ndarray:
        return np.sum([np.bincount(end, values, len(self._elements)) for end in self.ends], axis=0)

    def fit(
        self,
        predicted: np.ndarray,
        weights: np.ndarray,
        free: np.ndarray,
        has_gains: bool,
        sweeps: int,
        among: np.ndarray | bool = True,
    ) -> Placement:
        """Moves the `free` elements, beside an unknown factor on each shot and perhaps receiver.

        Each band of offsets is weighted by its own residual, so those lead that the medium fits.
        """
        families, shifts = self._groups[: 1 + has_gains], np.zeros(self._elements.points.shape)
        jacobian = scipy.sparse.hstack([self.turns(free), *map(indicators, families)], "csr")
        owners = np.arange(jacobian.shape[1])
        owners[: shifts.size] //= len(shifts.T)
        fitted, trust, is_settled = predicted, among * weights, False
        for sweep in range(sweeps + 1):
            for groups in families:
                overlap = sums(trust * fitted.conj() * self._data, groups, groups.max() + 1)
                energy = np.bincount(groups, trust * np.abs(fitted) ** 2)
                fitted = fitted * ratio(overlap, energy, 1.0)[groups]
            left = weights * np.abs(self._data - fitted) ** 2
            usual = quantiles(left, self.bands, _BANDS, among & (weights > 0))[self.bands]
            if sweep == sweeps or (sweep > 3 and not free.any()):
                break
            overlap, trust = fitted.conj() * self._data, among * ratio(weights, usual + left / 4)
            if free.any() and (is_settled or (sweep + 1) % _PATIENCE == 0):
                plain = among * ratio(weights, usual)
                leaps = self._leaps(plain * overlap, among * ratio(left, usual), free)
                if leaps.any():
                    shifts, fitted = shifts + leaps, fitted * self.turn(leaps)
                    trust, is_settled = plain, False
                    continue
            if is_settled:
                break
            sizes = np.sqrt(trust * np.abs(overlap))
            scales = (
                ratio(np.array(1.0), np.bincount(owners, sizes**2 @ jacobian**2))[owners] ** 0.5
            )
            scaled = scipy.sparse.diags_array(sizes) @ jacobian @ scipy.sparse.diags_array(scales)
            turns = sizes * np.sin(np.angle(overlap))
            step = scales * scipy.sparse.linalg.lsmr(scaled, turns, _DAMPING, atol=1e-2)[0]
            shifts += step[: shifts.size].reshape(shifts.shape)
            fitted = fitted * np.exp(1j * (turns := jacobian @ step))
            is_settled = np.linalg.norm(sizes * turns) < _SETTLED * np.linalg.norm(sizes)
        return Placement(shifts, left, usual)

    def _leaps(self, overlap: np.ndarray, excess: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The shifts that take elements out of a wrong minimum, where their residual stands out."""
        leaps = np.zeros(self._elements.points.shape)
        trials = self.wavelength * np.array(list(itertools.product(_TRIALS, repeat=len(leaps.T))))
        sizes = free * ratio(self.by_element(excess), self.by_element(1.0 * (excess > 0)))
        odd = np.flatnonzero(sizes > _OUTSTANDING * np.median(sizes[free]))
        for element in odd[np.argsort(-sizes[odd])[:_MOST_LEAPS]]:
            scores = np.zeros(len(trials))
            for end, slopes, groups in zip(self.ends, self._slopes, self._groups, strict=False):
                rows = np.flatnonzero(end == element)
                rows = rows[np.argsort(-np.abs(overlap[rows]))[:_STRONGEST]]
                by_group = overlap[rows, None] * (groups[rows, None] == np.unique(groups[rows]))
                scores += np.abs(np.exp(-1j * trials @ slopes[rows].T) @ by_group).sum(axis=1)
            leaps[element] = trials[scores.argmax()]
        return leaps

    def turns(self, free: np.ndarray) -> scipy.sparse.csr_array:
        """The phases' derivatives in all shifts, laid end to end. Those not `free` have none."""
        (count, dimension), matrices = self._elements.points.shape, []
        for end, slopes in zip(self.ends, self._slopes, strict=True):
            columns = (end[:, None] * dimension + np.arange(dimension)).ravel()
            entries = (
                (free[end, None] * slopes).ravel(),
                columns,
                np.arange(len(end) + 1) * dimension,
            )
            matrices.append(scipy.sparse.csr_array(entries, (len(end), count * dimension)))
        return sum(matrices[1:], matrices[0])
