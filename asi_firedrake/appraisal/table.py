"""What every rank needs of the regions: which are background, and how their interfaces look."""

from dataclasses import dataclass

import numpy as np

from .regions import Regions

_SPANNING = 0.9
# In thicknesses of a piece: where its rim ends inside, and its skirt and its surroundings outside.
_RIM, _SKIRT, REACH = 0.35, 0.5, 1.0


@dataclass(frozen=True)
class Table:
    """From `inner` on, each has an entry for each interface.

    Its `inner` side is a piece if one side is, and otherwise the side with less surface. `jumps`
    lead from the outer side to the inner, and `blurs` are the shares of them that are not made at
    the interface itself.
    """

    values: np.ndarray
    spreads: np.ndarray
    sizes: np.ndarray
    thickness: np.ndarray
    contrasts: np.ndarray
    is_background: np.ndarray
    inner: np.ndarray
    outer: np.ndarray
    contacts: np.ndarray
    one_sidedness: np.ndarray
    jumps: np.ndarray
    blurs: np.ndarray

    def jumps_at(self, values: np.ndarray) -> np.ndarray:
        """If the regions had these values."""
        changes = values - self.values
        return self.jumps + changes[self.inner] - changes[self.outer]


def table_of(regions: Regions, known: np.ndarray) -> Table:
    is_background = _background(regions, known)
    is_inner = inner_sides(regions, is_background)
    once = np.flatnonzero(is_inner)
    inner, outer = regions.first[once], regions.second[once]
    rim, core, skirt, ground = _profiles(regions, is_inner)
    # The background need not be uniform, so a jump is from the part of it nearby.
    jumps = regions.values[inner] - np.where(is_background[outer], ground, regions.values[outer])
    return Table(
        regions.values,
        regions.spreads,
        regions.sizes,
        regions.thickness,
        regions.contrasts,
        is_background,
        inner,
        outer,
        regions.contacts[once],
        regions.one_sidedness()[once],
        jumps,
        (core - rim + skirt - ground) / np.where(jumps == 0, np.inf, jumps),
    )


def inner_sides(regions: Regions, is_background: np.ndarray) -> np.ndarray:
    """For each pair, whether its first region is the inner one."""
    rank = np.lexsort((regions.surfaces, is_background)).argsort()
    return rank[regions.first] < rank[regions.second]


def _background(regions: Regions, known: np.ndarray) -> np.ndarray:
    points, labels = regions.graph.points, regions.labels

    def is_ground(nodes: np.ndarray) -> bool:
        """The paper's background is what reaches the known part. Layers reach across."""
        spans = np.ptp(points[nodes], axis=0) > _SPANNING * extent
        return bool(known[nodes].any() or spans.any())

    extent = np.ptp(points, axis=0)
    is_background = np.array([is_ground(labels == k) for k in range(regions.count)])
    is_background[regions.sizes.argmax()] |= not is_background.any()
    # Pieces can part a layer into stretches of one value, which each lie between two other layers.
    is_stretch = regions.are_between(regions.across(regions.rises) * is_background[regions.second])
    for k in np.flatnonzero(is_stretch & ~is_background):
        gaps = np.abs(regions.values - regions.values[k])
        are_alike = gaps <= regions.spreads + regions.spreads[k] + 1e-9
        is_background[k] = is_ground((are_alike & (is_stretch | is_background))[labels])
    return is_background


def _profiles(regions: Regions, is_inner: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each interface, the field's means in four bands along it: rim, core, skirt and ground.

    The nodes on the interface count in none, as the mesh makes any edge that wide.
    """
    if not is_inner.any():
        return (np.zeros(0),) * 4
    pairs, distances = regions.nearest_pairs()
    inner = np.where(is_inner, regions.first, regions.second)
    depths = distances / regions.thickness[inner[pairs]]

    def means(start: float, end: float, if_empty: np.ndarray) -> np.ndarray:
        weights = regions.graph.volumes * ((start < depths) & (depths <= end))
        sums, sizes = (np.bincount(pairs, weights * one, len(inner)) for one in (regions.w, 1))
        return np.divide(sums, sizes, out=if_empty.copy(), where=sizes > 0)

    values = regions.values[regions.first]
    core, ground = means(_RIM, np.inf, values), means(_SKIRT, REACH, values)
    outside = np.lexsort((regions.first, regions.second))[is_inner]
    rim, skirt = means(0, _RIM, core), means(0, _SKIRT, ground)
    return rim[is_inner], core[is_inner], skirt[outside], ground[outside]
