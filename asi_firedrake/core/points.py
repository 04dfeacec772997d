"""Evaluation of a finite element space at points, in the order given, on any number of ranks."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ..errors import InputError, TooLargeError
from .fields import Space
from .gather import cell_nodes
from .parallel import anywhere, in_bulk

# In cells. It lets in points on a curved boundary that the mesh cuts with chords.
CHORD_TOLERANCE = 0.2
_BATCH = 200_000


@dataclass(frozen=True)
class Stencils:
    """Value at point i = sum over k of weights[i, k] * (global node columns[i, k])."""

    space: Space
    columns: np.ndarray
    weights: np.ndarray
    distances: np.ndarray  # from the mesh, in cells

    def inside(self) -> np.ndarray:
        return self.distances <= CHORD_TOLERANCE

    def distributed(self) -> PETSc.Mat:
        """The map from nodal values to each rank's own points."""
        count, width = self.columns.shape
        if anywhere(self.space.comm, count * width > np.iinfo(PETSc.IntType).max):
            raise TooLargeError(
                f"interpolating to {count:,} points overflows PETSc's indices: use more ranks"
            )
        order = np.argsort(self.columns, axis=1)
        csr = (
            np.arange(count + 1, dtype=PETSc.IntType) * width,
            np.take_along_axis(self.columns, order, axis=1).ravel(),
            np.take_along_axis(self.weights, order, axis=1).ravel(),
        )
        sizes = (count, None), (self.space.dof_dset.size, self.space.dim())
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=self.space.comm)

    def owned_columns(self) -> scipy.sparse.csr_array:
        """This rank's share of the map, where every rank asked for the same points."""
        count, width = self.columns.shape
        whole = scipy.sparse.csr_array(
            (self.weights.ravel(), self.columns.ravel(), np.arange(count + 1) * width),
            shape=(count, self.space.dim()),
        )
        first, end = self.space.dof_dset.layout_vec.getOwnershipRange()
        return whole[:, first:end]


def locate(space: Space, points: np.ndarray) -> Stencils:
    """Find each rank's `points`, wherever they lie. Points not found get zero weights."""
    mesh, comm = space.mesh(), space.comm
    points = np.ascontiguousarray(points, dtype=float)
    if comm.size == 1:
        return Stencils(space, *_locate_on_this_rank(space, points))

    vertices = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    least, greatest = vertices.min(axis=0, initial=np.inf), vertices.max(axis=0, initial=-np.inf)
    margin = 0.05 * (greatest - least) if len(vertices) else 0
    asked = [
        np.flatnonzero(((points >= low) & (points <= high)).all(axis=1))
        for low, high in comm.allgather((least - margin, greatest + margin))
    ]
    requests = in_bulk(comm).alltoall([points[indices] for indices in asked])
    answers = in_bulk(comm).alltoall([_locate_on_this_rank(space, one) for one in requests])

    columns, weights, distances = _not_found(space, len(points))
    for indices, (their_columns, their_weights, their_distances) in zip(
        asked, answers, strict=True
    ):
        nearer = their_distances < distances[indices]
        columns[indices[nearer]] = their_columns[nearer]
        weights[indices[nearer]] = their_weights[nearer]
        distances[indices[nearer]] = their_distances[nearer]
    return Stencils(space, columns, weights, distances)


def interpolation(space: Space, points: np.ndarray) -> PETSc.Mat:
    """The map from a field to each rank's `points`, in another mesh of the same domain."""
    stencils = locate(space, points)
    if anywhere(space.comm, np.isinf(stencils.distances).any()):
        raise InputError("two meshes that should cover the same domain do not")
    # Just outside a curved boundary, extrapolation could turn a positive field negative.
    np.maximum(stencils.weights, 0, out=stencils.weights)
    stencils.weights[...] /= stencils.weights.sum(axis=1, keepdims=True)
    return stencils.distributed()


def tabulate(space: Space, reference_points: np.ndarray) -> np.ndarray:
    """The cell's basis functions at reference points, one row per point."""
    element = space.finat_element.fiat_equivalent
    return element.tabulate(0, reference_points)[(0,) * reference_points.shape[1]].T


def _not_found(space: Space, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    width = space.cell_node_map().arity
    columns = np.tile(np.arange(width, dtype=PETSc.IntType), (count, 1))
    return columns, np.zeros((count, width)), np.full(count, np.inf)


def _locate_on_this_rank(
    space: Space, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    mesh = space.mesh()
    columns, weights, distances = _not_found(space, len(points))
    global_nodes = space.dof_dset.lgmap.indices
    nodes = cell_nodes(space, with_halo=True)
    # The first search compiles code and builds a tree, collectively: every rank must take part.
    mesh.locate_cells_ref_coords_and_dists(np.zeros((1, mesh.geometric_dimension)))
    for first in range(0, len(points), _BATCH):
        cells, reference, distance = mesh.locate_cells_ref_coords_and_dists(
            points[first : first + _BATCH]
        )
        found = np.flatnonzero(cells >= 0)
        if len(found):
            columns[first + found] = global_nodes[nodes[cells[found]]]
            weights[first + found] = tabulate(space, reference[found, : mesh.topological_dimension])
            distances[first + found] = np.maximum(distance[found], 0)
    return columns, weights, distances
