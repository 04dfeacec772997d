"""`numpy_model`: the user's own code, with its Jacobian, as one block on the tape."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse.linalg
from firedrake import Cofunction, Function
from pyadjoint import Block, stop_annotating
from pyadjoint.block_variable import BlockVariable

from ...core.elements import is_number
from ...core.parallel import total
from ...errors import InputError
from ...internals.taped_array import TapedArray
from .statement import record


def numpy_model(model: Callable[..., tuple], *inputs: Function) -> TapedArray:
    """Tape predictions that your own code computes. Pass the result to `sum_of_squares`.

    :param model: called as `model(*inputs)` in each evaluation. It returns a real array of any
        shape, and then a Jacobian for each input: `values, d_first, d_second`. A Jacobian has a
        row for each of the flattened values and a column for each of the input's `dat.data_ro`.
        It is an array, a sparse matrix or a SciPy `LinearOperator`; for a number in "R", an array
        shaped like the values will do. In parallel, every rank returns all the values, and the
        columns of its own nodes.
    :param inputs: Functions. The model must not change them.
    """
    if not inputs or not all(isinstance(one, Function) for one in inputs):
        raise InputError("numpy_model needs the model, and then the Functions that it depends on")
    block = ModelBlock(model)
    with stop_annotating():
        predicted = TapedArray(block.evaluate(inputs), inputs[0].comm)
    record(block, inputs, predicted)
    return predicted


class ModelBlock(Block):
    """It keeps the Jacobians of its last evaluation."""

    def __init__(self, model: Callable[..., tuple]) -> None:
        super().__init__()
        self._model = model

    def __str__(self) -> str:
        return "NumPy model"

    def evaluate(self, inputs: Sequence[Function]) -> np.ndarray:
        returned = self._model(*inputs)
        if not isinstance(returned, tuple) or len(returned) != 1 + len(inputs):
            raise InputError(f"the model must return its values and {len(inputs)} Jacobian(s)")
        if np.iscomplexobj(returned[0]):
            raise InputError("the model's values must be real: list both parts of complex ones")
        values = np.array(returned[0], dtype=float)
        self._shape = values.shape
        self._jacobians = [
            _as_operator(jacobian, (values.size, field.dat.data_ro.size))
            for jacobian, field in zip(returned[1:], inputs, strict=True)
        ]
        return values

    def recompute_component(
        self, inputs: list, block_variable: BlockVariable, idx: int, prepared: None
    ) -> TapedArray:
        return TapedArray(self.evaluate(inputs), block_variable.output.comm)

    def evaluate_tlm_component(
        self,
        inputs: list,
        tlm_inputs: list,
        block_variable: BlockVariable,
        idx: int,
        prepared: None,
    ) -> np.ndarray:
        change = np.zeros(self._shape)
        for jacobian, direction in zip(self._jacobians, tlm_inputs, strict=True):
            if direction is not None:
                part = jacobian.matvec(direction.dat.data_ro.ravel()).reshape(self._shape)
                change += (
                    part if is_number(direction.function_space()) else total(direction.comm, part)
                )
        return change

    def evaluate_adj_component(
        self,
        inputs: list,
        adj_inputs: list,
        block_variable: BlockVariable,
        idx: int,
        prepared: None,
    ) -> Cofunction:
        dual = Cofunction(inputs[idx].function_space().dual())
        values = self._jacobians[idx].rmatvec(np.asarray(adj_inputs[0]).ravel())
        dual.dat.data_wo[...] = values.reshape(dual.dat.data_ro.shape)
        return dual


def _as_operator(jacobian: Any, shape: tuple[int, int]) -> scipy.sparse.linalg.LinearOperator:
    if isinstance(jacobian, np.ndarray) and shape[1] == 1 and jacobian.size == shape[0]:
        jacobian = jacobian.reshape(shape)
    if (found := getattr(jacobian, "shape", None)) != shape:
        raise InputError(f"a Jacobian of the model must have the shape {shape}, not {found}")
    return scipy.sparse.linalg.aslinearoperator(jacobian)
