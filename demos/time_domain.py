# A wave speed from time traces
# =============================
#
# Two plane pulses, one from the left and one from below, cross a square and are recorded on its
# boundary with 5% noise. The model is a plain time loop, and ``invert`` sees only its tape.

import argparse
from pathlib import Path

import firedrake as fd
import numpy as np
import scipy.optimize
import scipy.sparse
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure

from asi_firedrake import Parameter, Spectral, invert

parser = argparse.ArgumentParser(description="A wave speed from time traces")
parser.add_argument("--cells", type=int, default=48, help="the mesh's resolution")
parser.add_argument("--out", type=Path, default=Path("output/time_domain"))
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)
fd.PETSc.Options()["options_left"] = 0  # or PETSc would report our flags as unused

# Fewer steps would not resolve the pulse, and its aliases would differ between the meshes.
times = np.linspace(0, 1.7, max(args.cells // 2, 16) + 1)


def field(mesh, expression):
    return fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(fd.as_ufl(expression))


def true_medium(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    return fd.conditional((x - 0.45) ** 2 + (y - 0.55) ** 2 < 0.22**2, 1.8, 1.0)


def error(medium):
    exact, dx = true_medium(medium.function_space().mesh()), fd.dx(degree=6)
    return np.sqrt(fd.assemble((medium - exact) ** 2 * dx) / fd.assemble(exact**2 * dx))


# The two experiments are the components of one vector field. The scheme is the trapezoidal rule
# for y_tt = div(u grad y), with an absorbing boundary through which the pulses enter.


def waves(u):
    mesh, dt = u.function_space().mesh(), fd.Constant(times[1])
    W = fd.VectorFunctionSpace(mesh, "CG", 1)
    older, old, new = fd.Function(W), fd.Function(W), fd.Function(W)
    y, v = fd.TrialFunction(W), fd.TestFunction(W)
    pulse = fd.Function(fd.FunctionSpace(mesh, "R", 0))
    F = (
        fd.inner(y - 2 * old + older, v) / dt**2 * fd.dx
        + u * fd.inner(fd.grad(y + 2 * old + older), fd.grad(v)) / 4 * fd.dx
        + fd.inner(y - older, v) / (2 * dt) * fd.ds
        - pulse * (v[0] * fd.ds(1) + v[1] * fd.ds(3))
    )
    problem = fd.LinearVariationalProblem(fd.lhs(F), fd.rhs(F), new, constant_jacobian=True)
    solver = fd.LinearVariationalSolver(problem)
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
observed = [fd.Function(W).interpolate(y) for y in waves(truth)]
for values in (seen.dat.data for seen in observed):
    values += 0.05 * np.sqrt(np.mean(values**2)) * random.normal(size=values.shape)

# Only the boundary enters the misfit.

start = field(mesh, 1.0)
continue_annotation()
J = sum(
    fd.assemble((y - seen) ** 2 * fd.ds) for y, seen in zip(waves(start), observed, strict=True)
)
Jhat = ReducedFunctional(J, Control(start))
pause_annotation()

# Each gradient costs a whole time loop, so we settle for a looser tolerance than the default.

result = invert(Jhat, Parameter(start, prior="blocky"), strategy=Spectral(tolerance=0.06))

# For comparison: L-BFGS-B on all inner nodes, with an H1 penalty whose weight falls by factors of
# ten until the true error grows again. It runs on one rank.


def tuned_tikhonov():
    V, first, scale = start.function_space(), start.dat.data_ro.copy(), float(Jhat(start))
    H1 = fd.assemble(fd.inner(fd.grad(fd.TrialFunction(V)), fd.grad(fd.TestFunction(V))) * fd.dx)
    H1 = scipy.sparse.csr_array(H1.petscmat.getValuesCSR()[::-1])
    bounds, boundary = np.c_[0.1 * first, 10 * first], fd.DirichletBC(V, 0, "on_boundary").nodes
    bounds[boundary] = first[boundary, None]

    def objective(values, weight):
        smoothing = weight * (H1 @ (values - first))
        value = float(Jhat(fd.Function(V, val=values.copy()))) / scale
        gradient = Jhat.derivative().dat.data_ro / scale
        return value + 0.5 * smoothing @ (values - first), gradient + smoothing

    best, values, options = None, first, {"maxiter": args.cells // 3, "ftol": 0, "gtol": 0}
    for weight in 0.01 * 10.0 ** -np.arange(7):
        values = scipy.optimize.minimize(
            objective, values, (weight,), "L-BFGS-B", True, bounds=bounds, options=options
        ).x
        medium = fd.Function(V, val=values.copy())
        if best is not None and error(medium) >= error(best):
            break
        best = medium
    return best


print(f"Error of the start: {error(start):.2%}")
tikhonov = tuned_tikhonov()
print(f"Error of tuned Tikhonov: {error(tikhonov):.2%}")
print(f"Error of the result: {error(result.medium):.2%}")

figure = Figure(figsize=(12, 3.4), layout="compressed")
colours = {"vmin": truth.dat.data_ro.min(), "vmax": truth.dat.data_ro.max()}
panels = {"truth": truth, "ASI": result.medium, "Tikhonov": tikhonov}
for axes, (title, medium) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    figure.colorbar(tripcolor(medium, axes=axes, num_sample_points=1, **colours), extend="both")
    axes.set(title=title, aspect=1, xlim=(0, 1), ylim=(0, 1))
figure.savefig(args.out / "time_domain.png", dpi=100, bbox_inches="tight")
print(f"The figure is {args.out / 'time_domain.png'}")
