# A ball in a cube
# ================
#
# The calls are those of the 2-D demo. Fourteen sources near the faces and corners of a cube, and
# receivers all over its boundary, see a fast ball through 10% noise.

import argparse
import itertools
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from asi_firedrake import (
    BoundaryReceivers,
    HelmholtzProblem,
    PointSources,
    Spectral,
    Survey,
    invert,
    save_result,
)

parser = argparse.ArgumentParser(description="A ball in a cube")
parser.add_argument("--cells", type=int, default=24, help="the mesh's resolution")
parser.add_argument("--out", type=Path, default=Path("output/helmholtz_3d"))
args = parser.parse_args()
PETSc.Options()["options_left"] = 0  # or PETSc would report our flags as unused


def true_medium(mesh):
    offset = fd.SpatialCoordinate(mesh) - fd.as_vector((0.45, 0.55, 0.5))
    return fd.conditional(offset**2 < 0.26**2, 2.0, 1.0)


def error(medium):
    exact, dx = true_medium(medium.function_space().mesh()), fd.dx(degree=6)
    return np.sqrt(fd.assemble((medium - exact) ** 2 * dx) / fd.assemble(exact**2 * dx))


lattice = itertools.product((0.15, 0.5, 0.85), repeat=3)
sources = PointSources([point for point in lattice if point.count(0.5) in (0, 2)], width=0.08)
survey = Survey.full([1.2], sources, BoundaryReceivers(fd.UnitCubeMesh(4, 4, 4), degree=2))

# The data come from finer meshes and elements of a higher degree.

fine = fd.UnitCubeMesh(*[args.cells + 9] * 3)
truth = fd.Function(fd.FunctionSpace(fine, "CG", 1)).interpolate(true_medium(fine))
survey = survey.with_data(HelmholtzProblem(survey, truth).predict(truth), noise=0.1)

# Solves in 3-D are dear, so we stop at a looser tolerance than the default.

mesh = fd.UnitCubeMesh(*[args.cells] * 3)
start = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(1.0)
stages = HelmholtzProblem(survey, start, degree=2).stages()
result = invert(stages, start, strategy=Spectral(tolerance=0.03))

save_result(result, args.out, truth=truth, overwrite=True)
PETSc.Sys.Print(f"Error of the start: {error(start):.2%}")
PETSc.Sys.Print(f"Error of the result: {error(result.medium):.2%}")
PETSc.Sys.Print(f"The figures are in {args.out}")
