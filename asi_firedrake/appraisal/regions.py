"""Regions of a medium's nodes: their values, their shapes and their interfaces."""

import numpy as np

from .graph import Graph

# The least share of a surface that counts as a side of it.
SIDE = 0.2


class Regions:
    """What `labels`, from zero, make of a field `w`. Tables have a row for each region.

    Nodes count the less the greater their `slope`, so that a region's value is its plateau's.
    """

    def __init__(self, graph: Graph, w: np.ndarray, slope: np.ndarray, labels: np.ndarray) -> None:
        self.graph, self.w, self._slope, self.labels = graph, w, slope, labels
        self.count = count = int(labels.max()) + 1
        self.nodes, self.sizes = np.bincount(labels), np.bincount(labels, graph.volumes)
        weights = graph.volumes / (slope + 0.3 * np.average(slope, weights=graph.volumes) + 1e-99)
        self.weights = weights = weights / np.bincount(labels, weights)[labels]
        self.values = np.bincount(labels, weights * w)
        self.spreads = np.sqrt(np.bincount(labels, weights * (w - self.values[labels]) ** 2))
        self.cut = np.flatnonzero(labels[graph.tails] != labels[graph.heads])
        pairs = labels[graph.tails[self.cut]].astype(np.int64) * count
        pairs, pair_of_edge = np.unique(pairs + labels[graph.heads[self.cut]], return_inverse=True)
        # Each pair of neighbours is listed both ways.
        self.first, self.second = np.divmod(pairs, count)
        self.pair_of_edge = pair_of_edge
        self.contacts = np.bincount(pair_of_edge, graph.areas[self.cut])
        # Along each edge that is cut.
        self.rises = w[graph.tails[self.cut]] - w[graph.heads[self.cut]]
        self.jumps = self.values[self.first] - self.values[self.second]
        self.surfaces = self.around(1.0)
        # The width of a slab, and about the radius of a ball.
        self.thickness = np.minimum(2 * self.sizes / (self.surfaces + 1e-99), np.ptp(graph.points))
        self.contrasts = self.around(np.abs(self.jumps)) / np.maximum(self.surfaces, 1e-300)

    def relabelled(self, labels: np.ndarray) -> "Regions":
        return Regions(self.graph, self.w, self._slope, labels)

    def of_field(self, w: np.ndarray) -> "Regions":
        return Regions(self.graph, w, self._slope, self.labels)

    def plateaus(self) -> np.ndarray:
        """A row for each region: the weights of the mean that is its value."""
        return self.weights * (self.labels == np.arange(self.count)[:, None])

    def memberships(self) -> np.ndarray:
        """A row for each region. Beside an interface, a node is shared by its value."""
        graph, labels = self.graph, self.labels
        rows = 1.0 * (labels == np.arange(self.count)[:, None])
        tails, heads, levels = graph.tails[self.cut], graph.heads[self.cut], self._levels()
        # Of a node's other regions, that which is closest to it in value.
        order = np.lexsort((np.abs(self.w[tails] - levels[heads]), tails))
        nodes, firsts = np.unique(tails[order], return_index=True)
        beyond = heads[order[firsts]]
        others, gap = labels[beyond], levels[beyond] - levels[nodes]
        lent = (self.w[nodes] - levels[nodes]) / np.where(gap == 0, np.inf, gap)
        rows[others, nodes] = np.clip(lent, 0, 1)
        rows[labels[nodes], nodes] -= rows[others, nodes]
        return rows

    def joined(self, pairs: np.ndarray) -> "Regions":
        """Join the `pairs` in turn, and no region more than once."""
        target, taken = np.arange(self.count), np.zeros(self.count, dtype=bool)
        for pair in pairs:
            small, large = sorted((self.first[pair], self.second[pair]), key=self.sizes.__getitem__)
            # A much larger region hardly changes, and can take in many.
            if not taken[small] and target[large] == large:
                target[small], taken[small], taken[large] = large, True, True
        return self.relabelled(np.unique(target, return_inverse=True)[1][self.labels])

    def one_sidedness(self) -> np.ndarray:
        """For each pair: 1 if the field steps one way all along their interface, 0 if both ways."""
        return np.abs(self.across(self.rises)) / (self.across(np.abs(self.rises)) + 1e-300)

    def are_between(self, jumps: np.ndarray) -> np.ndarray:
        """For each region, whether these `jumps` of the pairs give it a higher and a lower side."""
        return np.minimum(self.around(jumps > 0), self.around(jumps < 0)) > SIDE * self.surfaces

    def nearest_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """For each node, the pair of the nearest interface, its own region first, and how far."""
        nodes, pairs = self.graph.tails[self.cut], np.zeros(len(self.w), int)
        pairs[nodes] = self.pair_of_edge
        distances, origins = self.graph.nearest(np.unique(nodes), self.graph.lengths)
        return pairs[origins], distances

    def around(self, values: np.ndarray | float) -> np.ndarray:
        return np.bincount(self.first, self.contacts * values, self.count)

    def across(self, values: np.ndarray) -> np.ndarray:
        """For each pair, the mean of `values` on the edges between them."""
        return np.bincount(self.pair_of_edge, self.graph.areas[self.cut] * values) / self.contacts

    def _levels(self) -> np.ndarray:
        """At each node its region's value, or that of the plateau beside it, if that slopes."""
        graph, values, spreads = self.graph, self.values[self.labels], self.spreads[self.labels]
        is_inland = (np.bincount(graph.tails[self.cut], minlength=len(values)) == 0)[graph.heads]
        sums, counts = (
            np.bincount(graph.tails, is_inland * one, len(values))
            for one in ((self.w - values)[graph.heads], 1)
        )
        return values + np.clip(sums / np.maximum(counts, 1), -2 * spreads, 2 * spreads)
