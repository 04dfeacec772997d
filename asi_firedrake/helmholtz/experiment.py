"""A survey with its solvers and its way of scoring: what a problem and its stages share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from firedrake import Function
from pyadjoint import (
    AdjFloat,
    Control,
    ReducedFunctional,
    continue_annotation,
    no_annotations,
    set_working_tape,
    stop_annotating,
)

from ..core.fields import as_function, node_volumes, require_medium
from ..core.parallel import anywhere, extremes, total
from ..core.points import locate
from ..errors import InputError
from .blocks import taped_misfit
from .discretisation.dispersion import phase_drift
from .misfit import Allowance, Misfit
from .solver.model import AS_STATED, Amended, WaveModel
from .solver.pool import SolverPool
from .twins import counted_once


@dataclass
class Experiment:
    """`rows` are measurements. `media` are the squared speed, any unknown density, and perhaps
    a map of 1 / Q. Without a map, an amended `loss` takes the place of the equation's 1 / Q.
    """

    pool: SolverPool
    start: Function
    points_per_wavelength: float
    normalise: str
    source_strengths: str

    def __post_init__(self) -> None:
        self.survey, self.equation = counted_once(self.pool.survey), self.pool.equation
        slowest, fastest = np.sqrt(extremes(self.start.comm, self.start.dat.data_ro)).tolist()
        self.start_speeds, self.typical_speed = (slowest, fastest), (slowest * fastest) ** 0.5
        volumes = node_volumes(self.start.function_space())
        sums = total(self.start.comm, np.array([volumes @ self.start.dat.data_ro, volumes.sum()]))
        self._mean_speed = float(np.sqrt(sums[0] / sums[1]))

    def rows(self, frequencies: Sequence[float] | np.ndarray | None) -> np.ndarray:
        if frequencies is None:
            return np.arange(len(self.survey))
        chosen = np.zeros(len(self.survey), dtype=bool)
        for frequency in np.atleast_1d(frequencies):
            matches = np.isclose(self.survey.frequency, frequency, rtol=1e-9, atol=0)
            if not matches.any():
                present = ", ".join(f"{one:g}" for one in self.survey.frequencies)
                raise InputError(f"the survey has no frequency {frequency:g}: it has {present}")
            chosen |= matches
        return np.flatnonzero(chosen)

    def wavelength(self, rows: np.ndarray) -> float:
        """At the highest frequency of `rows`, and the start's mean squared speed."""
        return self._mean_speed / float(self.survey.frequency[rows].max())

    def mesh_error(self) -> float:
        """Of the data at the longest offset and the top frequency. Zero where it is not known."""
        if not (self.survey.has_offsets and self.pool.planner.plans_boxes):
            return 0.0
        path = self.survey.offsets().max() / self.wavelength(self.rows(None))
        return phase_drift(self.pool.degree, self.points_per_wavelength, float(path))

    def possible_shifts(self, wanted: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Of the survey's elements, so that none leaves the domain."""
        points, planner = self.survey.elements.points, self.pool.planner
        if planner.is_box:
            return np.where(wanted != 0, np.clip(points + wanted, *planner.box.T) - points, 0)
        is_inside = locate(self.start.function_space(), points + wanted).distances < 1e-8
        return np.where(is_inside[:, None], wanted, before)

    def misfit(self, rows: np.ndarray, allowance: Allowance | None = None) -> Misfit:
        return Misfit(self.survey.select(rows), self.normalise, self.source_strengths, allowance)

    def predict(self, *choices: list[Function], amended: Amended = AS_STATED) -> np.ndarray:
        """A row of all measurements for each choice of the media, on the last one's wave meshes.

        It takes one frequency at a time, unless the solvers of all are at hand.
        """
        predicted = np.empty((len(choices), len(self.survey)), dtype=complex)
        frequencies = self.survey.frequencies
        is_held = self.pool.frequencies.issuperset(frequencies)
        for group in [frequencies] if is_held else frequencies[:, None]:
            model = self._model(choices[-1], self.rows(group), amended)
            predicted[:, model.rows] = [model.predict(media) for media in choices]
        return predicted

    def predict_at_start(self, rows: np.ndarray) -> np.ndarray:
        media = self.start_media()
        model = self._model(media, rows)
        return model.predict(media)[np.searchsorted(model.rows, rows)]

    def start_media(self) -> list[Function]:
        """An unknown density is uniform here: only `invert` learns of its start."""
        uniform = as_function(self.start.function_space(), 1.0)
        return [self.start, uniform][: self.equation.least_fields]

    def taped(
        self,
        media: list[Function],
        rows: np.ndarray,
        misfit: Misfit,
        amended: Amended = AS_STATED,
        gauss_newton: bool = False,
    ) -> AdjFloat:
        model = self._model(media, rows, amended)
        return taped_misfit(model, media, misfit, rows, gauss_newton, self.wavelength(rows))

    def functional(
        self, media: list[Function], rows: np.ndarray, misfit: Misfit, amended: Amended = AS_STATED
    ) -> ReducedFunctional:
        self._require_media(media)
        # On leaving, stop_annotating puts the user's switch back as it was.
        with stop_annotating(), set_working_tape():
            media = [medium.copy(deepcopy=True) for medium in media]
            continue_annotation()
            value, controls = self.taped(media, rows, misfit, amended), list(map(Control, media))
            return ReducedFunctional(value, controls if len(controls) > 1 else controls[0])

    @no_annotations
    def _model(
        self, media: list[Function], rows: np.ndarray, amended: Amended = AS_STATED
    ) -> WaveModel:
        """Of all measurements at the frequencies of `rows`, so that its solvers serve them all."""
        self._require_media(media)
        rows, speeds = (
            self.rows(np.unique(self.survey.frequency[rows])),
            self.pool.planner.speeds(media[0]),
        )
        model = self.pool.model(rows, speeds, len(media) + (amended.loss is not None))
        model.amended = amended
        return model

    def _require_media(self, media: list[Function]) -> None:
        names = ["the medium", "the density"][: self.equation.least_fields]
        if len(media) < len(names):
            raise InputError(
                'the density is "unknown": give it as density=, or to invert as the second start'
            )
        if len(media) > len(names) + 1:
            raise InputError(
                f"waves depend on the squared speed{', the density' * (len(names) - 1)} and the "
                f"attenuation, not on {len(media)} fields"
            )
        for index, (field, name) in enumerate(
            zip(media, [*names, "the attenuation"], strict=False)
        ):
            (require_positive if name in names else require_medium)(field, name)
            is_repeated = any(field is other for other in media[:index])
            if field.function_space() != media[0].function_space() or is_repeated:
                raise InputError(f"{name} must be another Function on the medium's mesh")


def require_positive(medium: Function, name: str) -> None:
    require_medium(medium, name)
    if anywhere(medium.comm, not (medium.dat.data_ro > 0).all()):
        least = extremes(medium.comm, medium.dat.data_ro)[0]
        raise InputError(f"{name} must be positive everywhere, but its least value is {least:g}")
