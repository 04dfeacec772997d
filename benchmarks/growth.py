"""Time and peak memory of three outer iterations, at ten times the vertices, sources or modes.

Usage: growth.py
"""

import resource
import subprocess
import sys
import time

import cases
import numpy as np
from ring import exact_wave

from asi_firedrake import (
    Corrections,
    HelmholtzProblem,
    PointSources,
    Receivers,
    Spectral,
    Survey,
    invert,
)

JOBS = {
    "usual": (120, 8, 16),
    "vertices x 10": (380, 8, 16),
    "sources x 10": (120, 80, 16),
    "modes x 10": (120, 8, 160),
    "paper size": (566, 8, 16),
}


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def job(cells, sources, modes):
    def ring(count, radius):
        angles = 2 * np.pi * np.arange(count) / count
        return 0.5 + radius * np.c_[np.cos(angles), np.sin(angles)]

    idle, began = peak_megabytes(), time.perf_counter()
    start = cases.on_box(2.0, cases.UNIT_SQUARE, [cells] * 2, "left")
    survey = Survey.full([14], PointSources(ring(sources, 0.4)), Receivers(ring(400, 0.49)))
    data = exact_wave(2, 2 * np.pi * 14 / np.sqrt(2.02), survey.offsets()) / 2.02
    problem = HelmholtzProblem(survey.with_data(data), start)
    # A stage this short does not fit, and must not begin again for that.
    strategy = Spectral(modes=modes, iterations_per_stage=1, rescue=False)
    stages = problem.stages(coarsen=False, corrections=Corrections.none())
    invert(stages, start, strategy=strategy)
    print(time.perf_counter() - began, peak_megabytes() - idle)


def main():
    results = {}
    for name, sizes in JOBS.items():
        output = subprocess.check_output([sys.executable, __file__, *map(str, sizes)])
        seconds, megabytes = results[name] = np.array(output.split(), dtype=float)
        time_ratio, memory_ratio = results[name] / results["usual"]
        print(
            f"{name:14} {seconds:5.1f} s ({time_ratio:.1f}x) "
            f"{megabytes:5.0f} MB ({memory_ratio:.1f}x)",
            flush=True,
        )


if __name__ == "__main__":
    job(*map(int, sys.argv[1:])) if sys.argv[1:] else main()
