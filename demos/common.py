"""What the demos share: their flags, a figure, and the nodal inversion to compare with."""

import argparse
from pathlib import Path

import firedrake as fd
import numpy as np
import scipy.optimize
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure


def arguments(name, cells, positional=(), **flags):
    parser = argparse.ArgumentParser()
    for argument, options in dict(positional).items():
        parser.add_argument(argument, **options)
    for flag, options in flags.items():
        parser.add_argument("--" + flag.replace("_", "-"), **options)
    parser.add_argument("--cells", type=int, default=cells, help="the mesh's resolution")
    parser.add_argument("--out", type=Path, default=Path("output") / name)
    args = parser.parse_args()
    # PETSc reads the command line too, and would report our flags as unused.
    fd.PETSc.Options()["options_left"] = 0
    args.out.mkdir(parents=True, exist_ok=True)
    return args


def field(mesh, expression):
    return fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(fd.as_ufl(expression))


def ball(mesh, centre, radius):
    offset = fd.SpatialCoordinate(mesh) - fd.as_vector(centre)
    return fd.conditional(offset**2 < radius**2, 1.0, 0.0)


def add_noise(function, level, random):
    """White noise, with `level` times the function's root mean square."""
    values = function.dat.data
    values += level * np.sqrt(np.mean(values**2)) * random.normal(size=values.shape)
    return function


def error(medium, exact):
    dx = fd.dx(degree=6)
    return np.sqrt(fd.assemble((medium - exact) ** 2 * dx) / fd.assemble(exact**2 * dx))


def tuned_tikhonov(functional, start, exact, iterations=40, first_weight=0.1):
    """L-BFGS-B on all inner nodes with an H1 penalty, whose weight is picked against the truth.

    The weight falls by factors of ten until the error grows again. It runs on one rank.
    """
    V, medium = start.function_space(), start.copy(deepcopy=True)
    stiffness = fd.assemble(
        fd.inner(fd.grad(fd.TrialFunction(V)), fd.grad(fd.TestFunction(V))) * fd.dx
    )
    stiffness = scipy.sparse.csr_array(stiffness.petscmat.getValuesCSR()[::-1])
    first, scale = start.dat.data_ro.copy(), float(functional(start))
    bounds = np.c_[0.1 * first, 10 * first]
    boundary = fd.DirichletBC(V, 0, "on_boundary").nodes
    bounds[boundary] = first[boundary, None]

    def objective(values, weight):
        medium.dat.data[:] = values
        pull = weight * (stiffness @ (values - first))
        value = float(functional(medium)) / scale + 0.5 * pull @ (values - first)
        return value, functional.derivative().dat.data_ro / scale + pull

    best, values = (np.inf, None), first
    for weight in first_weight * 10.0 ** -np.arange(7):
        options = {"maxiter": iterations, "ftol": 0, "gtol": 0}
        values = scipy.optimize.minimize(
            objective, values, (weight,), "L-BFGS-B", True, bounds=bounds, options=options
        ).x
        medium.dat.data[:] = values
        if error(medium, exact) >= best[0]:
            break
        best = error(medium, exact), medium.copy(deepcopy=True)
    # A taped variational solver writes into the Function that it was built from.
    start.dat.data[:] = first
    return best[1]


def draw(path, panels, columns=3):
    """Functions side by side, by title. Each row takes its colours from its first."""
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(4 * columns, 3.4 * rows), layout="compressed")
    for index, (title, function) in enumerate(panels.items()):
        if index % columns == 0:
            limits = {"vmin": function.dat.data_ro.min(), "vmax": function.dat.data_ro.max()}
        axes = figure.add_subplot(rows, columns, index + 1, title=title, aspect=1)
        figure.colorbar(tripcolor(function, axes=axes, num_sample_points=1, **limits))
        axes.margins(0)
    figure.savefig(path, dpi=100, bbox_inches="tight")
    print(f"The figure is {path}")
