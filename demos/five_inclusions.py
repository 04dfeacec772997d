# Five inclusions from noisy boundary data
# ========================================
#
# Eight sources send waves of 4 to 14 Hz through a square with five inclusions, and 400 receivers
# on its boundary record them with 20% noise. Starting from a uniform medium, we get them back.

import argparse
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from asi_firedrake import (
    HelmholtzProblem,
    PointSources,
    Receivers,
    Spectral,
    Survey,
    invert,
    save_result,
)

parser = argparse.ArgumentParser(description="Five inclusions from noisy boundary data")
parser.add_argument("--highest", type=int, default=14, help="frequency, in Hz")
parser.add_argument("--cells", type=int, default=120, help="the mesh's resolution")
parser.add_argument("--out", type=Path, default=Path("output/five_inclusions"))
args = parser.parse_args()
PETSc.Options()["options_left"] = 0  # or PETSc would report our flags as unused


def true_medium(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    inclusions = [
        (1.4, (x - 0.3) ** 2 + (y - 0.7) ** 2 < 0.09**2),
        (1.1, fd.max_value(abs(x - 0.7), abs(y - 0.7)) < 0.08),
        (1.3, fd.And(y > 0.22, abs(x - 0.3) < 0.11 * (0.41 - y) / 0.19)),
        (1.5, ((x - 0.7) / 0.11) ** 2 + ((y - 0.29) / 0.06) ** 2 < 1),
        (1.2, abs(x - 0.5) + abs(y - 0.5) < 0.095),
    ]
    return 2 + sum(fd.conditional(inside, jump, 0) for jump, inside in inclusions)


# The survey says who measures what.

sources = [(x, y) for x in (0.1, 0.5, 0.9) for y in (0.1, 0.5, 0.9) if (x, y) != (0.5, 0.5)]
along = np.arange(100) / 100
sides = [
    (along, 0 * along),
    (1 + 0 * along, along),
    (1 - along, 1 + 0 * along),
    (0 * along, 1 - along),
]
receivers = np.concatenate([np.column_stack(side) for side in sides])
frequencies = range(4, args.highest + 1, 2)
survey = Survey.full(frequencies, PointSources(sources, width=0.02), Receivers(receivers))

# The data come from other, finer meshes, so that the inversion cannot profit from their errors.

fine = fd.UnitSquareMesh(2 * args.cells + 1, 2 * args.cells + 1, diagonal="crossed")
truth = fd.Function(fd.FunctionSpace(fine, "CG", 1)).interpolate(true_medium(fine))
clean = HelmholtzProblem(survey, truth, points_per_wavelength=16).predict(truth)
survey = survey.with_data(clean, noise=0.2, seed=1)

# The truth appears below only to report the error.


def error(medium):
    exact, dx = true_medium(medium.function_space().mesh()), fd.dx(degree=6)
    return np.sqrt(fd.assemble((medium - exact) ** 2 * dx) / fd.assemble(exact**2 * dx))


def report(step, medium):
    PETSc.Sys.Print(
        f"{step.frequency:3.0f} Hz   misfit {step.misfit:.5f}   error {step.error:.2%}"
        f"   dimension {step.dimension}   in the eigenfunctions {step.in_modes:.0%}"
    )


mesh = fd.UnitSquareMesh(args.cells, args.cells)
start = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(2.0)
stages = HelmholtzProblem(survey, start).stages()

# Spectral is the default. With half its usual tolerance, the corners sharpen a little longer.

result = invert(stages, start, strategy=Spectral(tolerance=0.002), error=error, callback=report)

save_result(result, args.out, truth=truth, overwrite=True)
PETSc.Sys.Print(f"Error of the start: {error(start):.2%}")
PETSc.Sys.Print(f"Error of the result: {error(result.medium):.2%}")
PETSc.Sys.Print(f"The medium and its eigenfunctions are drawn in {args.out}: medium.png, basis.png")
