"""Spoilt surveys and wrong models: each one's error over that of the same survey when sound.

Usage: faults.py MEDIUM[:DRAW] [FAULT ...]     by default, every fault

MEDIUM is five, salt, or random-SEED-PERCENT. DRAW seeds the faults. A FAULT that ends in -plain
is run with the corrections off. Each run adds a line to output/benchmarks/faults.jsonl, and with
no arguments the table of all runs by the present code is printed.
"""

import json
import sys
import warnings
from dataclasses import replace

import cases
import numpy as np

from asi_firedrake import Corrections, Helmholtz, invert
from asi_firedrake.core.fields import as_function

LOG = cases.OUTPUT / "faults.jsonl"


def some(count, share, random):
    return random.permutation(count)[: max(1, round(share * count))]


def complex_normal(count, random):
    return random.normal(size=2 * count).view(complex) / np.sqrt(2)


def spikes(survey, random):
    data, hit = survey.data.copy(), some(len(survey), 0.02, random)
    data[hit] += (
        20 * np.sqrt(np.mean(np.abs(data) ** 2)) * np.exp(2j * np.pi * random.random(len(hit)))
    )
    return data


def dead_receivers(survey, random):
    return survey.data * ~np.isin(survey.receiver, some(len(survey.receivers), 0.1, random))


def reversed_receivers(survey, random):
    return survey.data * (
        1 - 2 * np.isin(survey.receiver, some(len(survey.receivers), 0.05, random))
    )


def gains(survey, random):
    return (
        survey.data * np.exp(0.4 * complex_normal(len(survey.receivers), random))[survey.receiver]
    )


def reversed_source(survey, random):
    return survey.data * (1 - 2 * (survey.source == random.integers(len(survey.sources))))


def misfired_source(survey, random):
    """Weak, and late by a tenth of the longest period."""
    factor = 0.4 * np.exp(0.2j * np.pi * survey.frequency / survey.frequencies[0])
    return survey.data * np.where(survey.source == random.integers(len(survey.sources)), factor, 1)


def calibration(survey, random):
    return survey.data * 300 * np.exp(2.8j * survey.frequency / survey.frequencies[0])


def noisy_frequency(survey, random):
    noisy = survey.with_data(survey.data, noise=3.0, seed=random.integers(1000)).data
    return np.where(survey.frequency == survey.frequencies[0], noisy, survey.data)


def everything(survey, random):
    for fault in (
        gains,
        reversed_receivers,
        reversed_source,
        misfired_source,
        spikes,
        dead_receivers,
        calibration,
    ):
        survey = survey.with_data(fault(survey, random))
    return survey.data


DATA_FAULTS = {
    "sound": lambda survey, random: survey.data,
    "spikes": spikes,
    "dead": dead_receivers,
    "reversed": reversed_receivers,
    "gains": gains,
    "reversed-source": reversed_source,
    "misfire": misfired_source,
    "calibration": calibration,
    "all": everything,
    "noisy": noisy_frequency,
    "amplitude": lambda survey, random: 1.2 * survey.data,
    "phase": lambda survey, random: np.exp(0.3j) * survey.data,
}
MODEL_FAULTS = {
    "quality": lambda case: replace(case, equation=replace(case.equation, quality=40)),
    "lossy": lambda case: replace(case, survey=absorbed(case)),
    "background": lambda case: with_start(case, 2.15),
    "far-background": lambda case: with_start(case, 2.5),
}


def with_start(case, level):
    return replace(case, start=as_function(case.start.function_space(), level))


def absorbed(case):
    """The same noise, on waves with Q = 40."""
    survey, grid = replace(case.survey, data=None), (cases.UNIT_SQUARE, [120, 120])
    lossless, lossy = (
        cases.observed(survey, case.truth, *grid, Helmholtz(quality=quality), 0).data
        for quality in (None, 40)
    )
    return survey.with_data(case.survey.data - lossless + lossy)


def sound_case(name):
    kind, *numbers = name.split("-")
    if kind == "random":
        return cases.random_case(int(numbers[0]), int(numbers[1]) / 100)
    if kind == "salt":
        return cases.salt_case((122, 45), 1, 16)
    case = cases.inclusions_case(64)
    return replace(case, survey=case.survey.select(case.survey.frequency <= 10))


def spoilt(case, fault, draw):
    if fault in MODEL_FAULTS:
        return MODEL_FAULTS[fault](case)
    data = DATA_FAULTS[fault](
        case.survey, np.random.default_rng([draw, list(DATA_FAULTS).index(fault)])
    )
    return replace(case, survey=case.survey.with_data(data))


def recorded():
    return cases.recorded_in(LOG)


def run(medium, draw, sound, fault):
    key = [medium, 0 if fault == "sound" else draw, fault]
    if done := [one for one in recorded() if one["run"] == key]:
        return done[0]
    case = spoilt(sound, fault.removesuffix("-plain"), draw)
    corrections = Corrections.none() if fault.endswith("-plain") else Corrections()
    with warnings.catch_warnings(action="ignore"):
        result = invert(case.problem().stages(corrections=corrections), case.parameter())
    line = {"run": key, "code": cases.CODE, "error": case.scorer()(result.medium)}
    line |= {"fitted": result.fitted, "factorisations": result.counts["factorisations"]}
    line["findings"] = {one.kind: one.message for one in result.findings}
    LOG.parent.mkdir(parents=True, exist_ok=True)
    with LOG.open("a") as file:
        print(json.dumps(line), file=file)
    return line


def main(medium, *faults):
    medium, _, draw = medium.partition(":")
    sound = sound_case(medium)
    reference = run(medium, 0, sound, "sound")["error"]
    # The other wrong models are made for a uniform start on the unit square.
    models = ["quality"] if medium == "salt" else MODEL_FAULTS
    for fault in faults or (*DATA_FAULTS, *models):
        line = run(medium, int(draw or 0), sound, fault)
        print(
            f"{medium:12} {fault:16} {line['error']:7.2%} {line['error'] / reference:5.2f} times "
            f"{line['factorisations']:4} factorisations, fitted {line['fitted']}: "
            + ", ".join(line["findings"]),
            flush=True,
        )


def table():
    errors = {tuple(one["run"]): one["error"] for one in recorded()}
    columns = list(dict.fromkeys(key[:2] for key in errors if key[2] != "sound"))
    print("| fault | " + " | ".join(f"{medium}:{draw}" for medium, draw in columns) + " |")
    for fault in dict.fromkeys(key[2] for key in errors):
        cells = []
        for medium, draw in columns:
            sound, error = errors[medium, 0, "sound"], errors.get((medium, draw, fault))
            cells.append(
                f"{sound:.2%}" if fault == "sound" else f"{error / sound:.2f}" if error else ""
            )
        print(f"| {fault} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else table()
