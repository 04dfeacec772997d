"""The complex system of one frequency: each rank eliminates what it can, and all solve the rest."""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...core import ledger
from ...core.elimination.cells import CellMatrices, CellProducts
from ...core.elimination.fronts import Dissection, Fronts, Scattering, Solutions
from ...core.failures import failing_together
from ...core.linalg import largest_residual
from ...core.options import Options, has_options
from ...core.parallel import anywhere
from ...errors import SolverError
from ..discretisation.forms import Discretisation
from .residual import sampled_residual
from .skeleton import DenseSkeleton, SparseSkeleton

# With more ranks, the edges between them make a sparse system.
_MOST_RANKS_FOR_DENSE = 4
# If a patch is at resonance, other patches are tried. The last resort is to have none.
_BALANCES = (0.5, 0.42, 0.35)
# A leaf is treated as dense, so it has fewer cells where each has many nodes.
_CELL_NODES_IN_A_LEAF = 80


def is_all_dense(ranks: int, options: Options | None, prefix: str) -> bool:
    """Whether a symmetric system does without PETSc. Options for PETSc ask for it."""
    return ranks <= _MOST_RANKS_FOR_DENSE and not has_options(options, prefix)


@dataclass(frozen=True)
class Waves(Solutions):
    """One for each source of a block. This rank has `owned` nodes."""

    owned: int

    def at(self, nodes: np.ndarray) -> np.ndarray:
        with ledger.phase("solves"):
            return super().at(nodes)

    def everywhere(self) -> np.ndarray:
        return self.at(np.arange(self.owned))

    def add_products(self, other: Solutions, products: CellProducts) -> None:
        with ledger.phase("dense products"):
            super().add_products(other, products)


class WaveSystem:
    """Factors of A for one frequency."""

    def __init__(self, discretisation: Discretisation, options: Options | None, prefix: str):
        self._discretisation, self._options, self._prefix = discretisation, options, prefix
        self._skeleton: DenseSkeleton | SparseSkeleton | None = None
        self._balances, self._is_symmetric = deque(_BALANCES), True
        self._is_cautious = self._had_patches = False

    @property
    def has_factors(self) -> bool:
        return self._skeleton is not None

    def factorise(self, matrices: CellMatrices) -> None:
        waves = self._discretisation
        # A user's form may be symmetric at a uniform start and nowhere else.
        is_doubtful = waves.equation.form and self._is_symmetric
        if is_doubtful and anywhere(waves.comm, not matrices.are_symmetric()):
            self.destroy()
            self._is_symmetric = False
        # A resonance passes as the medium changes, and the last resort is slow.
        if self._is_cautious and self._had_patches:
            self.destroy()
            self._is_cautious = False
        for _ in () if self._is_cautious else _BALANCES:
            with suppress(SolverError):
                return self._factorise(matrices)
            self.destroy()
            self._balances.rotate(-1)
            self._had_patches = self._eliminates
            if not self._eliminates:
                break
        self._is_cautious = True
        return self._factorise(matrices)

    def solve(
        self,
        nodes: np.ndarray,
        loads: np.ndarray,
        transposed: bool = False,
        scattering: Scattering | None = None,
    ) -> Waves:
        """One wave for each column of `loads`, which holds the values at `nodes`."""
        assert self._skeleton is not None
        with ledger.phase("solves"):
            reduced, on_edges = self._fronts.reduce(nodes, loads, scattering)
            on_edges = self._skeleton.solve(on_edges, transposed)
        ledger.count("solves", loads.shape[1])
        return Waves(self._fronts, reduced, on_edges, self._discretisation.cells.owned)

    def destroy(self) -> None:
        if self._skeleton is not None:
            self._skeleton.destroy()
            del self._fronts
        self._skeleton = None

    def _factorise(self, matrices: CellMatrices) -> None:
        with ledger.phase("wave meshes"):
            skeleton = self._skeleton = self._skeleton or self._prepare()
        with ledger.phase("factorisations"):
            if isinstance(skeleton, SparseSkeleton) and not self._eliminates:
                skeleton.factorise_cells(matrices)
            else:
                with failing_together(self._discretisation.comm, "the elimination"):
                    complements = self._fronts.eliminate(matrices)
                skeleton.factorise(complements)
                self._check(skeleton, matrices)
        ledger.count("factorisations")

    def _check(self, skeleton: DenseSkeleton | SparseSkeleton, matrices: CellMatrices) -> None:
        waves = self._discretisation
        residual = sampled_residual(waves.cells, matrices, self._fronts, skeleton)
        rounding = max(waves.comm.allgather(self._fronts.accuracy))
        if not residual <= max(largest_residual(waves.space.dim()), skeleton.accuracy, rounding):
            raise SolverError(f"the elimination leaves a residual of {residual:.1g}")

    def _prepare(self) -> DenseSkeleton | SparseSkeleton:
        waves = self._discretisation
        cells = waves.cells
        leaf = max(_CELL_NODES_IN_A_LEAF // cells.width, 1)
        if self._is_cautious or not self._is_symmetric:
            largest = 0.0
        elif is_all_dense(waves.comm.size, self._options, self._prefix):
            largest = 1.0
        else:
            # In 3-D the edges' dense blocks would take more memory in PETSc than they save.
            is_solid = waves.space.mesh().topological_dimension == 3
            is_one_leaf = waves.comm.allreduce(len(cells.nodes)) <= leaf
            largest = 0.0 if is_solid or is_one_leaf else 0.3
        self._eliminates = largest > 0
        nodes = np.where(waves.fixed[cells.nodes], -1, cells.nodes)
        stays = cells.shared() | (not self._eliminates)
        dissection = Dissection(
            waves.comm, nodes, cells.corners, stays, leaf, largest, self._balances[0]
        )
        self._fronts = Fronts(dissection)
        if largest == 1:
            return DenseSkeleton(cells, dissection)
        return SparseSkeleton(
            cells, dissection, self._is_symmetric, self._is_cautious, self._options, self._prefix
        )
