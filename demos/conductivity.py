# A conductivity from interior potentials
# =======================================
#
# Two voltages on the boundary drive currents through a plate, and the potentials are measured
# everywhere with 2% noise. The model is plain Firedrake: nothing in it knows of spectral bases.

import argparse
from pathlib import Path

import firedrake as fd
import numpy as np
import scipy.optimize
import scipy.sparse
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure

from asi_firedrake import Parameter, invert

parser = argparse.ArgumentParser(description="A conductivity from interior potentials")
parser.add_argument("--cells", type=int, default=64, help="the mesh's resolution")
parser.add_argument("--out", type=Path, default=Path("output/conductivity"))
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)
fd.PETSc.Options()["options_left"] = 0  # or PETSc would report our flags as unused


def field(mesh, expression):
    return fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(fd.as_ufl(expression))


def true_conductivity(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    disc = fd.conditional((x - 0.35) ** 2 + (y - 0.6) ** 2 < 0.16**2, 1, 0)
    bar = fd.conditional(fd.And(abs(x - 0.68) < 0.14, abs(y - 0.3) < 0.1), 1, 0)
    return 1 + 1.5 * disc - 0.5 * bar


def error(medium):
    exact, dx = true_conductivity(medium.function_space().mesh()), fd.dx(degree=6)
    return np.sqrt(fd.assemble((medium - exact) ** 2 * dx) / fd.assemble(exact**2 * dx))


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
values = observed.dat.data
values += 0.02 * np.sqrt(np.mean(values**2)) * np.random.default_rng(0).normal(size=values.shape)

# Tape the misfit as for any adjoint problem, and hand it to ``invert`` in place of ``minimize``.

start = field(mesh, 1.0)
continue_annotation()
J = fd.assemble((potentials(start) - observed) ** 2 * fd.dx)
Jhat = ReducedFunctional(J, Control(start))
pause_annotation()

result = invert(Jhat, Parameter(start, prior="blocky"))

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

    best, values, options = None, first, {"maxiter": 40, "ftol": 0, "gtol": 0}
    for weight in 0.1 * 10.0 ** -np.arange(7):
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
figure.savefig(args.out / "conductivity.png", dpi=100, bbox_inches="tight")
print(f"The figure is {args.out / 'conductivity.png'}")
