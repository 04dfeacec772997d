"""What a finished run predicts, beside what was measured."""

from dataclasses import dataclass

import numpy as np
from firedrake import Function

from .acquisition.survey import Survey


@dataclass(frozen=True)
class Fit:
    """`predicted` has a value for each measurement, with its source's strength and any gain.

    So has `at_start`, for the medium `start`. `counted` masks those that were not set aside.
    `wavelets` are the strengths by [frequency, source], and NaN for a shot that did not count.
    `shifts` and `delays` are those of the survey's elements.
    """

    survey: Survey
    predicted: np.ndarray
    counted: np.ndarray
    wavelets: np.ndarray
    start: Function
    at_start: np.ndarray
    shifts: np.ndarray
    delays: np.ndarray

    @property
    def residual(self) -> float:
        """Its norm over that of the data that counted."""
        assert self.survey.data is not None
        data = self.survey.data[self.counted]
        return float(np.linalg.norm(self.predicted[self.counted] - data) / np.linalg.norm(data))
