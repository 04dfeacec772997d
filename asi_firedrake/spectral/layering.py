"""The direction of a field's layers, as a metric in which slopes across them count for less."""

import numpy as np
import ufl
from firedrake import Constant, Function, TensorFunctionSpace, TestFunction, dx
from firedrake.assemble import get_assembler
from pyadjoint import no_annotations

from ..core.elements import is_continuous, is_linear
from ..core.fields import Space
from .smoothing import Smoother

# Added to the structure tensor in all directions: shares of its trace, and of the mean slope.
_ISOTROPIC, _FAINT = 0.05, 1e-3
# Slopes below this share of the mean have little say in the direction.
_GENTLE = 0.1


def can_have_layers(space: Space) -> bool:
    mesh = space.mesh()
    is_flat = mesh.topological_dimension == mesh.geometric_dimension > 1
    return is_flat and is_continuous(space) and is_linear(space)


class Layering:
    """`metric` is a UFL matrix of determinant one: the inverse of the structure tensor, scaled.

    That tensor is the local average of g g^T / |g|, for the gradient g of the field last followed.
    """

    @no_annotations
    def __init__(self, space: Space) -> None:
        self._dimension = space.mesh().geometric_dimension
        tensors = TensorFunctionSpace(space.mesh(), space.ufl_element())
        self._structure, self._field = Function(tensors), Function(space)
        self._gentle = Constant(1.0)
        g = ufl.grad(self._field)
        local = ufl.outer(g, g) / (ufl.sqrt(ufl.inner(g, g)) + self._gentle)
        self._moments = get_assembler(ufl.inner(local, TestFunction(tensors)) * dx(degree=1))
        size = ufl.det(self._structure) ** (1 / self._dimension)
        self.metric = size * ufl.inv(self._structure)
        self.forget()

    def forget(self) -> None:
        self._structure.dat.data_wo[:] = np.eye(self._dimension)

    @no_annotations
    def follow(self, w: np.ndarray, mean_slope: float, smoother: Smoother, length: float) -> None:
        self._field.dat.data_wo[:] = w
        self._gentle.assign(_GENTLE * mean_slope)
        moments = self._moments.assemble().dat.data_ro / mean_slope
        structure = np.empty_like(moments)
        for i, j in zip(*np.triu_indices(self._dimension), strict=True):
            local = moments[:, i, j] / smoother.volumes
            structure[:, i, j] = structure[:, j, i] = smoother.average(local, length)
        floor = _ISOTROPIC * np.abs(structure.trace(axis1=1, axis2=2)) + _FAINT
        self._structure.dat.data_wo[:] = structure + floor[:, None, None] * np.eye(self._dimension)
