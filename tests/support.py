"""Media, models and measures that several test files use."""

from pathlib import Path

import firedrake as fd
import numpy as np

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
