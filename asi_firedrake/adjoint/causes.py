"""Why a tape may not be what it seems: the usual mistakes, and those that this one has room for."""

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, Function
from firedrake.adjoint_utils.blocks import NonlinearVariationalSolveBlock
from pyadjoint import Block, ReducedFunctional
from pyadjoint.reduced_functional import AbstractReducedFunctional
from ufl.algorithms.analysis import extract_type

from .ensembles import own_part
from .inexactness import inexactness
from .recording import blocks_behind, inputs_of
from .squares.model import ModelBlock

_UNTAPED = (
    "a Function was changed through .dat or with annotation paused, which is not taped "
    "(use assign, or a Function for each step)"
)
_CONSTANT = (
    "a Constant in a form was assigned in a loop or after taping, and the replay sees only its "
    'last value (use a Function in "R")'
)
_BOUNDARY = (
    "a boundary value changes under a solver object, whose replay ignores that "
    "(call solve(F == 0, ...) instead)"
)
_MODEL_STATE = "a numpy_model reads something that has changed since (make that one of its inputs)"
_JACOBIAN = "the Jacobian of a numpy_model is not that of its values"
_UNCONVERGED = "an iterative solve is far from converged (tighten its tolerance)"
_ADJOINT = "a block's adjoint is wrong, or a callback alters the derivative"
# In the order in which they are named.
OF_REPLAY = _UNTAPED, _CONSTANT, _BOUNDARY, _MODEL_STATE, _UNCONVERGED
OF_DERIVATIVE = _BOUNDARY, _JACOBIAN, _UNCONVERGED


def suspected(functional: AbstractReducedFunctional) -> set[str]:
    """The causes that this rank sees room for."""
    own = own_part(functional)
    if not isinstance(own, ReducedFunctional):
        return set()
    blocks = blocks_behind(own)
    has_model = any(isinstance(block, ModelBlock) for block in blocks)
    signs = {
        _UNTAPED: _has_changed_input(own, blocks),
        _CONSTANT: any(map(_reads_constant, blocks)),
        _BOUNDARY: _has_variable_boundary_value(blocks),
        _MODEL_STATE: has_model,
        _JACOBIAN: has_model,
        _UNCONVERGED: inexactness(functional) > 0,
    }
    return {cause for cause, is_shown in signs.items() if is_shown}


def in_words(causes: tuple[str, ...], suspects: set[str]) -> str:
    fallback = (_ADJOINT,) if causes is OF_DERIVATIVE else (_UNTAPED, _CONSTANT)
    return "; or ".join([cause for cause in causes if cause in suspects] or fallback)


def _has_changed_input(functional: ReducedFunctional, blocks: list[Block]) -> bool:
    controls = {control.block_variable for control in functional.controls}
    return any(
        isinstance(one.output, Function)
        and isinstance(one.checkpoint, Function)
        and one.output.block_variable is one
        and not all(map(np.array_equal, _arrays(one.output), _arrays(one.checkpoint)))
        for one in inputs_of(blocks)
        if one not in controls
    )


def _arrays(field: Function) -> list[np.ndarray]:
    return [part.dat.data_ro for part in field.subfunctions]


def _reads_constant(block: Block) -> bool:
    held = [getattr(block, name, None) for name in ("lhs", "rhs", "form")]
    return any(extract_type(one, Constant) for one in held if isinstance(one, ufl.BaseForm))


def _has_variable_boundary_value(blocks: list[Block]) -> bool:
    """Whether a solver object has a boundary condition whose value can change."""
    computed = {
        output
        for block in blocks
        if any(isinstance(one.output, Function | Constant) for one in block.get_dependencies())
        for output in block.get_outputs()
        if isinstance(output.output, DirichletBC)
    }
    solves = (block for block in blocks if isinstance(block, NonlinearVariationalSolveBlock))
    return any(computed.intersection(block.get_dependencies()) for block in solves)
