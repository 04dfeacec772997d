"""Eliminates the nodes inside one rank's cells, patch within patch, by dense algebra.

What is left are the edges of the largest patches, one after another: "the edges" below.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from .cells import CellMatrices, CellProducts
from .native import Handle, Native, indices, read, written

# A patch that resonates with fixed edges amplifies rounding. Beyond this no digit is left.
_LARGEST_GROWTH = 1e8
_ROUNDED_RESIDUAL = 1e-6


class Dissection:
    """Halves the cells again and again by their `corners`, giving one half the share `balance`.

    A cell's node -1 is held at zero, and those that `stays` marks are never eliminated. A leaf has
    up to `leaf` cells, and no other patch has more than the share `largest` of all.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        cell_nodes: np.ndarray,
        corners: np.ndarray,
        stays: np.ndarray,
        leaf: int,
        largest: float = 1.0,
        balance: float = 0.5,
    ) -> None:
        if not (np.isfinite(corners).all() and 0 < balance < 1 and leaf > 0):
            raise ValueError("a dissection needs finite corners, 0 < balance < 1 and leaf > 0")
        self.native, self.cell_nodes = Native(comm), indices(cell_nodes, -1, len(stays))
        (count, width), dimension = cell_nodes.shape, corners.shape[1]
        self.node_count, self.keeps_all = len(stays), bool(stays.all())
        cells = count, width, read(self.cell_nodes, np.intc, count, width)
        places = dimension, read(corners, float, count, dimension)
        nodes = len(stays), read(stays, bool, len(stays))
        sizes = int(leaf), int(largest * count), float(balance)
        self.tree = self.native.create("new_tree", "tree", None, *cells, *places, *nodes, *sizes)
        self.edge_sizes = self._listed("edge_sizes", self.native.library.count_roots(self.tree))
        self.edge_nodes = self._listed("edge_nodes", self.edge_sizes.sum())

    def _listed(self, name: str, count: int) -> np.ndarray:
        numbers = np.empty(count, dtype=np.intc)
        self.native.call(name, self.tree, written(numbers, np.intc, count))
        return numbers


class Fronts:
    """The factors of one symmetric matrix."""

    def __init__(self, dissection: Dissection) -> None:
        self.dissection, self.native, tree = dissection, dissection.native, dissection.tree
        self._factors = self.native.create("new_factors", "factors", tree, tree)
        self._are_whole = dissection.keeps_all

    @property
    def factors(self) -> Handle:
        if not self._are_whole:
            raise ValueError("there are no factors: the elimination failed, or was not made")
        return self._factors

    @property
    def accuracy(self) -> float:
        """The residual that is allowed for large fronts' factors in single precision."""
        return _ROUNDED_RESIDUAL * self.native.library.are_rounded(self.factors)

    def eliminate(self, matrices: CellMatrices) -> np.ndarray:
        """The Schur complements on the edges: square blocks, one after another."""
        size = (self.dissection.edge_sizes.astype(int) ** 2).sum()
        complements = np.zeros(size, dtype=complex)
        parts = matrices.passed(*self.dissection.cell_nodes.shape)
        self._are_whole, result = False, written(complements, complex, size)
        self.native.call("factorise", self._factors, parts, float(_LARGEST_GROWTH), result)
        self._are_whole = True
        return complements

    def weakest_nodes(self, most: int) -> np.ndarray:
        """A sample of those in the front that amplifies rounding the most."""
        nodes = np.full(most, -1, dtype=np.intc)
        self.native.call("weakest_nodes", self.factors, most, written(nodes, np.intc, most))
        return nodes[nodes >= 0]

    def reduce(
        self, nodes: np.ndarray, loads: np.ndarray, scattering: "Scattering | None" = None
    ) -> tuple["Reduced", np.ndarray]:
        """What `Solutions` needs of the loads at `nodes`, and what they put on the edges."""
        columns, edges = loads.shape[-1], len(self.dissection.edge_nodes)
        on_edges = np.zeros((edges, columns), dtype=complex)
        given = *self.chosen(nodes), columns, read(loads, complex, len(nodes), columns)
        more: tuple = None, None, None, False
        if scattering is not None:
            solutions, change, is_transposed = scattering
            parts = change.passed(*self.dissection.cell_nodes.shape)
            more = *solutions.passed_to(self, columns), parts, bool(is_transposed)
        arguments = self.factors, *given, written(on_edges, complex, edges, columns), *more
        handle = self.native.create("reduce", "reduced", self.factors, *arguments)
        return Reduced(handle, self.dissection, columns), on_edges

    def chosen(self, nodes: np.ndarray) -> tuple:
        """As the compiled code takes them."""
        return len(nodes), read(indices(nodes, 0, self.dissection.node_count), np.intc, len(nodes))


class Reduced(NamedTuple):
    """The values inside the loaded patches, with what gives them their layout."""

    handle: Handle
    dissection: Dissection
    columns: int


@dataclass(frozen=True)
class Solutions:
    """A block of solutions, which holds until the next elimination.

    Only the patches around the loads store values. The rest follow from them when asked for.
    """

    fronts: Fronts
    reduced: Reduced
    on_edges: np.ndarray

    def at(self, nodes: np.ndarray) -> np.ndarray:
        """A row for each of these local nodes, and a column for each solution."""
        shape = len(nodes), self.reduced.columns
        values = np.zeros(shape, dtype=complex)
        self._call("read_solutions", *self.fronts.chosen(nodes), written(values, complex, *shape))
        return values

    def add_products(self, other: "Solutions", products: CellProducts) -> None:
        """For each cell, the sum over the columns of ours at its node i times the other's at j."""
        sums = products.passed(*self.fronts.dissection.cell_nodes.shape)
        theirs = other.passed_to(self.fronts, self.reduced.columns)
        self._call("add_cell_products", *theirs, sums, bool(products.real_stays_real))

    def passed_to(self, fronts: Fronts, columns: int) -> tuple:
        """As the compiled code takes them, for work on so many `columns` in these `fronts`."""
        if self.reduced.dissection is not fronts.dissection or self.reduced.columns != columns:
            raise ValueError("solutions must agree in their patches and in their number")
        edges = len(fronts.dissection.edge_nodes)
        return self.reduced.handle, read(self.on_edges, complex, edges, columns)

    def _call(self, name: str, *arguments: object) -> None:
        ours = self.passed_to(self.fronts, self.reduced.columns)
        self.fronts.native.call(name, self.fronts.factors, *ours, *arguments)


class Scattering(NamedTuple):
    """Further loads: minus the `change` times the `solutions`. Where it is zero it is free."""

    solutions: Solutions
    change: CellMatrices
    is_transposed: bool = False
