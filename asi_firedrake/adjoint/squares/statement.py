"""`sum_of_squares`: checks what the user states, and tapes it."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from firedrake import Function
from mpi4py import MPI
from numpy.typing import ArrayLike
from pyadjoint import AdjFloat, Block, OverloadedType, annotate_tape, get_working_tape

from ...errors import InputError
from ...internals.taped_array import TapedArray
from .block import Data, SumOfSquaresBlock
from .collect import CollectBlock, WholeNodes, whole_nodes

Predicted: TypeAlias = Function | AdjFloat | Sequence | TapedArray
Beside: TypeAlias = Function | ArrayLike
_MOST_GROUPS = 10**7


def sum_of_squares(
    predicted: Predicted,
    observed: Beside = 0.0,
    *,
    weights: Beside = 1.0,
    groups: Beside | None = None,
    spikes: bool = True,
) -> AdjFloat:
    """Half the sum of weights (predicted - observed)², taped so that `invert` sees the residual.

    Add up several calls, such as one for each time step or experiment.

    :param predicted: a Function, whose nodal values are taken; a list of taped numbers, which may
        be nested; or the array that `numpy_model` returns. Without `observed` it is the residual.
    :param observed: beside a Function, a number or a Function in the same space. Otherwise anything
        that broadcasts to the shape of `predicted`. It may be NaN where the weight is zero.
    :param weights: likewise. The best are the inverse variances of the noise, up to one factor.
    :param groups: likewise, whole numbers from zero. Values with the same number, in any call, may
        share their error, such as those of one source. By default all errors are independent.
    :param spikes: let `invert` set aside single wild values.
    """
    array, nodes = _as_array(predicted)
    values = np.asarray(array, dtype=float)
    if values.size == 0:
        raise InputError("predicted holds no value")
    given = {"observed": observed, "weights": weights, "groups": 0 if groups is None else groups}
    observed, weights, labels = (
        _beside(name, one, predicted, values.shape, nodes) for name, one in given.items()
    )
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError("the weights must be finite and not negative")
    if not np.isfinite(observed[weights > 0]).all():
        raise InputError("observed holds NaN or infinity: give those values a weight of zero")
    if not ((labels >= 0) & (labels < _MOST_GROUPS) & (labels == np.round(labels))).all():
        raise InputError(f"groups must be whole numbers from 0 to {_MOST_GROUPS - 1:,}")
    comm = getattr(array, "comm", MPI.COMM_SELF)
    groups = None if groups is None else labels.astype(int)
    block = SumOfSquaresBlock(Data(observed, np.sqrt(weights), groups, nodes, spikes, comm), values)
    value = AdjFloat(block.value())
    record(block, [array], value)
    return value


def record(block: Block, inputs: Sequence[OverloadedType], output: OverloadedType) -> None:
    if annotate_tape():
        for one in inputs:
            block.add_dependency(one)
        get_working_tape().add_block(block)
        block.add_output(output.create_block_variable())


def _as_array(predicted: Predicted) -> tuple[OverloadedType, WholeNodes | None]:
    if isinstance(predicted, Function):
        if len(predicted.subfunctions) > 1:
            raise InputError("predicted is a mixed Function: state each subfunction on its own")
        nodes, parts, comm = whole_nodes(predicted.function_space()), [predicted], predicted.comm
        shape: tuple[int, ...] = ()
    elif isinstance(predicted, TapedArray | np.ndarray) and isinstance(predicted, OverloadedType):
        if getattr(predicted, "is_derived", False) and annotate_tape():
            raise InputError(
                "arithmetic on the array from numpy_model is not taped: "
                "pass the data as observed, or do it inside the model"
            )
        return predicted, None
    else:
        is_list = isinstance(predicted, list | tuple) and predicted
        if is_list and any(isinstance(part, Function) for part in predicted):
            raise InputError("predicted lists Functions: add up one sum_of_squares for each")
        table = np.array(predicted if is_list or isinstance(predicted, float) else None, object)
        nodes, parts, shape, comm = None, list(table.flat), table.shape, _comm_of_numbers()
        if not all(isinstance(part, AdjFloat if annotate_tape() else float) for part in parts):
            raise InputError(
                "predicted must be a Function, a list of taped numbers, or the array that "
                f"numpy_model returns, not this {type(predicted).__name__}"
            )
    block = CollectBlock(shape, nodes)
    array = TapedArray(block.collected(parts), comm)
    record(block, parts, array)
    return array, nodes


def _comm_of_numbers() -> MPI.Comm:
    """A number does not know its ranks, but the Function or mesh that it was computed from does."""
    blocks = get_working_tape().get_blocks() if annotate_tape() else []
    inputs = (one.output for block in reversed(blocks) for one in block.get_dependencies())
    return next((one.comm for one in inputs if hasattr(one, "comm")), MPI.COMM_SELF)


def _beside(
    name: str, given: Beside, predicted: Predicted, shape: tuple[int, ...], nodes: WholeNodes | None
) -> np.ndarray:
    if nodes is not None and not np.isscalar(given):
        space = predicted.function_space()  # type: ignore[union-attr]
        if not isinstance(given, Function) or given.function_space() != space:
            raise InputError(f"{name} must be a number, or a Function in the space of predicted")
        given = nodes.values(given)
    try:
        return np.broadcast_to(np.array(given).astype(float, casting="same_kind"), shape)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be real numbers that fit the shape {shape}") from None
