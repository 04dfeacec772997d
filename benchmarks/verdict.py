"""The verdict as a classifier: how many bad runs it lets pass, and how many sound ones it doubts.

Usage: verdict.py FIRST LAST [SALT_SEED ...]

Each seed from FIRST to LAST gives a random medium and a noise level. It is inverted from sound
data, and from data with some of the `FAULTS`. A run is bad if it ends above twice the error of
its sound twin, or with no fault but above its start's. Random salt is bad above half its start's
error, and sound below a quarter of it. A run passes if it is called fitted.
Each run adds a line to output/benchmarks/verdict.jsonl, and is not repeated until the code changes.
"""

import json
import sys
import warnings
from dataclasses import replace

import cases
import numpy as np
from quality import case_named

from asi_firedrake import Helmholtz, PointSources, Receivers, Survey, invert
from asi_firedrake.core.meshes import box_mesh

LOG = cases.OUTPUT / "verdict.jsonl"
NOISES = (0.05, 0.2, 0.0, 0.1, 0.4)
FAULTS_FOR_EACH = 4
# Of the shorter waves.
WAVELENGTH = 2**0.5 / 6
CELLS = [32, 32]


def observed(case, survey, noise, equation=None):
    grid = cases.UNIT_SQUARE, [64, 64]
    data = cases.observed(survey, case.truth, *grid, equation or Helmholtz(), noise)
    return replace(case, survey=data)


def with_data(case, data):
    return replace(case, survey=case.survey.with_data(data))


def moved(points, random):
    """One of them, by a sixth of a wavelength and not out of the square."""
    points, which = points.copy(), random.integers(len(points))
    inward = np.angle(complex(*(0.5 - points[which]))) + random.uniform(-1.2, 1.2)
    points[which] += WAVELENGTH / 6 * np.array([np.cos(inward), np.sin(inward)])
    return points


def moved_source(case, noise, random):
    sources = PointSources(moved(case.survey.sources.points, random), 0.02)
    return replace(case, survey=replace(case.survey, sources=sources))


def clipped(case, noise, random):
    size = np.abs(case.survey.data)
    return with_data(case, case.survey.data * np.minimum(1, np.quantile(size, 0.9) / size))


def twice(case, noise, random):
    rows = np.tile(np.arange(len(case.survey)), 2)
    return replace(case, survey=case.survey.select(rows))


def other_density(case, noise, random):
    return observed(case, replace(case.survey, data=None), noise, Helmholtz(constant_density=True))


def wrong_frequency(case, noise, random):
    frequency = np.where(case.survey.frequency > 3, 1.03, 1) * case.survey.frequency
    return replace(case, survey=replace(case.survey, frequency=frequency))


def skipped_cycle(case, noise, random):
    """From a start that is half as fast in the middle, with the shorter waves alone."""
    slow = cases.on_box(
        lambda p: 2 - 1.45 * np.exp(-((np.hypot(*(p.T - 0.5)) / 0.4) ** 6)),
        cases.UNIT_SQUARE,
        CELLS,
        "left",
    )
    return replace(case, survey=case.survey.select(case.survey.frequency > 3), start=slow)


def cross_talk(case, noise, random):
    return with_data(
        case, case.survey.data + 0.2 * np.roll(case.survey.data, len(case.survey.receivers))
    )


def stray_wave(case, noise, random):
    survey, heading = case.survey, random.uniform(0, 2 * np.pi)
    along = survey.receivers.points[survey.receiver] @ [np.cos(heading), np.sin(heading)]
    size = 0.3 * np.sqrt(np.mean(np.abs(survey.data) ** 2))
    return with_data(
        case, survey.data + size * np.exp(2**0.5 * 1j * np.pi * survey.frequency * along)
    )


def on_ring(case, noise, random=None):
    """Its elements send and receive, and are one and a half wavelengths apart."""
    angles = 2 * np.pi * (np.arange(8) + 0.3) / 8
    points = 0.5 + 0.45 * np.c_[np.cos(angles), np.sin(angles)]
    survey = Survey.full([3, 4.5, 6], PointSources(points, 0.02), Receivers(points)).muted(0.1)
    case = observed(case, survey, noise)
    if random is None:
        return case
    points = moved(points, random)
    elements = {"sources": PointSources(points, 0.02), "receivers": Receivers(points)}
    return replace(case, survey=replace(case.survey, **elements))


FAULTS = [
    moved_source,
    clipped,
    other_density,
    skipped_cycle,
    wrong_frequency,
    cross_talk,
    stray_wave,
]


def run(name, kind, make):
    if done := [one for one in cases.recorded_in(LOG) if one["run"] == [name, kind]]:
        return done[0]
    case = make()
    with warnings.catch_warnings(action="ignore"):
        result = invert(case.problem().stages(), case.parameter())
    score, kinds = case.scorer(), [one.kind for one in result.findings]
    line = {"run": [name, kind], "code": cases.CODE, "fitted": result.fitted, "findings": kinds}
    line |= {"error": score(result.medium), "start": score(case.start)}
    LOG.parent.mkdir(parents=True, exist_ok=True)
    with LOG.open("a") as file:
        print(json.dumps(line), file=file)
    print(f"{name:10} {kind:16} {line['error']:7.2%} fitted {result.fitted}:", *kinds, flush=True)
    return line


def faultless(line):
    is_better = line["error"] < line["start"]
    return line, is_better, not is_better


def runs_of(seed):
    """Each with whether it is sound, and whether it is bad."""
    noise, name, random = NOISES[seed % 5], f"random-{seed}", np.random.default_rng(seed)
    start = cases.on_box(2.0, cases.UNIT_SQUARE, CELLS, "left")
    waves = box_mesh(cases.UNIT_SQUARE, [16, 16], start.comm)
    case = cases.Case(
        cases.square_survey([3, 6]), start, cases.random_medium(seed), wave_mesh=waves
    )
    case = observed(case, case.survey, noise)
    sound = run(name, "sound", lambda: case)
    yield faultless(sound)
    for index in range(FAULTS_FOR_EACH * seed, FAULTS_FOR_EACH * (seed + 1)):
        fault = FAULTS[index % len(FAULTS)]
        line = run(name, fault.__name__, lambda fault=fault: fault(case, noise, random))
        yield line, False, line["error"] > 2 * sound["error"]
    if seed % 3 == 0:
        yield faultless(run(name, "twice", lambda: twice(case, noise, random)))
        return
    ring = run(name, "ring", lambda: on_ring(case, noise))
    line = run(name, "moved_element", lambda: on_ring(case, noise, random))
    yield from (faultless(ring), (line, False, line["error"] > 2 * ring["error"]))


def main(first, last, *salts):
    runs = [one for seed in range(int(first), int(last) + 1) for one in runs_of(seed)]
    for name in (f"salt-{seed}" for seed in salts):
        line = run(name, "salt", lambda name=name: case_named(name))
        runs.append((line, line["error"] < line["start"] / 4, line["error"] > line["start"] / 2))

    sound, bad = ([one[0] for one in runs if one[column]] for column in (1, 2))
    doubted = [line["run"] for line in sound if not line["fitted"]]
    passed = [line["run"] for line in bad if line["fitted"]]
    print("| kind | runs | bad | bad, but passed | sound | sound, but doubted |")
    for kind in dict.fromkeys(line["run"][1] for line, *_ in runs):
        rows = [(s, b, bool(line["fitted"])) for line, s, b in runs if line["run"][1] == kind]
        counts = np.sum([(1, b, b and p, s, s and not p) for s, b, p in rows], axis=0)
        print(f"| `{kind}` |", " | ".join(map(str, counts)), "|")
    print(f"{len(runs)} runs")
    print(f"{len(passed)} of {len(bad)} bad runs passed:", *passed)
    print(f"{len(doubted)} of {len(sound)} sound runs were doubted:", *doubted)


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[2:] else sys.exit(__doc__)
