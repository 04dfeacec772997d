"""A conductivity from eight current patterns on the boundary, stated as a plain integral.

Usage: currents.py SEED ...

Each seed draws two or three inclusions. The data come from a finer mesh, with 0.1% noise.
"""

import sys
import time
import warnings

import firedrake as fd
import numpy as np
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    Tape,
    continue_annotation,
    pause_annotation,
    set_working_tape,
)
from smooth_fields import blocky_field, on, solved

from asi_firedrake import invert

PATTERNS, NOISE = 8, 0.001


def voltage(conductivity, pattern):
    space = conductivity.function_space()
    u, v, (x, y) = (
        fd.TrialFunction(space),
        fd.TestFunction(space),
        fd.SpatialCoordinate(space.mesh()),
    )
    order, phase = fd.Constant(pattern // 2 + 1), fd.Constant(np.pi / 2 * (pattern % 2))
    current = fd.cos(order * fd.atan2(y - 0.5, x - 0.5) + phase)
    # A slight leak to the ground fixes the voltage's level.
    a = conductivity * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx + 0.01 * u * v * fd.ds
    return solved(a, current * v * fd.ds, space)


def main(*seeds):
    warnings.simplefilter("ignore")
    coarse, fine = (fd.FunctionSpace(fd.UnitSquareMesh(n, n), "CG", 1) for n in (32, 80))
    rim = fd.DirichletBC(coarse, 0, "on_boundary").nodes
    for seed in map(int, seeds):
        truths = [
            on(space, lambda points, seed=seed: np.exp(0.7 * blocky_field(seed)(points)))
            for space in (coarse, fine)
        ]
        data = [fd.Function(coarse).interpolate(voltage(truths[1], k)) for k in range(PATTERNS)]
        random, start = np.random.default_rng(seed), fd.Function(coarse).assign(1)
        for one in data:
            one.dat.data[rim] += random.normal(0, NOISE * one.dat.data_ro[rim].std(), len(rim))
        with set_working_tape(Tape()):
            continue_annotation()
            J = sum(
                fd.assemble((voltage(start, k) - one) ** 2 * fd.ds) for k, one in enumerate(data)
            )
            pause_annotation()
            Jhat, began = ReducedFunctional(J, Control(start)), time.process_time()
        result = invert(Jhat, start)
        share = fd.errornorm(truths[0], result.medium) / fd.errornorm(truths[0], start)
        seconds = time.process_time() - began
        print(
            f"seed {seed}: {share:.3f} of the start's error, {result.prior}, {seconds:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
