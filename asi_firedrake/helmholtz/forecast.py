"""A dry run: the check of the data, and the sizes, memory and time that a run will have."""

from collections.abc import Sequence
from dataclasses import replace
from time import perf_counter
from typing import cast

import numpy as np

from ..core.fields import as_function
from ..core.memory import memory_limit
from ..inversion.history import Iteration
from ..inversion.stage import Stage
from .experiment import Experiment
from .screening.faults import Faults
from .screening.phase import Phases

# Of the default strategy, as measured: evaluations in a stage and in the last one, the work on a
# node of the medium for each evaluation in units of that on an unknown of the waves, and bytes.
_EVALUATIONS, _LAST_EVALUATIONS, _NODE_WORK = 22, 55, 1.0
_BYTES_PER_NODE, _LIBRARIES = 5e3, 3e8
# The time of an evaluation grows with this power of the unknowns.
_GROWTH = {1: 1.0, 2: 1.1, 3: 1.7}


def forecast(experiment: Experiment, stages: Sequence[Stage]) -> str:
    for reviewer in {stage.reviewer for stage in stages[:1] if stage.reviewer}:
        reviewer.check()
    pool, survey, start = experiment.pool, experiment.survey, experiment.start
    dimension, speeds = len(pool.planner.box), pool.planner.speeds(start)
    unknowns = pool.unknowns(pool.plans(experiment.rows(None), speeds))
    lowest = min(unknowns)
    timed = _seconds_for_a_gradient(experiment, lowest)
    lines = ["stage  top frequency  wave unknowns  medium nodes"]
    seconds = memory = 0.0
    everyone = start.comm if pool.ensemble is None else pool.ensemble.global_comm
    for number, stage in enumerate(stages, 1):
        frequencies = cast(list[float], stage.identity["frequencies"])
        sizes = {one: unknowns[one] for one in frequencies}
        nodes = start.function_space().dim()
        if stage.mesh is not None:
            nodes = stage.mesh.coordinates.function_space().dim() // dimension
        work = sum((size / unknowns[lowest]) ** _GROWTH[dimension] for size in sizes.values())
        work += _NODE_WORK * nodes / unknowns[lowest]
        seconds += timed * work * (_LAST_EVALUATIONS if number == len(stages) else _EVALUATIONS)
        needed, waves = pool.memory_model().wave_bytes(survey, sizes)
        needed += waves * (needed + waves < memory_limit(everyone) / 1.5)
        memory = max(memory, needed + _BYTES_PER_NODE * nodes + _LIBRARIES * everyone.size)
        lines.append(
            f"{number:5d} {stage.frequency:11.4g} Hz {max(sizes.values()):14,} {nodes:13,}"
        )
    return "\n".join(
        [
            f"{len(survey):,} measurements: {len(unknowns)} frequencies, {len(survey.sources):,} "
            f"sources, {len(survey.receivers):,} receivers",
            *lines,
            *_phase_in_words(experiment),
            f"Memory: about {memory / 1e9:.1f} GB of {memory_limit(everyone) / 1e9:.0f} GB",
            f"Time: about {_duration(everyone.bcast(seconds))} with the default strategy",
        ]
    )


def time_left(stages: Sequence[Stage], history: Sequence[Iteration], dimension: int) -> str:
    """From the last iteration's time, and the usual numbers of evaluations."""
    last, before = history[-1], [one for one in history if one.stage == history[-1].stage]
    # With only one, as after a resume, the mean of all so far has to do.
    earlier = history[-2] if len(history) > 1 else replace(last, seconds=0, evaluations=0)
    seconds = (last.seconds - earlier.seconds) / max(last.evaluations - earlier.evaluations, 1)
    frequencies = [cast(list[float], one.identity["frequencies"]) for one in stages]
    work = [np.sum(np.power(one, dimension * _GROWTH[dimension])) for one in frequencies]
    counts = np.r_[np.full(len(stages) - 1, _EVALUATIONS), _LAST_EVALUATIONS][last.stage - 1 :]
    counts[0] = max(counts[0] - (last.evaluations - before[0].evaluations), counts[0] // 4)
    return _duration(seconds * counts @ work[last.stage - 1 :] / work[last.stage - 1])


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
