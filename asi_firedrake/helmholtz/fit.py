"""What a finished run predicts, beside what was measured."""

from dataclasses import dataclass

import numpy as np
from firedrake import Function

from .acquisition.survey import Survey
from .experiment import Experiment
from .misfit import Misfit
from .screening.faults import Faults
from .screening.layout import Layout, ratio
from .solver.model import Amended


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


def fit_of(
    experiment: Experiment, media: list[Function], amended: Amended, faults: Faults, misfit: Misfit
) -> Fit:
    """`misfit` is that of all measurements, and allows for the `faults`."""
    survey, start = experiment.survey, [experiment.start, *media[1:]]
    at_start, waves = experiment.predict(start, media, amended=amended)
    strengths, counted = misfit.strengths(waves), misfit.weights > 0
    lags = np.exp(2j * np.pi * survey.frequency * faults.delays[survey.channels.of])
    own = ratio(strengths, lags * faults.receiver_factors[survey.channels.of])
    layout = Layout(survey, np.arange(len(survey)))
    wavelets = ratio(layout.by_shot(counted * own), layout.by_shot(1.0 * counted), np.nan)
    return Fit(
        survey,
        strengths * waves,
        counted,
        wavelets.reshape(layout.shots),
        experiment.start,
        misfit.strengths(at_start) * at_start,
        faults.shifts,
        faults.delays,
    )
