"""How far the appraisal can be trusted: its pieces, and the coverage of its error bars.

Usage: appraisal.py random FIRST LAST     random media by seed, at 0 to 40% noise in turn
       appraisal.py layers FIRST LAST     random layered models by seed
       appraisal.py uniform DRAWS         noise on the data of a uniform medium
       appraisal.py CASE ...              smooth, one-sided, or a case of quality.py, with a figure
"""

import itertools
import sys
import time

import cases
import numpy as np
from quality import case_named

from asi_firedrake import appraise, invert, save_result
from asi_firedrake.core.fields import node_coordinates
from asi_firedrake.results.appraisal import table_of
from asi_firedrake.results.quantity import Quantity

NOISES = (0.0, 0.05, 0.1, 0.2, 0.4)


def uniform(points):
    return np.full(len(points), 2.0)


def hill_and_hollow(points):
    hill, hollow = (((points - centre) ** 2).sum(axis=1) for centre in ([0.42, 0.55], [0.7, 0.3]))
    return 2 + 0.8 * np.exp(-hill / (2 * 0.12**2)) - 0.4 * np.exp(-hollow / (2 * 0.08**2))


def one_sided():
    case = cases.square_case(cases.five_inclusions, 0.1)
    survey = case.survey
    left = survey.sources.points[survey.source, 0] < 0.2
    case.survey = survey.select(left & (survey.receivers.points[survey.receiver, 0] < 0.01))
    return case


def appraised(case):
    """The result, its appraisal, and the cost of that over the inversion's."""
    began = time.process_time()
    stages = case.problem().stages()
    result = invert(stages, case.parameter())
    middle = time.process_time()
    appraisal = appraise(stages, result)
    return result, appraisal, (time.process_time() - middle) / (middle - began)


def errors_and_stds(case, medium, appraisal):
    """A piece's true value is the median of the truth over it. Known nodes do not count."""
    truth, stds = case.truth(node_coordinates(medium.function_space())), appraisal.std.dat.data_ro
    nodes = np.c_[medium.dat.data_ro - truth, stds]
    pieces = [
        (piece.value - np.median(truth[piece.indicator.dat.data_ro > 0.5]), piece.value_std)
        for piece in appraisal.pieces
    ]
    inside = np.abs(truth - case.start.dat.data_ro) > 0.05
    return {
        "pieces": np.reshape(pieces, (-1, 2)),
        "nodes": nodes[stds > 0],
        "nodes off the start": nodes[inside & (stds > 0)],
    }


def report_coverage(samples):
    for name in samples[0]:
        errors, stds = np.concatenate([sample[name] for sample in samples]).T
        if len(errors):
            print(
                f"{len(errors):7} {name}: {np.mean(np.abs(errors) <= 2 * stds):.1%} within two "
                f"deviations, which are {np.linalg.norm(stds) / np.linalg.norm(errors):.2f} times "
                "the errors in the mean square",
                flush=True,
            )


def random_media(kind, first, last):
    samples, costs = [], []
    for seed in range(int(first), int(last) + 1):
        if kind == "layers":
            case = case_named(f"layers-{seed}")
        else:
            case = cases.random_case(seed, NOISES[seed % len(NOISES)], draw=seed)
        result, appraisal, cost = appraised(case)
        samples.append(errors_and_stds(case, result.medium, appraisal))
        costs.append(cost)
        print(f"seed {seed}: {result.prior}, {case.scorer()(result.medium):.2%} off", end=", ")
        print(f"{len(appraisal.pieces)} pieces", flush=True)
    report_coverage(samples)
    print(f"cost over the inversion's: median {np.median(costs):.2f}, at most {max(costs):.2f}")


def uniform_media(draws):
    noises = itertools.cycle(NOISES[1:])
    found = [
        len(appraised(cases.square_case(uniform, noise, 100 + draw))[1].pieces)
        for draw, noise in zip(range(int(draws)), noises, strict=False)
    ]
    print(f"no piece in {found.count(0)} of {draws} draws")


def named(*names):
    others = {"smooth": lambda: cases.square_case(hill_and_hollow, 0.1, 7), "one-sided": one_sided}
    for name in names:
        case = others[name]() if name in others else case_named(name)
        result, appraisal, cost = appraised(case)
        print(f"{name}: the appraisal cost {cost:.2f} of the inversion")
        print(table_of(appraisal, Quantity("squared speed")))
        report_coverage([errors_and_stds(case, result.medium, appraisal)])
        unit = "km" if case.water else None
        folder = cases.OUTPUT / f"appraisal_{name}"
        save_result(result, folder, overwrite=True, length_unit=unit, appraisal=appraisal)


if __name__ == "__main__":
    kind, *rest = sys.argv[1:] or sys.exit(__doc__)
    if kind in ("random", "layers"):
        random_media(kind, *rest)
    elif kind == "uniform":
        uniform_media(*rest)
    else:
        named(kind, *rest)
