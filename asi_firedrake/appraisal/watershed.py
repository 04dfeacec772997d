"""A medium cut into regions on which it is about constant: a watershed, then region merging."""

import numpy as np

from .graph import Graph
from .regions import SIDE, Regions

# A jump must be so many times the medium's texture, and the spread of the values on a side of it.
_CLEAR = 2.5
# The least jump lies between these shares of the medium's range, whatever the texture.
_LEAST_JUMP = 0.03, 0.2
# A region between a higher and a lower one is a slope if it spreads over this share of a jump.
_SLOPING = 0.15
_FEWEST_NODES = 4


def cut_into_regions(graph: Graph, w: np.ndarray, slope: np.ndarray) -> Regions:
    # A piece can be too thin for the slope to have a minimum in it.
    markers = graph.minima(slope) | graph.minima(w) | graph.minima(-w)
    origins = _flooded(graph, w, markers)
    levels, borders = w[origins], origins[graph.tails] != origins[graph.heads]
    steps = np.abs(levels[graph.tails] - levels[graph.heads])[borders]
    # Most basins meet where there is no interface, so the median step is that of the texture.
    texture = np.median(steps) if len(steps) else 0.0
    least = np.clip(_CLEAR * texture, *np.multiply(_LEAST_JUMP, np.ptp(w))) + 1e-9
    regions = Regions(graph, w, slope, graph.components(levels))
    while len(pairs := _alike(regions, least)) or len(pairs := _slopes(regions)):
        regions = regions.joined(pairs)
    return regions


def strongest(regions: Regions, most: int) -> Regions:
    """With the weakest regions joined to their neighbours, until `most` remain."""
    while regions.count > most and len(regions.jumps):
        smaller = np.minimum(regions.sizes[regions.first], regions.sizes[regions.second])
        losses = regions.jumps**2 * smaller
        # Each pair is listed both ways.
        regions = regions.joined(np.argsort(losses, kind="stable")[: 2 * (regions.count - most)])
    return regions


def _flooded(graph: Graph, w: np.ndarray, markers: np.ndarray) -> np.ndarray:
    """For each node, the marked one that it reaches with the least rise and fall of `w`."""
    # On flat ground the distance decides, and not rounding.
    ties = 1e-4 * (np.ptp(w) or 1) * graph.lengths / np.ptp(graph.points, axis=0).max()
    return graph.nearest(np.flatnonzero(markers), np.abs(w[graph.tails] - w[graph.heads]) + ties)[1]


def _alike(regions: Regions, least: float) -> np.ndarray:
    """The pairs that no jump parts, the closest first."""
    first, second, jumps = regions.first, regions.second, np.abs(regions.jumps)
    bars = np.maximum(least, _CLEAR * regions.spreads)
    bars = np.minimum(bars[first], bars[second])
    # A piece on a gradient can have the mean value of its surroundings, and yet an edge.
    steps = np.sign(regions.rises) * (np.abs(regions.rises) > bars[regions.pair_of_edge])
    has_edge = np.abs(regions.across(steps)) > 1 - SIDE
    pairs = np.argsort(jumps, kind="stable")
    return pairs[((jumps < bars) & ~has_edge)[pairs]]


def _slopes(regions: Regions) -> np.ndarray:
    """The gentlest interface of each slope or speck."""
    is_step = regions.are_between(regions.jumps) & (regions.sizes < regions.sizes.max())
    rises = np.abs(regions.across(regions.rises))
    pairs = np.argsort(rises, kind="stable")
    pairs = pairs[np.sort(np.unique(regions.first[pairs], return_index=True)[1])]
    own, jumps = regions.first[pairs], np.maximum(rises, np.abs(regions.jumps))[pairs]
    is_slope = is_step[own] & (regions.spreads[own] > _SLOPING * jumps)
    return pairs[is_slope | (regions.nodes[own] < _FEWEST_NODES)]
