"""How far predictions are out of phase with the data, offset by offset."""

from dataclasses import dataclass

import numpy as np

from ..acquisition.survey import Survey
from ..misfit import Allowance, Misfit
from .layout import quantiles, ratio, sums

# Of equal numbers of measurements. Each shot takes its phase from the first few.
_BANDS, _NEAR_BANDS = 20, 4
# A mean of exp(i error) below this shows no common phase.
_IN_PHASE = 1 / 3
# In standard errors, for the phases at the near offsets to mean anything.
_SIGNIFICANT = 5.0
# In periods. From the first on a band pulls less towards its own cycle, and at the second, some of
# its values are likely to be beyond half a period.
_ASTRAY, _SKIPPING = 1 / 4, 1 / 3


@dataclass(frozen=True)
class PhaseError:
    """By band: the mean offset, and the mean of exp(i error), where later data count positive."""

    frequency: float
    offsets: np.ndarray
    phasors: np.ndarray
    # Whether the near offsets agree enough for the rest to be judged.
    is_clear: bool
    # The mean cosine at the farther half of the offsets, over that at the near ones.
    agreement: float

    @property
    def is_out(self) -> bool:
        """Whether the far offsets disagree, and by enough for a cycle to be skipped."""
        far = slice(len(self.phasors) // 2, None)
        is_beyond = np.abs(self.periods[far]).max() > _SKIPPING
        is_scattered = np.abs(self.phasors[far]).min() < _IN_PHASE
        return bool(self.is_clear and self.agreement < _IN_PHASE and (is_beyond or is_scattered))

    @property
    def periods(self) -> np.ndarray:
        """Unwrapped along the offsets. Smoothed first, as the phase jumps where arrivals cancel."""
        smoothed = np.convolve(self.phasors, [1, 2, 1])[1:-1]
        return np.unwrap(np.angle(smoothed)) / (2 * np.pi)

    def __str__(self) -> str:
        start = f"at {self.frequency:g} Hz the start"
        if not self.is_clear:
            return f"{start}'s phase cannot be judged, as even the near offsets do not follow it"
        periods, half = self.periods, len(self.periods) // 2
        worst = half + np.abs(periods[half:]).argmax()
        size = (
            f"{abs(periods[worst]):.2f} periods {'early' if periods[worst] > 0 else 'late'} at an "
            f"offset of {self.offsets[worst]:.3g}"
        )
        if not self.is_out:
            return f"{start} is in phase, and at worst {size}"
        sound = np.flatnonzero(np.abs(periods[:worst]) < _ASTRAY)
        first = self.offsets[sound[-1] + 1 if len(sound) else 0]
        return f"{start} is out of phase from an offset of {first:.3g} on, and {size}"


class Phases:
    """Data, weighted so that all offsets count alike and no spike counts more.

    `known` holds the faults that have been corrected.
    """

    def __init__(self, survey: Survey, known: Allowance) -> None:
        assert survey.data is not None
        self._survey, self._data, self._factors = survey, survey.data, known.factors
        self._offsets, self._shots = survey.offsets(), survey.shots()
        live = (survey.weights * known.value_weights > 0) & (survey.data != 0)
        edges = np.quantile(self._offsets, np.arange(1, _BANDS) / _BANDS)
        self._bands = np.searchsorted(edges * (1 + 1e-9), self._offsets)
        power = np.abs(survey.data) ** 2
        in_shot = quantiles(power, self._shots, self._shots.max() + 1, live)[self._shots]
        usual = in_shot * quantiles(ratio(power, in_shot), self._bands, _BANDS, live)[self._bands]
        self._weights = ratio(1.0 * live, usual + power)

    def misfit(self, window: float = np.inf) -> Misfit:
        """With an unknown factor for each shot, and for each source and square of receivers.

        With small squares, only the phase's slope along the receivers and from one frequency to
        the next counts. That skips no cycle.
        """
        points = self._survey.receivers.points[self._survey.receiver]
        squares = np.floor((points - points.min(axis=0)) / window)
        groups = np.unique(np.c_[self._survey.source, squares], axis=0, return_inverse=True)[1]
        weights = ratio(self._weights, self._survey.weights)
        families = [groups.ravel()] if window < np.inf else []
        allowance = Allowance(weights, np.ones(len(weights)), self._factors, families)
        return Misfit(self._survey, "source", "each", allowance)

    def error(self, predicted: np.ndarray) -> PhaseError:
        """For data of one frequency."""
        overlaps = self._weights * (self._factors * predicted).conj() * self._data
        is_near, shots = self._bands < _NEAR_BANDS, self._shots
        # A value must not vouch for its own phase, or noise would seem in phase.
        anchors = sums(is_near * overlaps, shots, shots.max() + 1)[shots] - is_near * overlaps
        overlaps = overlaps * ratio(anchors.conj(), np.abs(anchors))
        near, far = (
            overlaps[part].real.sum() / (np.abs(overlaps[part]).sum() or 1)
            for part in (is_near, self._bands >= _BANDS // 2)
        )
        chance = np.linalg.norm(overlaps[is_near]) / (np.abs(overlaps[is_near]).sum() or 1)
        sizes, counts = (
            sums(one, self._bands, _BANDS) for one in (np.abs(overlaps), 1 + 0 * shots)
        )
        filled, is_clear = counts > 0, bool(near > _SIGNIFICANT * chance / np.sqrt(2))
        return PhaseError(
            float(self._survey.frequency[0]),
            ratio(sums(self._offsets, self._bands, _BANDS), counts)[filled],
            ratio(sums(overlaps, self._bands, _BANDS), sizes)[filled],
            is_clear,
            float(far / near) if is_clear else 0.0,
        )

    def turn(self, before: np.ndarray, after: np.ndarray) -> float:
        """In periods: the change of the predictions' phase, in the band where it is greatest."""
        overlaps = sums(self._weights * before.conj() * after, self._bands, _BANDS)
        return float(np.abs(np.angle(overlaps)).max() / (2 * np.pi))
