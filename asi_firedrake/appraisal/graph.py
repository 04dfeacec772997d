"""The nodes of a medium and their neighbours, gathered on one rank."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from ..core.gather import node_order
from ..core.parallel import in_bulk
from ..spectral.operator import WeightedOperator

# The mean of |cos| over all directions, by dimension.
_MEAN_COSINE = {1: 1.0, 2: 2 / np.pi, 3: 0.5}


@dataclass(frozen=True)
class Graph:
    """Each edge is listed both ways. The `areas` of those that leave a set add up to its surface.

    Nodes are in the order of `node_order`, so nothing here depends on the number of ranks.
    """

    points: np.ndarray
    volumes: np.ndarray
    tails: np.ndarray
    heads: np.ndarray
    lengths: np.ndarray
    areas: np.ndarray
    dimension: int

    @classmethod
    def gathered(cls, operator: WeightedOperator) -> "Graph | None":
        """On rank 0. The others get None."""
        order, comm = node_order(operator.space), operator.comm
        pointers, columns, _ = operator.stiffness.getValuesCSR()
        counts, columns = map(in_bulk(comm).gather, (np.diff(pointers), columns))
        volumes = order.gather(operator.volumes)
        if comm.rank:
            return None
        place = np.argsort(order.order)
        tails, heads = np.repeat(place, np.concatenate(counts)), place[np.concatenate(columns)]
        edges = np.lexsort((heads, tails))
        tails, heads = (ends[edges[(tails != heads)[edges]]] for ends in (tails, heads))
        dimension = operator.space.mesh().topological_dimension
        lengths = np.linalg.norm(order.points[tails] - order.points[heads], axis=1)
        lengths = np.maximum(lengths, 0.1 * volumes[tails] ** (1 / dimension))
        share = volumes / np.maximum(np.bincount(tails, minlength=len(volumes)), 1)
        areas = (share[tails] + share[heads]) / (lengths * _MEAN_COSINE[dimension])
        return cls(order.points, volumes, tails, heads, lengths, areas, dimension)

    def components(self, labels: np.ndarray) -> np.ndarray:
        """New labels, from zero, under which each set is connected."""
        joined = labels[self.tails] == labels[self.heads]
        return csgraph.connected_components(self._matrix(self.lengths, joined), directed=False)[1]

    def minima(self, values: np.ndarray) -> np.ndarray:
        """A mask of the nodes that have no lower neighbour."""
        return np.bincount(self.tails, values[self.heads] < values[self.tails], len(values)) == 0

    def nearest(self, sources: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each node, its distance from the nodes `sources`, and the nearest of them."""
        distances, _, origins = csgraph.dijkstra(
            self._matrix(lengths), indices=sources, min_only=True, return_predecessors=True
        )
        return distances, np.where(origins < 0, sources[0], origins)

    def _matrix(
        self, lengths: np.ndarray, edges: np.ndarray | slice = slice(None)
    ) -> scipy.sparse.csr_array:
        entries = lengths[edges], (self.tails[edges], self.heads[edges])
        return scipy.sparse.csr_array(entries, shape=(len(self.volumes),) * 2)
