"""Fields of any space at the vertices of their mesh, which is what other programs read."""

import numpy as np
from firedrake import Function, FunctionSpace, TestFunction, assemble, dx

from ..core.elements import is_continuous, is_linear
from ..core.fields import as_function, nodal_values, node_volumes, values_of
from ..spectral.space import SpectralSpace

_LEADING_MODES = 6


def at_vertices(field: Function) -> Function:
    """In CG1. Where the field jumps, it takes the mean over the cells around the vertex."""
    space = field.function_space()
    if is_linear(space):
        return field
    vertices = FunctionSpace(space.mesh(), "CG", 1)
    if is_continuous(space):
        return as_function(vertices, nodal_values(vertices, field))
    moments = values_of(assemble(field * TestFunction(vertices) * dx))
    return as_function(vertices, moments / node_volumes(vertices))


def leading_modes_at_vertices(space: SpectralSpace) -> SpectralSpace:
    """Only to be looked at: the modes are no longer orthonormal."""
    background = at_vertices(space.background)
    count, values = min(len(space), _LEADING_MODES), values_of(background)
    modes = np.array([values_of(at_vertices(space[k])) for k in range(count)])
    return SpectralSpace.of_rows(
        background.function_space(), space.mass, values, modes, space.eigenvalues, values
    )
