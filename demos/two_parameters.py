# Diffusion and absorption at once
# ================================
#
# In -div(D grad y) + a y = 0 both coefficients are unknown, and their inclusions lie in different
# places. Each gets a search space of its own. The data are four fields, with 1% noise.

import firedrake as fd
import numpy as np
from common import add_noise, arguments, ball, draw, error, field
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation

from asi_firedrake import Parameter, invert

args = arguments("two_parameters", cells=48)


def true_coefficients(mesh):
    return 1 + 1.5 * ball(mesh, (0.35, 0.62), 0.18), 5 + 20 * ball(mesh, (0.65, 0.35), 0.18)


def densities(diffusion, absorption):
    mesh = diffusion.function_space().mesh()
    W, (x, z) = fd.VectorFunctionSpace(mesh, "CG", 1, dim=4), fd.SpatialCoordinate(mesh)
    y, v = fd.Function(W), fd.TestFunction(W)
    F = (diffusion * fd.inner(fd.grad(y), fd.grad(v)) + absorption * fd.inner(y, v)) * fd.dx
    fd.solve(F == 0, y, fd.DirichletBC(W, fd.as_vector([x, z, 1 - x, 1 - z]), "on_boundary"))
    return y


mesh = fd.UnitSquareMesh(args.cells, args.cells)
fine = fd.UnitSquareMesh(2 * args.cells + 1, 2 * args.cells + 1, diagonal="right")
truths = [field(fine, coefficient) for coefficient in true_coefficients(fine)]
observed = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1, dim=4)).interpolate(densities(*truths))
add_noise(observed, 0.01, np.random.default_rng(0))

# A list of controls takes a list of starts. ``Parameter`` adds what is known about one.

starts = [field(mesh, 1.0), field(mesh, 5.0)]
continue_annotation()
J = fd.assemble((densities(*starts) - observed) ** 2 * fd.dx)
Jhat = ReducedFunctional(J, [Control(start) for start in starts])
pause_annotation()

result = invert(Jhat, [starts[0], Parameter(starts[1], bounds=(1, 100))])

panels = {}
for name, start, medium, truth, exact in zip(
    ("diffusion", "absorption"), starts, result.medium, truths, true_coefficients(mesh), strict=True
):
    print(f"Error of the start, {name}: {error(start, exact):.2%}")
    print(f"Error of the result, {name}: {error(medium, exact):.2%}")
    panels |= {f"true {name}": truth, f"recovered {name}": medium}
draw(args.out / "two_parameters.png", panels, columns=2)
