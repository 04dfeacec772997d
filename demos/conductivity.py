# A conductivity from interior potentials
# =======================================
#
# Two voltages on the boundary drive currents through a plate, and the potentials are measured
# everywhere with 2% noise. The model is plain Firedrake: nothing in it knows of spectral bases.

import firedrake as fd
import numpy as np
from common import add_noise, arguments, ball, draw, error, field, tuned_tikhonov
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation

from asi_firedrake import invert

args = arguments("conductivity", cells=64)


def true_conductivity(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    bar = fd.conditional(fd.And(abs(x - 0.68) < 0.14, abs(y - 0.3) < 0.1), 1, 0)
    return 1 + 1.5 * ball(mesh, (0.35, 0.6), 0.16) - 0.5 * bar


def potentials(conductivity):
    mesh = conductivity.function_space().mesh()
    W = fd.VectorFunctionSpace(mesh, "CG", 1)
    y, v = fd.Function(W), fd.TestFunction(W)
    voltages = fd.DirichletBC(W, fd.SpatialCoordinate(mesh), "on_boundary")
    fd.solve(conductivity * fd.inner(fd.grad(y), fd.grad(v)) * fd.dx == 0, y, voltages)
    return y


# The data come from a finer mesh.

mesh = fd.UnitSquareMesh(args.cells, args.cells)
fine = fd.UnitSquareMesh(2 * args.cells + 1, 2 * args.cells + 1, diagonal="right")
truth = field(fine, true_conductivity(fine))
observed = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(potentials(truth))
add_noise(observed, 0.02, np.random.default_rng(0))

# Tape the misfit as for any adjoint problem, and hand it to ``invert`` in place of ``minimize``.

start = field(mesh, 1.0)
continue_annotation()
J = fd.assemble((potentials(start) - observed) ** 2 * fd.dx)
Jhat = ReducedFunctional(J, Control(start))
pause_annotation()

result = invert(Jhat, start)

# For comparison, a nodal inversion may look at the truth to pick its weight.

exact = true_conductivity(mesh)
tikhonov = tuned_tikhonov(Jhat, start, exact)
print(f"Error of the start: {error(start, exact):.2%}")
print(f"Error of tuned Tikhonov: {error(tikhonov, exact):.2%}")
print(f"Error of the result: {error(result.medium, exact):.2%}")
draw(args.out / "conductivity.png", {"truth": truth, "ASI": result.medium, "Tikhonov": tikhonov})
