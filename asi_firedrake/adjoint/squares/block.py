"""The block that turns predictions into half a weighted sum of squares."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from pyadjoint import AdjFloat, Block
from pyadjoint.block_variable import BlockVariable

from .collect import WholeNodes

# Independent errors pull at every scale, so their strongest pull lies further above the typical
# one than that of errors which a group shares.
_GAIN = 1.5


@dataclass(frozen=True)
class Data:
    """Arrays of one shape, whole on every rank. With `nodes`, the first axis runs over them."""

    observed: np.ndarray
    root_weights: np.ndarray
    groups: np.ndarray | None
    nodes: WholeNodes | None
    may_have_spikes: bool
    comm: MPI.Comm


class SumOfSquaresBlock(Block):
    """`residual` is weighted, and is that of the last evaluation. Only what is `kept` counts."""

    def __init__(self, data: Data, predicted: np.ndarray) -> None:
        super().__init__()
        self.data, self.gain = data, _GAIN if data.groups is None else 1.0
        self.kept = np.ones(predicted.shape, dtype=bool)
        self.residual = self.first_residual = self._residual(predicted)
        self._change = np.zeros(predicted.shape)

    def __str__(self) -> str:
        return "sum of squares"

    def value(self) -> float:
        return 0.5 * float(np.sum((self.kept * self.residual) ** 2))

    def scrambled(self, cotangent: np.ndarray, random: np.random.Generator) -> np.ndarray:
        if (groups := self.data.groups) is None:
            return np.where(random.random(cotangent.shape) < 0.5, -1.0, 1.0) * cotangent
        # From the start of the stream, so that a group gets the same sign in every block.
        seed: Any = random.bit_generator.seed_seq
        draws = np.random.default_rng(seed).random(groups.max() + 1)
        return np.where(draws < 0.5, -1.0, 1.0)[groups] * cotangent

    def residual_change(self) -> np.ndarray:
        return np.array_split(self._change.ravel(), self.data.comm.size)[self.data.comm.rank]

    def recompute_component(
        self, inputs: list, block_variable: BlockVariable, idx: int, prepared: None
    ) -> AdjFloat:
        self.residual = self._residual(np.asarray(inputs[0]))
        return AdjFloat(self.value())

    def evaluate_tlm_component(
        self,
        inputs: list,
        tlm_inputs: list,
        block_variable: BlockVariable,
        idx: int,
        prepared: None,
    ) -> AdjFloat:
        self._change = self._weighted(np.asarray(tlm_inputs[0])) * self.kept
        return AdjFloat(np.sum(self.residual * self._change))

    def evaluate_adj_component(
        self,
        inputs: list,
        adj_inputs: list,
        block_variable: BlockVariable,
        idx: int,
        prepared: None,
    ) -> np.ndarray:
        return float(adj_inputs[0]) * self._weighted(self.kept * self.residual)

    def evaluate_hessian_component(
        self,
        inputs: list,
        hessian_inputs: list,
        adj_inputs: list,
        block_variable: BlockVariable,
        idx: int,
        relevant_dependencies: list,
        prepared: None,
    ) -> np.ndarray:
        first_order = float(hessian_inputs[0]) * self.kept * self.residual
        return self._weighted(first_order + float(adj_inputs[0]) * self._change)

    def _residual(self, predicted: np.ndarray) -> np.ndarray:
        return self._weighted(predicted - self.data.observed)

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        """What has no weight may be NaN."""
        return np.where(self.data.root_weights > 0, values, 0.0) * self.data.root_weights
