# A wave speed from time traces
# =============================
#
# Two plane pulses, one from the left and one from below, cross a square and are recorded on its
# boundary with 5% noise. The model is a plain time loop, and ``invert`` sees only its tape.

import firedrake as fd
import numpy as np
from common import add_noise, arguments, ball, draw, error, field, tuned_tikhonov
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation

from asi_firedrake import Guided, invert

args = arguments("time_domain", cells=48)
# Fewer steps would not resolve the pulse, and its aliases would differ between the meshes.
times = np.linspace(0, 1.7, max(args.cells // 2, 16) + 1)


def true_medium(mesh):
    return 1 + 0.8 * ball(mesh, (0.45, 0.55), 0.22)


# The two experiments are the components of one vector field. The scheme is the trapezoidal rule
# for y_tt = div(u grad y), with an absorbing boundary through which the pulses enter.


def waves(u):
    mesh, dt = u.function_space().mesh(), fd.Constant(times[1])
    W = fd.VectorFunctionSpace(mesh, "CG", 1)
    older, old, new = fd.Function(W), fd.Function(W), fd.Function(W)
    y, v, pulse = (
        fd.TrialFunction(W),
        fd.TestFunction(W),
        fd.Function(fd.FunctionSpace(mesh, "R", 0)),
    )
    F = (
        fd.inner(y - 2 * old + older, v) / dt**2 * fd.dx
        + u * fd.inner(fd.grad(y + 2 * old + older), fd.grad(v)) / 4 * fd.dx
        + fd.inner(y - older, v) / (2 * dt) * fd.ds
        - pulse * (v[0] * fd.ds(1) + v[1] * fd.ds(3))
    )
    solver = fd.LinearVariationalSolver(fd.LinearVariationalProblem(fd.lhs(F), fd.rhs(F), new))
    for t in times[:-1]:
        pulse.assign(float((0.3 - t) * np.exp(-(((t - 0.3) / 0.14) ** 2))))
        solver.solve()
        older.assign(old)
        old.assign(new)
        yield new


# The data come from a finer mesh.

mesh = fd.UnitSquareMesh(args.cells, args.cells)
fine = fd.UnitSquareMesh(2 * args.cells + 1, 2 * args.cells + 1, diagonal="right")
truth, random = field(fine, true_medium(fine)), np.random.default_rng(0)
W = fd.VectorFunctionSpace(mesh, "CG", 1)
observed = [add_noise(fd.Function(W).interpolate(y), 0.05, random) for y in waves(truth)]

# Only the boundary enters the misfit.

start = field(mesh, 1.0)
continue_annotation()
J = sum(
    fd.assemble((y - seen) ** 2 * fd.ds) for y, seen in zip(waves(start), observed, strict=True)
)
Jhat = ReducedFunctional(J, Control(start))
pause_annotation()

# Each gradient costs a whole time loop, so we settle for a looser tolerance than the default.

result = invert(Jhat, start, strategy=Guided(tolerance=0.06))

exact = true_medium(mesh)
tikhonov = tuned_tikhonov(Jhat, start, exact, iterations=args.cells // 3, first_weight=1e-2)
print(f"Error of the start: {error(start, exact):.2%}")
print(f"Error of tuned Tikhonov: {error(tikhonov, exact):.2%}")
print(f"Error of the result: {error(result.medium, exact):.2%}")
draw(args.out / "time_domain.png", {"truth": truth, "ASI": result.medium, "Tikhonov": tikhonov})
