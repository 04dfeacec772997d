"""Nodal vectors on rank 0, in an order that does not depend on the number of ranks."""

import itertools

import numpy as np
from firedrake import FunctionSpace

from .elements import highest_degree, is_continuous
from .fields import Space, as_function, nodal_values, node_coordinates, node_count
from .motion import kept_until_moved
from .parallel import in_bulk

_PRISM_CUTS = ([0, 2, 4, 5], [0, 2, 3, 5], [0, 1, 3, 5])


class NodeOrder:
    """The nodes of a space sorted by position. `points` is on rank 0 only."""

    def __init__(self, space: Space) -> None:
        self._space, self.comm = space, space.comm
        coordinates = node_coordinates(space)
        self.local_size = len(coordinates)
        pieces = in_bulk(self.comm).gather(np.c_[coordinates, _cell_centres(space)])
        self.points: np.ndarray
        if self.comm.rank == 0:
            self._counts = [len(piece) for piece in pieces]
            points = np.concatenate(pieces)
            self.order = position_order(points)
            self.points = points[self.order, : coordinates.shape[1]]

    def gather(self, values: np.ndarray) -> np.ndarray:
        """All the values on rank 0; an empty array elsewhere."""
        root = self.comm.rank == 0
        whole = np.empty(len(self.order) if root else 0)
        self.comm.Gatherv(np.ascontiguousarray(values), (whole, self._counts) if root else None)
        return whole[self.order] if root else whole

    def simplices(self) -> np.ndarray:
        """On rank 0, the cells of CG1 as positively oriented simplices. Others are cut up."""
        local = cell_nodes(self._space)
        pieces = in_bulk(self.comm).gather(self._space.dof_dset.lgmap.indices[local])
        if self.comm.rank:
            return local[:0]
        cells = np.argsort(self.order)[np.concatenate(pieces)]
        dimension = self._space.mesh().topological_dimension
        if cells.shape[1] == 6:
            # A prism lists its three edges in turn, each from the bottom to the top.
            cells = np.concatenate([cells[:, cut] for cut in _PRISM_CUTS])
        elif cells.shape[1] > dimension + 1:
            # A corner's number has a bit for each axis, and each simplex is a path along them.
            paths = itertools.permutations(2 ** np.arange(dimension))
            cells = np.concatenate([cells[:, np.cumsum([0, *path])] for path in paths])
        cells = np.sort(cells, axis=1)
        cells = cells[np.lexsort(cells.T[::-1])]
        # A surface in space has no orientation of its own.
        if self.points.shape[1] == dimension:
            inverted = np.linalg.det(self.points[cells[:, 1:]] - self.points[cells[:, :1]]) < 0
            cells[inverted, -2:] = cells[inverted, -2:][:, ::-1]
        return cells

    def scatter(self, values: np.ndarray | None) -> np.ndarray:
        """This rank's part of the `values` that rank 0 holds."""
        local, sent = np.empty(self.local_size), None
        if self.comm.rank == 0:
            whole = np.empty(len(self.order))
            whole[self.order] = values
            sent = whole, self._counts
        self.comm.Scatterv(sent, local)
        return local


def position_order(points: np.ndarray) -> np.ndarray:
    # Rounded, and off any simple fraction, so that last digits cannot change the order.
    keys = np.round((points - points.min(axis=0)) / (np.ptp(points) or 1) * np.pi, 10)
    return np.lexsort(keys.T[::-1])


def cell_nodes(space: Space, with_halo: bool = False) -> np.ndarray:
    """The local nodes of each cell. Those of an extruded mesh go column by column."""
    nodes, mesh = space.cell_node_map(), space.mesh()
    bottom = nodes.values_with_halo if with_halo else nodes.values
    if not mesh.extruded:
        return bottom
    layers = np.arange(mesh.layers - 1)[:, None]
    if mesh.extruded_periodic:
        shifted = 0 if nodes.offset_quotient is None else np.asarray(nodes.offset_quotient)
        layers = (layers + shifted) % len(layers) - shifted % len(layers)
    return (bottom[:, None] + layers * nodes.offset).reshape(-1, nodes.arity)


def _cell_centres(space: Space) -> np.ndarray:
    """At each node, where several cells may have nodes of their own at one point."""
    if is_continuous(space) or not highest_degree(space):
        return np.empty((node_count(space), 0))
    cells = FunctionSpace(space.mesh(), "DG", 0)
    centres = (as_function(cells, axis) for axis in node_coordinates(cells).T)
    return np.transpose([nodal_values(space, axis) for axis in centres])


def node_order(space: Space) -> NodeOrder:
    """The order of a space's nodes. It is made once for each place that the mesh is in."""
    orders = kept_until_moved(space.mesh(), "node_orders")
    if space.ufl_element() not in orders:
        orders[space.ufl_element()] = NodeOrder(space)
    return orders[space.ufl_element()]
