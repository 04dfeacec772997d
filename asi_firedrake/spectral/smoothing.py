"""Local averages of nodal fields, and the potential flow that a load drives."""

import functools

import numpy as np
from firedrake import FunctionSpace, assemble, dx

from ..core.elements import highest_degree, is_linear
from ..core.fields import as_function, nodal_values, values_of
from ..core.linalg import BlockSolver
from ..core.parallel import dot
from .operator import WeightedOperator
from .variation import Variation, weighted_by_nodes

# A share of the domain's size.
_INTERFACE_LENGTH = 0.01
# With no floor on the weight along interfaces, single nodes there grow into spikes.
_LEAST_EMPHASIS = 0.2


class Smoother:
    """Solves with (lumped mass + length^2 Laplacian), with no boundary condition."""

    def __init__(self, operator: WeightedOperator) -> None:
        space, known = operator.space, np.zeros_like(operator.known)
        options = operator.solver_parameters, operator.options_prefix
        self._laplacian = WeightedOperator(space, known, "constant", 2, *options)
        self._laplacian.update(np.zeros(len(known)), 1.0)
        self.volumes = operator.volumes
        self._solvers: dict[float, BlockSolver] = {}
        self.volume = dot(space.comm, self.volumes, np.ones(len(known)))
        # The side of a cube with the domain's volume.
        self.domain_size = self.volume ** (1 / space.mesh().topological_dimension)
        self._variation = None if operator.is_number else Variation(space, None, operator.sides)
        if self._variation is not None:
            self._measure = measure = dx(
                degree=1 if is_linear(space) else 2 * highest_degree(space)
            )
            self._slopes = weighted_by_nodes(space, self._variation.slope, measure)
            self._shares = (
                self.volumes
                if is_linear(space)
                else values_of(weighted_by_nodes(space, 1, measure).assemble())
            )

    def average(self, values: np.ndarray, length: float) -> np.ndarray:
        if length not in self._solvers:
            solver = self._laplacian.damped_solver(length**2, self.volumes, f"length {length}")
            self._solvers[length] = solver
        return self._laplacian.solve(self._solvers[length], self.volumes * values)

    def slope(self, values: np.ndarray) -> np.ndarray:
        """|grad values|, averaged around each node."""
        if self._variation is None:
            return np.zeros_like(values)
        self._variation.assign(values)
        return self._slopes.assemble().dat.data_ro / self._shares

    def mean_whole_slope(self, values: np.ndarray) -> float:
        """With the jumps across known interfaces in full."""
        self._whole.assign(values)
        return float(assemble(self._whole.slope * self._measure)) / self.volume

    @functools.cached_property
    def _whole(self) -> Variation:
        return Variation(self._laplacian.space)

    def slope_by_cell(self, values: np.ndarray) -> np.ndarray:
        assert self._variation is not None
        self._variation.assign(values)
        cells = FunctionSpace(self._laplacian.space.mesh(), "DG", 0)
        return nodal_values(cells, self._variation.slope)

    def at_nodes(self, by_cell: np.ndarray) -> np.ndarray:
        """The mean over the cells around each."""
        space = self._laplacian.space
        cells = as_function(FunctionSpace(space.mesh(), "DG", 0), by_cell)
        return values_of(weighted_by_nodes(space, cells, self._measure).assemble()) / self._shares

    def emphasis(self, slope: np.ndarray, usual: float | None = None) -> np.ndarray:
        """A factor on the weight of L_eps: 2 where a field is flat, and small along interfaces."""
        space = self._laplacian.space
        spacing = space.dim() ** (-1 / space.mesh().topological_dimension)
        reach = max(_INTERFACE_LENGTH, 0.5 * spacing) * self.domain_size
        nearby = np.maximum(self.average(slope, reach), 0) / (usual or self._laplacian.mean(slope))
        return _LEAST_EMPHASIS + (2 - _LEAST_EMPHASIS) / (1 + nearby)

    def flow(self, load: np.ndarray, length: float) -> np.ndarray:
        """|p| for the gradient field with div p = load, leaving out scales beyond `length`."""
        return length**2 * self.slope(self.average(load / self.volumes, length))

    def destroy(self) -> None:
        self._laplacian.destroy()
        self._solvers.clear()
