"""One misfit and gradient of a ring array, or of a sphere of elements, beside another checkout.

Usage: ring.py DIMENSION WAVELENGTHS ELEMENTS[xFREQUENCIES] [CHECKOUT]

Several frequencies are spread evenly up to the top one. Each checkout runs in a process of its
own, so that its peak memory can be told.
"""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import scipy.special

LIBRARIES = 3e8


def elements(dimension, count):
    if dimension == 2:
        angles = 2 * np.pi * np.arange(count) / count
        return 0.5 + 0.46 * np.c_[np.cos(angles), np.sin(angles)]
    heights, angles = (
        1 - (2 * np.arange(count) + 1) / count,
        np.pi * (3 - 5**0.5) * np.arange(count),
    )
    radii = np.sqrt(1 - heights**2)
    return 0.5 + 0.45 * np.c_[radii * np.cos(angles), radii * np.sin(angles), heights]


def exact_wave(dimension, wavenumber, distances):
    if dimension == 2:
        return 0.25j * scipy.special.hankel1(0, wavenumber * distances)
    return np.exp(1j * wavenumber * distances) / (4 * np.pi * distances)


def peak_bytes():
    """Not by getrusage, which counts the peak of the process that started this one."""
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measure(dimension, wavelengths, count, frequencies=1):
    """It must run on any checkout. `error` is the distance from the exact wave."""
    import firedrake as fd

    from asi_firedrake import Helmholtz, HelmholtzProblem, PointSources, Receivers, Survey
    from asi_firedrake.core import ledger

    cells = [(3 + dimension) * wavelengths] * dimension
    mesh = (fd.UnitSquareMesh if dimension == 2 else fd.UnitCubeMesh)(*cells)
    space, points = fd.FunctionSpace(mesh, "CG", 1), elements(dimension, count)
    band = wavelengths * np.arange(1, frequencies + 1) / frequencies
    survey = Survey.full(band, PointSources(points), Receivers(points)).muted(0.1)
    exact = exact_wave(dimension, 2 * np.pi * survey.frequency, survey.offsets())
    start, equation = (
        fd.Function(space).assign(1),
        Helmholtz(constant_density=True, pml=dimension == 2),
    )
    problem = HelmholtzProblem(survey.with_data(exact), start, equation)
    functional = problem.functional(start)
    error = np.sqrt(2 * float(functional.functional))
    functional.derivative()
    medium = fd.Function(space).assign(1.001)
    began = time.perf_counter()
    with ledger.recording() as work:
        functional(medium)
        slope = fd.assemble(fd.action(functional.derivative(), start))
    seconds, peak = time.perf_counter() - began, peak_bytes()
    facts = {"seconds": seconds, "gigabytes": fd.COMM_WORLD.allreduce(peak / 1e9)}
    facts |= {"error": error, "slope": slope}
    facts["phases"] = {name: round(value, 2) for name, value in work.seconds.items()}
    if hasattr(
        pool := getattr(getattr(problem, "_experiment", None), "pool", None), "memory_model"
    ):
        unknowns = pool.unknowns(pool.plans(np.arange(len(survey)), pool.planner.speeds(start)))
        facts["estimate"] = (
            sum(pool.memory_model().wave_bytes(survey, unknowns)) + LIBRARIES
        ) / 1e9
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(facts))


def compare(sizes, checkouts):
    times = []
    for checkout in checkouts:
        command = [sys.executable, __file__, "measure", *sizes]
        output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(checkout)})
        facts = json.loads(output.splitlines()[-1])
        times.append(facts["seconds"])
        print(f"{checkout}: {times[-1] / times[0]:.1f} times as long, {facts}", flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    if sys.argv[1] == "measure":
        measure(*map(int, "x".join(sys.argv[2:]).split("x")))
    else:
        compare(sys.argv[1:4], [Path(__file__).parents[1], *sys.argv[4:]])
