"""Local averages of nodal fields, and the potential flow that a load drives."""

import numpy as np
from firedrake import Function, TestFunction, dx
from firedrake.assemble import get_assembler

from ..core.parallel import dot
from .operator import WeightedOperator
from .weights import slope


class Smoother:
    """Solves with (lumped mass + length^2 Laplacian), with no boundary condition."""

    def __init__(self, operator: WeightedOperator) -> None:
        space, known = operator.space, np.zeros_like(operator.known)
        options = operator.solver_parameters, operator.options_prefix
        self._laplacian = WeightedOperator(space, known, "constant", 2, *options)
        self._laplacian.update(np.zeros(len(known)), 1.0)
        self._volumes, self._length = operator.volumes, 0.0
        self.volume = dot(space.comm, self._volumes, np.ones(len(known)))
        # The side of a cube with the domain's volume.
        self.domain_size = self.volume ** (1 / space.mesh().topological_dimension)
        self._field = Function(space)
        self._slopes = get_assembler(slope(self._field) * TestFunction(space) * dx(degree=1))

    def average(self, values: np.ndarray, length: float) -> np.ndarray:
        if length != self._length:
            self._solver = self._laplacian.damped_solver(length**2, self._volumes)
            self._length = length
        return self._laplacian.solve(self._solver, self._volumes * values)

    def slope(self, values: np.ndarray) -> np.ndarray:
        """|grad values|, averaged around each node."""
        self._field.dat.data_wo[:] = values
        return self._slopes.assemble().dat.data_ro / self._volumes

    def flow(self, load: np.ndarray, length: float) -> np.ndarray:
        """|p| for the gradient field with div p = load, leaving out scales beyond `length`."""
        return length**2 * self.slope(self.average(load / self._volumes, length))

    def destroy(self) -> None:
        self._laplacian.destroy()
