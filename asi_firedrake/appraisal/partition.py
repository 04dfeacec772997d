"""One field's regions, on every rank, and the changes of the field that they stand for."""

import warnings
from collections.abc import Callable
from typing import cast

import numpy as np

from ..core.gather import node_order
from ..core.members import Members
from ..core.parallel import in_bulk, on_root
from ..inversion.unknown import Unknown
from .graph import Graph
from .regions import Regions
from .table import REACH, Table, inner_sides, table_of
from .watershed import cut_into_regions, strongest

# Each region costs several vectors, so a large mesh lowers their limit towards the first number.
_MOST_REGIONS, _MOST_ENTRIES = (24, 500), 40_000_000
# The blur that tells a jump from a slope, in thicknesses of a piece.
_BLUR = 0.25


class Partition:
    """`memberships` has a row for each region. The graph work is done on rank 0."""

    def __init__(self, unknown: Unknown, members: Members | None) -> None:
        self.unknown, self._order, self._members = unknown, node_order(unknown.space), members
        self.w = unknown.w
        self.slope = unknown.smoother.slope(self.w)
        w, slope, known = map(self._order.gather, (self.w, self.slope, 1.0 * unknown.known))
        graph, self._known = cast(Graph, Graph.gathered(unknown.operator)), known > 0
        self._regions: Regions
        most = int(np.clip(_MOST_ENTRIES // unknown.space.dim(), *_MOST_REGIONS))

        def cut() -> int:
            self._regions = cut_into_regions(graph, w, slope)
            return self._regions.count

        if (count := on_root(unknown.comm, cut)) > most:
            warnings.warn(
                f"the medium has {count} regions, and only the {most} strongest are appraised: "
                "pieces may be missing from the list",
                stacklevel=1,
            )
        self._adopt(lambda: strongest(self._regions, most))

    def join(self, groups: np.ndarray) -> None:
        """`groups` gives each region's new number."""
        self._adopt(lambda: self._regions.relabelled(groups[self._regions.labels]))

    def plateaus(self) -> np.ndarray:
        return self._scattered(lambda: self._regions.plateaus())

    def follow(self, w: np.ndarray) -> None:
        """Let the memberships be those of a refitted field."""
        whole = self._order.gather(w)
        self.memberships = self._scattered(lambda: self._regions.of_field(whole).memberships())

    def interface_changes(self, pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each piece, moving its interface out by a unit length, and blurring it."""
        owners, distances, signs = self._scattered(
            lambda: _nearest_interfaces(self._regions, self.table)
        )
        near = [(owners == k) * (distances < REACH * self.table.thickness[k]) for k in pieces]
        smoother, blurred, blurs = self.unknown.smoother, {}, []
        for piece, mask in zip(pieces, near, strict=True):
            # In steps of a half octave, since each length costs a factorisation.
            length = 2 ** (np.round(2 * np.log2(_BLUR * self.table.thickness[piece])) / 2)
            if length not in blurred:
                blurred[length] = smoother.average(smoother.average(self.w, length), length)
            blurs.append(mask * (blurred[length] - self.w))
        shape = len(pieces), len(self.w)
        return np.reshape(near, shape) * signs * self.slope, np.reshape(blurs, shape)

    def _adopt(self, regions: Callable[[], Regions]) -> None:
        def tabulate() -> Table:
            self._regions = regions()
            if self._members is not None:
                # Rounding must not give the members of an ensemble different pieces.
                labels = in_bulk(self._members.comm).bcast(self._regions.labels)
                self._regions = self._regions.relabelled(labels)
            return table_of(self._regions, self._known)

        self.table = on_root(self.unknown.comm, tabulate)
        self.memberships = self._scattered(lambda: self._regions.memberships())

    def _scattered(self, compute: Callable[[], np.ndarray]) -> np.ndarray:
        rows: list[np.ndarray] = []
        on_root(self.unknown.comm, lambda: rows.extend(compute()))
        count = self.unknown.comm.bcast(len(rows))
        return np.array([self._order.scatter(rows[k] if rows else None) for k in range(count)])


class NumberPartition(Partition):
    """A number in "R" is one region, of the background."""

    def __init__(self, unknown: Unknown, members: Members | None) -> None:
        self.unknown, self.w = unknown, unknown.w
        self.memberships, zero, none = np.ones((1, len(self.w))), np.zeros(1), np.zeros(0, int)
        value = np.array([unknown.operator.mean(self.w)])
        self.table = Table(value, zero, zero, zero, zero, np.ones(1, bool), *[none] * 6)

    def join(self, groups: np.ndarray) -> None:
        pass

    def plateaus(self) -> np.ndarray:
        return self.memberships

    def follow(self, w: np.ndarray) -> None:
        pass


def _nearest_interfaces(regions: Regions, table: Table) -> np.ndarray:
    """For each node: the piece whose interface is nearest, how far, and the sign of its jump."""
    pairs, distances = regions.nearest_pairs()
    is_inner = inner_sides(regions, table.is_background)
    owners = np.where(is_inner, regions.first, regions.second)
    signs = np.sign(regions.across(regions.rises)) * np.where(is_inner, 1, -1)
    return np.array([owners[pairs], distances, signs[pairs]])
