"""Frequency stepping: the stages of an inversion, each with its data and its medium mesh."""

import dataclasses
import functools
import hashlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..core import ledger
from ..errors import InputError, TooLargeError
from ..inversion.stage import Stage
from .density import Density, Gardner
from .directives.level import BackgroundLevel
from .directives.phasing import Phasing
from .directives.rescue import ScreenedRescue
from .directives.screening import Screening
from .experiment import Experiment
from .misfit import Misfit
from .schedule import MediumMeshes, first_offsets, frequency_groups
from .screening.faults import Faults
from .screening.layout import Layout
from .seabed import Seabed


def plan_stages(
    experiment: Experiment,
    screening: Screening,
    noise: float | None,
    groups: Sequence[Sequence[float]] | None,
    coarsen: bool,
) -> list[Stage]:
    if noise is not None and not 0 <= noise < np.inf:
        raise InputError(f"the noise level must not be negative, not {noise}")
    survey, pool, planner = experiment.survey, experiment.pool, experiment.pool.planner
    wanted = frequency_groups(survey.frequencies) if groups is None else groups
    if not len(wanted) or not all(np.size(group) for group in wanted):
        raise InputError("each group needs at least one frequency")
    speeds, schedule = planner.speeds(experiment.start), [experiment.rows(one) for one in wanted]
    try:
        for rows in schedule:
            pool.check_memory(rows, pool.plans(rows, speeds))
    except TooLargeError:
        # A wrong unit is the usual cause, and the data can tell which.
        if survey.has_offsets:
            screening.check()
        raise
    meshes = MediumMeshes(experiment.start, planner.box, coarsen and planner.is_box)

    def stage(rows: np.ndarray) -> Stage:
        top = float(survey.frequency[rows].max())
        return Stage(
            functools.partial(screening.functional, rows=rows),
            frequency=top,
            noise_misfit=None if noise is None else experiment.misfit(rows).of_noise(noise),
            mesh=meshes.for_wavelength(speeds.min() / top),
            identity=_identity(experiment, rows),
            resolution=experiment.wavelength(rows),
            directives=(Phasing(screening), BackgroundLevel(screening), ScreenedRescue(screening)),
            reviewer=screening,
        )

    if groups is None and survey.data is not None and survey.has_offsets:
        rows, review = schedule[0], screening.survey_review
        with ledger.recording() as screening.preparation:
            predicted = experiment.predict_at_start(rows)
        faults = review.revised(Faults.none_in(survey), Layout(survey, rows), predicted, False)
        offsets = survey.select(rows).offsets()
        screening.first_stages, screening.plain_first_stages = (
            [] if (near := _in_phase(offsets, misfit, predicted)).all() else [stage(rows[near])]
            for misfit in (review.misfit(faults, rows), experiment.misfit(rows))
        )
    stages = [*screening.first_stages, *map(stage, schedule)]
    top = float(survey.frequency[schedule[-1]].max())
    meshes.warn_if_too_coarse(speeds.min() / top, top)
    if stages[-1].mesh is not None:
        stages.append(dataclasses.replace(stages[-1], mesh=None))
    return stages


def _in_phase(offsets: np.ndarray, misfit: Misfit, predicted: np.ndarray) -> np.ndarray:
    """All measurements, or the nearer ones if the start predicts far offsets out of phase."""
    overlap = misfit.weights * (misfit.strengths(predicted) * predicted).conj() * misfit.data
    return first_offsets(offsets, overlap)


def _described(value: object) -> object:
    if isinstance(value, Density):
        given = value.given
        kind = str(given) if isinstance(given, Gardner | str) else "a model or a rule"
        return [kind, value.fingerprint]
    if isinstance(value, Seabed):
        return [float(value.heights.mean()), float((value.heights**2).mean())]
    return "a function" if callable(value) else np.asarray(value).tolist()


def _identity(experiment: Experiment, rows: np.ndarray) -> dict[str, object]:
    def digest(*arrays: ArrayLike) -> str:
        content = b"".join(np.asarray(array).tobytes() for array in arrays)
        return hashlib.sha256(content).hexdigest()[:16]

    survey = experiment.survey.select(rows)
    positions = getattr(survey.sources, "directions", survey.sources.points)
    equation = {name: _described(value) for name, value in vars(experiment.equation).items()}
    return {
        "frequencies": survey.frequencies.tolist(),
        "observations": digest(survey.data if survey.data is not None else 0, survey.weight),
        "sources": digest(survey.source, 0 if positions is None else positions),
        "source_width": getattr(survey.sources, "width", None),
        "receivers": digest(survey.receiver, survey.receivers.points.astype(np.float32)),
        "channels": None if survey.channel is None else digest(survey.channel),
        "degree": experiment.pool.degree,
        "points_per_wavelength": experiment.points_per_wavelength,
        "normalise": experiment.normalise,
        "source_strengths": experiment.source_strengths,
        **equation,
    }
