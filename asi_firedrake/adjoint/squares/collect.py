"""A Function, or a list of taped numbers, as one taped array that is whole on every rank."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.spatial
from firedrake import Cofunction, Function
from pyadjoint import AdjFloat, Block
from pyadjoint.block_variable import BlockVariable

from ...core.fields import Space, as_cofunction, positions_of, values_of
from ...core.gather import position_order
from ...core.motion import kept_until_moved
from ...core.parallel import in_bulk
from ...internals.taped_array import TapedArray

_NEIGHBOURS = 6


class WholeNodes:
    """All nodes of a space, sorted by position so that the number of ranks does not matter."""

    def __init__(self, space: Space) -> None:
        self._space = space
        pieces = in_bulk(space.comm).allgather(positions_of(space))
        first = sum(map(len, pieces[: space.comm.rank]))
        self._order = position_order(np.concatenate(pieces))
        self._own = np.argsort(self._order)[first : first + len(pieces[space.comm.rank])]
        self.points = np.concatenate(pieces)[self._order]

    def values(self, field: Function) -> np.ndarray:
        return np.concatenate(in_bulk(self._space.comm).allgather(values_of(field)))[self._order]

    def cofunction(self, values: np.ndarray) -> Cofunction:
        return as_cofunction(self._space, values[self._own])

    @cached_property
    def neighbours(self) -> np.ndarray:
        """Of each node, the nearest first. None has any if the nodes have no positions."""
        count = min(_NEIGHBOURS, len(self.points) - 1) if np.ptp(self.points, axis=0).any() else 0
        if count == 0:
            return np.empty((len(self.points), 0), dtype=int)
        tree = scipy.spatial.KDTree(self.points, balanced_tree=False)
        return tree.query(self.points, k=list(range(2, count + 2)))[1]


def whole_nodes(space: Space) -> WholeNodes:
    """It is made once, and lives as long as the mesh."""
    made = kept_until_moved(space.mesh(), "whole_nodes")
    if space.ufl_element() not in made:
        made[space.ufl_element()] = WholeNodes(space)
    return made[space.ufl_element()]


class CollectBlock(Block):
    """It is linear. With `nodes` its one part is a Function; without, its parts are numbers."""

    def __init__(self, shape: tuple[int, ...], nodes: WholeNodes | None) -> None:
        super().__init__()
        self._shape, self._nodes = shape, nodes

    def __str__(self) -> str:
        return "collect"

    def collected(self, parts: Sequence) -> np.ndarray:
        if self._nodes is not None:
            return self._nodes.values(parts[0])
        return np.reshape([0.0 if part is None else float(part) for part in parts], self._shape)

    def recompute_component(
        self, inputs: list, block_variable: BlockVariable, idx: int, prepared: None
    ) -> TapedArray:
        return TapedArray(self.collected(inputs), block_variable.output.comm)

    def evaluate_tlm_component(
        self,
        inputs: list,
        tlm_inputs: list,
        block_variable: BlockVariable,
        idx: int,
        prepared: None,
    ) -> np.ndarray:
        return self.collected(tlm_inputs)

    def evaluate_adj_component(
        self,
        inputs: list,
        adj_inputs: list,
        block_variable: BlockVariable,
        idx: int,
        prepared: None,
    ) -> Cofunction | AdjFloat:
        whole = np.asarray(adj_inputs[0])
        return AdjFloat(whole.flat[idx]) if self._nodes is None else self._nodes.cofunction(whole)

    def evaluate_hessian_component(
        self,
        inputs: list,
        hessian_inputs: list,
        adj_inputs: list,
        block_variable: BlockVariable,
        idx: int,
        relevant_dependencies: list,
        prepared: None,
    ) -> Cofunction | AdjFloat:
        return self.evaluate_adj_component(inputs, hessian_inputs, block_variable, idx, None)
