# An initial temperature from later readings
# ==========================================
#
# Two hot patches spread through a plate whose edge is kept cold, and 400 thermometers are read five
# times with 2% noise. A SpectralControl stands for the initial temperature. The heat equation is
# taped once, and a loop of our own adapts the search space. The script runs on one rank.

import argparse
from contextlib import suppress
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.adjoint import ReducedFunctional, continue_annotation, minimize, pause_annotation
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure
from pyadjoint.optimization.optimization import SciPyConvergenceError

from asi_firedrake import SpectralControl, decompose

parser = argparse.ArgumentParser(description="An initial temperature from later readings")
parser.add_argument("--cells", type=int, default=48, help="the mesh's resolution")
parser.add_argument("--out", type=Path, default=Path("output/heat"))
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)
fd.PETSc.Options()["options_left"] = 0  # or PETSc would report our flags as unused

rng = np.random.default_rng(0)
thermometers = rng.uniform(0.02, 0.98, size=(400, 2))


def true_temperature(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    disc = fd.conditional((x - 0.33) ** 2 + (y - 0.64) ** 2 < 0.17**2, 1.0, 0)
    return disc + fd.conditional(fd.And(abs(x - 0.66) < 0.18, abs(y - 0.28) < 0.11), 0.6, 0)


def error(medium):
    exact, dx = true_temperature(medium.function_space().mesh()), fd.dx(degree=6)
    return np.sqrt(fd.assemble((medium - exact) ** 2 * dx) / fd.assemble(exact**2 * dx))


def temperatures(initial):
    """Backward Euler. Each step yields the same Function, with new values."""
    V = initial.function_space()
    old, new = fd.Function(V).assign(initial), fd.Function(V)
    y, v = fd.TrialFunction(V), fd.TestFunction(V)
    a = (y * v + 0.002 * fd.inner(fd.grad(y), fd.grad(v))) * fd.dx
    cold = fd.DirichletBC(V, 0, "on_boundary")
    problem = fd.LinearVariationalProblem(a, old * v * fd.dx, new, cold, constant_jacobian=True)
    solver = fd.LinearVariationalSolver(problem)
    for _ in range(5):
        solver.solve()
        yield old.assign(new)


# The data come from a finer mesh.

mesh = fd.UnitSquareMesh(args.cells, args.cells)
fine = fd.UnitSquareMesh(2 * args.cells + 1, 2 * args.cells + 1, diagonal="right")
truth = fd.Function(fd.FunctionSpace(fine, "CG", 1)).interpolate(true_temperature(fine))
clean = np.array(list(map(fd.PointEvaluator(fine, thermometers).evaluate, temperatures(truth))))
deviation = 0.02 * np.sqrt(np.mean(clean**2))
points = fd.VertexOnlyMesh(mesh, thermometers)
P, readings = fd.FunctionSpace(points, "DG", 0), []
for noisy in clean + deviation * rng.normal(size=clean.shape):
    as_listed = fd.Function(fd.FunctionSpace(points.input_ordering, "DG", 0))
    as_listed.dat.data[:] = noisy
    readings.append(fd.Function(P).interpolate(as_listed))

# Tape the misfit, scaled so that the noise alone gives about one.

start = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
control = SpectralControl(decompose(start, 100))
continue_annotation()
J = 0
for temperature, reading in zip(temperatures(control.medium()), readings, strict=True):
    J += fd.assemble((fd.Function(P).interpolate(temperature) - reading) ** 2 * fd.dx)
Jhat = ReducedFunctional(J / (clean.size * deviation**2), control)
pause_annotation()

# Take a few steps, then search the lowest eigenfunctions of what they found. The first space is the
# Laplacian's. An eps of a tenth leaves the interfaces room to move.

found = []
for _ in range(6):
    if found:
        control.space = decompose(found[-1], 100, eps=0.1)
    with suppress(SciPyConvergenceError):  # raised at maxiter; the control holds the last iterate
        minimize(Jhat, options={"maxiter": 10})
    found.append(control.medium(control.coefficients()))
    fd.PETSc.Sys.Print(f"misfit {Jhat(control.coefficients()):.2f}   error {error(found[-1]):.2%}")

fd.PETSc.Sys.Print(f"Error of the first space: {error(found[0]):.2%}")
fd.PETSc.Sys.Print(f"Error of the result: {error(found[-1]):.2%}")

figure = Figure(figsize=(11, 3.4), layout="compressed")
panels = {"truth": truth, "first space": found[0], "adapted space": found[-1]}
values = np.concatenate([medium.dat.data_ro for medium in panels.values()])
colours = {"vmin": values.min(), "vmax": values.max(), "cmap": "inferno"}
for axes, (title, medium) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    picture = tripcolor(medium, axes=axes, num_sample_points=1, **colours)
    axes.set(title=title, aspect=1, xlim=(0, 1), ylim=(0, 1))
figure.colorbar(picture, ax=figure.axes, label="initial temperature")
figure.savefig(args.out / "heat.png", dpi=100, bbox_inches="tight")
fd.PETSc.Sys.Print(f"The figure is {args.out / 'heat.png'}")
