"""What is known of a survey's faults, and the misfit that allows for them."""

import copy
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from ...inversion.stage import Stored
from ..acquisition.survey import Survey
from ..misfit import Allowance


@dataclass
class Faults:
    """Arrays are by measurement, by [frequency, source], by channel or by element, over the survey.

    A factor is the last estimate of one that is free, and otherwise 1. A shift or a delay is 0.
    """

    value_weights: np.ndarray
    shot_weights: np.ndarray
    receiver_weights: np.ndarray
    shot_factors: np.ndarray
    receiver_factors: np.ndarray
    free_sources: np.ndarray
    free_receivers: np.ndarray
    shifts: np.ndarray
    delays: np.ndarray
    free_positions: np.ndarray
    free_delays: np.ndarray
    free_calibration: bool = False
    # 1 / Q, where it is estimated.
    loss: float | None = None

    @classmethod
    def none_in(cls, survey: Survey) -> Self:
        shots, receivers = (len(survey.frequencies), len(survey.sources)), len(survey.channels)
        return cls(
            value_weights=np.ones(len(survey)),
            shot_weights=np.ones(shots),
            receiver_weights=np.ones(receivers),
            shot_factors=np.ones(shots, dtype=complex),
            receiver_factors=np.ones(receivers, dtype=complex),
            free_sources=np.zeros(shots[1], dtype=bool),
            free_receivers=np.zeros(receivers, dtype=bool),
            shifts=np.zeros(survey.elements.points.shape),
            delays=np.zeros(len(survey.elements)),
            free_positions=np.zeros(len(survey.elements), dtype=bool),
            free_delays=np.zeros(len(survey.elements), dtype=bool),
        )

    def copy(self) -> Self:
        return copy.deepcopy(self)

    def same_as(self, other: Self) -> bool:
        return all(np.array_equal(value, vars(other)[name]) for name, value in vars(self).items())

    def exceeds(self, other: Self) -> bool:
        """Whether it has unknowns that `other` has not."""
        return any(
            (ours & ~theirs).any()
            for ours, theirs in zip(self._marks(), other._marks(), strict=True)
        )

    def lags(self, survey: Survey, rows: np.ndarray) -> np.ndarray | float:
        """The factor of the delays on each measurement."""
        if not self.delays.any():
            return 1.0
        ends = survey.elements.of_source[survey.source[rows]], survey.channels.of[rows]
        return np.exp(2j * np.pi * survey.frequency[rows] * sum(self.delays[end] for end in ends))

    def allowance(self, survey: Survey, rows: np.ndarray) -> Allowance:
        frequency = np.searchsorted(survey.frequencies, survey.frequency[rows])
        source, receiver = survey.source[rows], survey.channels.of[rows]
        shot = frequency * len(survey.sources) + source
        families = [
            np.where(self.free_calibration, frequency, -1),
            np.where(self.free_sources[source], shot, -1),
            np.where(self.free_receivers[receiver], receiver, -1),
        ]
        factors = self.shot_factors[frequency, source] * self.receiver_factors[receiver]
        return Allowance(
            value_weights=self.value_weights[rows] * self.receiver_weights[receiver],
            shot_weights=self.shot_weights[frequency, source],
            factors=factors * self.lags(survey, rows),
            families=[groups for groups in families if (groups >= 0).any()],
        )

    def stored(self) -> Stored:
        """Of each array, only the entries that are not those of a sound survey."""
        stored: Stored = {}
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                where = np.flatnonzero(value != name.endswith(("weights", "factors")))
                entries = value.ravel()[where].astype(complex)
                value = [where.tolist(), entries.real.tolist(), entries.imag.tolist()]
            stored[name] = value
        return stored

    def restore(self, stored: Stored) -> None:
        # Shifts and delays came with version 7 of the restart file.
        for name in (one.name for one in fields(self) if one.name in stored):
            array, value = getattr(self, name), stored[name]
            if isinstance(value, list):
                entries = np.array(value[1]) + 1j * np.array(value[2])
                array.flat[value[0]] = entries if array.dtype == complex else entries.real
            else:
                setattr(self, name, value)

    def _marks(self) -> list[np.ndarray]:
        constants = np.array([self.free_calibration, self.loss is not None])
        # A receiver or two more are no reason to begin a stage again, but all of them are.
        receivers = self.free_receivers.mean(keepdims=True) > 0.5
        return [constants, self.free_sources, receivers, self.free_positions]
