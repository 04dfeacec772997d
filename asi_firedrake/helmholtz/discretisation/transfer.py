"""Linear maps from the medium's nodes to coefficients on a wave mesh, and their transposes."""

import itertools
import math

import numpy as np
from firedrake import CellVolume, FunctionSpace
from firedrake.petsc import PETSc

from ...core.fields import Mesh, Space, bounding_box, nodal_values, node_coordinates
from ...core.linalg import multiply, multiply_transposed
from ...core.motion import moves
from ...core.parallel import total
from ...core.points import interpolation, tabulate
from ..seabed import Seabed

_SAMPLES_PER_MEDIUM_CELL = 2


class Transfer:
    """Cell integrals get the medium's L2 projection; boundary integrals its vertex values.

    Only the medium's polynomial moments on each wave cell enter the matrix, so the projection
    loses nothing that the waves could see. It is a least-squares fit to samples spread evenly
    over the cell, more of them than the medium has cells there. Beyond the medium's bounding
    box, in a perfectly matched layer, the medium continues as it is on the boundary. Where a
    `seabed` cuts a cell of the medium, each side has the values of its own nodes alone.
    """

    def __init__(
        self, medium_space: Space, cell_space: Space, vertex_space: Space, seabed: Seabed | None
    ) -> None:
        mesh, self.moves = cell_space.mesh(), moves(medium_space.mesh())
        box = bounding_box(medium_space.mesh())
        reference = _even_samples(mesh, _samples_across(medium_space, cell_space))
        self._fit = np.linalg.pinv(tabulate(cell_space, reference))
        self._cell_nodes = cell_space.cell_node_map().values

        coordinates = mesh.coordinates.function_space()
        vertices = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, len(box))
        samples = tabulate(coordinates, reference) @ vertices[coordinates.cell_node_map().values]
        self._to_samples, self._to_vertices = (
            _sampling(medium_space, np.clip(points, *box.T), seabed)
            for points in (samples.reshape(-1, len(box)), node_coordinates(vertex_space))
        )

    def to_cells(self, values: np.ndarray) -> np.ndarray:
        samples = multiply(self._to_samples, values).reshape(-1, self._fit.shape[1])
        projected = np.empty(self._cell_nodes.size)
        projected[self._cell_nodes] = samples @ self._fit.T
        return projected

    def from_cells(self, dual: np.ndarray) -> np.ndarray:
        return multiply_transposed(self._to_samples, (dual[self._cell_nodes] @ self._fit).ravel())

    def to_vertices(self, values: np.ndarray) -> np.ndarray:
        return multiply(self._to_vertices, values)

    def from_vertices(self, dual: np.ndarray) -> np.ndarray:
        return multiply_transposed(self._to_vertices, dual)

    def destroy(self) -> None:
        self._to_samples.destroy()
        self._to_vertices.destroy()


def _sampling(space: Space, points: np.ndarray, seabed: Seabed | None) -> PETSc.Mat:
    matrix = interpolation(space, points)
    if seabed is None:
        return matrix
    is_wet, wet_nodes = seabed.is_water(points), seabed.is_water(node_coordinates(space))
    shares = [multiply(matrix, 1.0 * nodes) for nodes in (wet_nodes, ~wet_nodes)]
    # A cell may have no node on the side of one of its points.
    is_wet = np.where(is_wet, shares[0] > 1e-12, shares[1] <= 1e-12)
    sides = matrix, matrix.copy()
    for side, share, wanted in zip(sides, shares, (True, False), strict=True):
        columns, rows = side.createVecs()
        rows.array[:] = (is_wet == wanted) / np.maximum(share, 1e-12)
        columns.array[:] = wet_nodes == wanted
        side.diagonalScale(rows, columns)
    matrix.axpy(1.0, sides[1], PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    sides[1].destroy()
    return matrix


def _samples_across(medium_space: Space, cell_space: Space) -> int:
    def typical_volume(space: Space, exponent: float) -> float:
        mesh = space.mesh()
        volumes = nodal_values(FunctionSpace(mesh, "DG", 0), CellVolume(mesh))
        sums = total(space.comm, np.array([(volumes**exponent).sum(), len(volumes)]))
        return (sums[0] / sums[1]) ** (1 / exponent)

    # On graded meshes this leans towards the medium's small cells and the waves' large ones.
    ratio = typical_volume(cell_space, 2) / typical_volume(medium_space, -1)
    across = (_SAMPLES_PER_MEDIUM_CELL * ratio) ** (1 / cell_space.mesh().topological_dimension)
    return max(math.ceil(across - 1e-6), cell_space.ufl_element().degree() + 1)


def _even_samples(mesh: Mesh, across: int) -> np.ndarray:
    """The centroids of the reference cell's subdivision into `across`^d equal cells."""
    dimension = mesh.topological_dimension
    corners = np.array(list(itertools.product(range(across), repeat=dimension)))
    if not mesh.ufl_cell().is_simplex:
        return (corners + 0.5) / across
    offsets = np.array(list(itertools.permutations(range(1, dimension + 1)))) / (dimension + 1)
    points = (corners[:, None] + offsets).reshape(-1, dimension) / across
    ordered = points[(np.diff(points, axis=1) > 0).all(axis=1)]
    return np.diff(ordered, axis=1, prepend=0)
