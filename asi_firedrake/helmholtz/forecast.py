"""A dry run: the check of the data, and the sizes, memory and time that a run will have."""

from collections.abc import Sequence
from time import perf_counter
from typing import NamedTuple, cast

import numpy as np

from ..core.fields import as_function
from ..core.memory import memory_limit
from ..inversion.history import Iteration
from ..inversion.stage import Stage, first_to_settle
from .experiment import Experiment
from .screening.faults import Faults
from .screening.phase import Phases
from .screening.whiteness import about_the_mesh

# Of the default strategy, as measured: evaluations in a stage and in one that settles, the
# work on a node of the medium for each evaluation in units of that on an unknown of the waves, and
# bytes.
_EVALUATIONS, _SETTLING_EVALUATIONS, _NODE_WORK = 22, 55, 1.0
_BYTES_PER_NODE, _LIBRARIES = 5e3, 3e8
# The time of an evaluation grows with this power of the unknowns.
_GROWTH = {1: 1.0, 2: 1.1, 3: 1.7}


class _Sizes(NamedTuple):
    """Of a stage: the waves' unknowns by frequency, and the medium's nodes.

    `work` is that of one evaluation, in gradients at the survey's lowest frequency.
    """

    unknowns: dict[float, int]
    nodes: int
    work: float


def forecast(experiment: Experiment, stages: Sequence[Stage]) -> str:
    for reviewer in {stage.reviewer for stage in stages[:1] if stage.reviewer}:
        reviewer.check()
    pool, survey, start = experiment.pool, experiment.survey, experiment.start
    planned = _sizes(experiment, stages)
    timed = _seconds_for_a_gradient(experiment, float(survey.frequencies[0]))
    seconds = timed * _evaluations(stages) @ [one.work for one in planned]
    lines, memory = ["stage  top frequency  wave unknowns  medium nodes"], 0.0
    everyone = start.comm if pool.ensemble is None else pool.ensemble.global_comm
    for number, (stage, (sizes, nodes, _)) in enumerate(zip(stages, planned, strict=True), 1):
        needed = pool.memory_model().holding(survey, sizes, everyone).size
        memory = max(memory, needed + _BYTES_PER_NODE * nodes + _LIBRARIES * everyone.size)
        lines.append(
            f"{number:5d} {stage.frequency:11.4g} Hz {max(sizes.values()):14,} {nodes:13,}"
        )
    error = experiment.mesh_error()
    return "\n".join(
        [
            f"{len(survey):,} measurements: {len(survey.frequencies)} frequencies, "
            f"{len(survey.sources):,} sources, {len(survey.receivers):,} receivers",
            *lines,
            *_phase_in_words(experiment),
            *[f"Accuracy: {about_the_mesh(error)}"] * bool(error),
            f"Memory: about {memory / 1e9:.1f} GB of {memory_limit(everyone) / 1e9:.0f} GB",
            f"Time: about {_duration(everyone.bcast(seconds))} with the default strategy",
        ]
    )


class TimeLeft:
    """From the last iteration's time, and the usual numbers of evaluations. All ranks make it."""

    def __init__(self, experiment: Experiment, stages: Sequence[Stage]) -> None:
        self._work = np.array([one.work for one in _sizes(experiment, stages)])
        self._evaluations = _evaluations(stages)

    def after(self, history: Sequence[Iteration]) -> str:
        """Nothing for the first iteration, which compiles."""
        if len(history) < 2:
            return ""
        earlier, last = history[-2:]
        first = next(one for one in history if one.stage == last.stage)
        seconds = (last.seconds - earlier.seconds) / max(last.evaluations - earlier.evaluations, 1)
        counts, work = self._evaluations[last.stage - 1 :].copy(), self._work[last.stage - 1 :]
        counts[0] = max(counts[0] - (last.evaluations - first.evaluations), counts[0] // 4)
        return _duration(seconds * counts @ work / work[0])


def _sizes(experiment: Experiment, stages: Sequence[Stage]) -> list[_Sizes]:
    pool, start, planned = experiment.pool, experiment.start, []
    unknowns = pool.unknowns(pool.plans(experiment.rows(None), pool.planner.speeds(start)))
    dimension, lowest = len(pool.planner.box), unknowns[min(unknowns)]
    for stage in stages:
        sizes = {one: unknowns[one] for one in cast(list[float], stage.identity["frequencies"])}
        nodes = start.function_space().dim()
        if stage.mesh is not None:
            nodes = stage.mesh.coordinates.function_space().dim() // dimension
        waves = sum((size / lowest) ** _GROWTH[dimension] for size in sizes.values())
        planned.append(_Sizes(sizes, nodes, waves + _NODE_WORK * nodes / lowest))
    return planned


def _evaluations(stages: Sequence[Stage]) -> np.ndarray:
    settles = np.arange(len(stages)) >= first_to_settle(stages)
    return np.where(settles, _SETTLING_EVALUATIONS, _EVALUATIONS)


def _phase_in_words(experiment: Experiment) -> list[str]:
    if not (survey := experiment.survey).has_offsets:
        return []
    rows = experiment.rows(survey.frequencies[:1])
    phases = Phases(survey.select(rows), Faults.none_in(survey).allowance(survey, rows))
    error = phases.error(experiment.predict_at_start(rows))
    return [f"Phase: {error}" + ". By default a run first looks for one in phase" * error.is_out]


def _seconds_for_a_gradient(experiment: Experiment, frequency: float) -> float:
    rows, media = experiment.rows([frequency]), experiment.start_media()
    functional = experiment.functional(media, rows, experiment.misfit(rows))
    # The first one compiles.
    functional.derivative()
    began = perf_counter()
    functional([as_function(one.function_space(), 1.001 * one.dat.data_ro) for one in media])
    functional.derivative()
    return perf_counter() - began


def _duration(seconds: float) -> str:
    unit, size = (
        ("seconds", 1) if seconds < 90 else ("minutes", 60) if seconds < 5400 else ("hours", 3600)
    )
    return f"{np.ceil(seconds / size):.0f} {unit}"
