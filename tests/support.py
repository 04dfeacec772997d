"""Media, models and measures that several test files use."""

from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    set_working_tape,
    stop_annotating,
)

from asi_firedrake.core.fields import node_coordinates

MESHES = Path(__file__).parents[1] / "meshes"


def field(mesh, expression):
    """A CG1 Function from a number or a function of the coordinates."""
    if callable(expression):
        expression = expression(*fd.SpatialCoordinate(mesh))
    return fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(fd.as_ufl(expression))


def ball(position, centre, radius):
    squared = sum((x - c) ** 2 for x, c in zip(position, centre, strict=False))
    return fd.conditional(squared < radius**2, 1.0, 0.0)


def one_inclusion(*x):
    return 2 + ball(x, (0.45, 0.55, 0.5), 0.21)


def bump(*x):
    return 2 + fd.exp(-15 * sum((xi - 0.45) ** 2 for xi in x))


def slope_of(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def relative(values, reference):
    return np.linalg.norm(np.asarray(values) - reference) / np.linalg.norm(reference)


def relative_error(medium, truth):
    return fd.errornorm(truth, medium) / fd.norm(truth)


def ring(count, radius=0.45, centre=(0.5, 0.5)):
    angles = 2 * np.pi * (np.arange(count) + 0.3) / count
    return np.array(centre) + radius * np.c_[np.cos(angles), np.sin(angles)]


def potential(conductivity):
    V = conductivity.function_space()
    y, v = fd.Function(V), fd.TestFunction(V)
    residual = (conductivity * fd.inner(fd.grad(y), fd.grad(v)) - 10 * v) * fd.dx
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    fd.solve(residual == 0, y, fd.DirichletBC(V, 0, "on_boundary"), solver_parameters=options)
    return y


def elliptic_misfit(conductivity, observed):
    gap = fd.grad(potential(conductivity) - observed)
    return fd.assemble(fd.inner(gap, gap) * fd.dx)


def denoising(mesh, truth=one_inclusion, noise=0.2):
    """The distance from a noisy picture, taped; a uniform start; the truth; the picture."""
    with stop_annotating(), set_working_tape():
        truth, start = field(mesh, truth), field(mesh, 2.0)
        noisy = truth.copy(deepcopy=True)
        # Drawn from the position, so that it is the same on any number of ranks.
        points = node_coordinates(truth.function_space())
        keys = np.round(points * 1e5) @ [1, 10**6, 10**12][: points.shape[1]]
        noisy.dat.data[:] += noise * np.array(
            [np.random.default_rng(int(key)).normal() for key in keys]
        )
        continue_annotation()
        functional = ReducedFunctional(fd.assemble((start - noisy) ** 2 * fd.dx), Control(start))
    return functional, start, truth, noisy
