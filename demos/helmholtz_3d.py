# A ball in a cube
# ================
#
# The calls are those of the 2-D demo. Fourteen sources near the faces and corners of a cube, and
# receivers all over its boundary, see a fast ball through 10% noise.

import itertools

import firedrake as fd
from common import arguments, ball, error, field
from firedrake.petsc import PETSc

from asi_firedrake import (
    BoundaryReceivers,
    Guided,
    HelmholtzProblem,
    PointSources,
    Survey,
    invert,
    save_result,
)

args = arguments("helmholtz_3d", cells=24)


def true_medium(mesh):
    return 1 + ball(mesh, (0.45, 0.55, 0.5), 0.26)


lattice = itertools.product((0.15, 0.5, 0.85), repeat=3)
sources = PointSources([point for point in lattice if point.count(0.5) in (0, 2)], width=0.08)
survey = Survey.full([1.2], sources, BoundaryReceivers(fd.UnitCubeMesh(4, 4, 4), degree=2))

# The data come from finer meshes and elements of a higher degree.

fine = fd.UnitCubeMesh(*[args.cells + 9] * 3)
truth = field(fine, true_medium(fine))
survey = survey.with_data(HelmholtzProblem(survey, truth).predict(truth), noise=0.1)

# Solves in 3-D are dear, so we stop at a looser tolerance than the default.

mesh = fd.UnitCubeMesh(*[args.cells] * 3)
start = field(mesh, 1.0)
stages = HelmholtzProblem(survey, start, degree=2).stages()
result = invert(stages, start, strategy=Guided(tolerance=0.03))

save_result(result, args.out, truth=truth, overwrite=True)
PETSc.Sys.Print(f"Error of the start: {error(start, true_medium(mesh)):.2%}")
PETSc.Sys.Print(f"Error of the result: {error(result.medium, true_medium(mesh)):.2%}")
PETSc.Sys.Print(f"The figures are in {args.out}")
