"""The insides of the blocks on a pyadjoint tape."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import ufl
from firedrake import DirichletBC, Function
from firedrake.adjoint import EnsembleReducedFunctional
from firedrake.adjoint_utils.blocks import NonlinearVariationalSolveBlock
from pyadjoint import Block, ReducedFunctional, Tape
from pyadjoint.block_variable import BlockVariable
from pyadjoint.enlisting import Enlist


@contextmanager
def patched(methods: Mapping[Block, Mapping[str, Callable]]) -> Iterator[None]:
    """Meanwhile, the tape calls these functions in place of the blocks' methods of those names."""
    for block, replacements in methods.items():
        vars(block).update(replacements)
    try:
        yield
    finally:
        for block, replacements in methods.items():
            for name in replacements:
                delattr(block, name)


def residual_of(solve: Block) -> tuple[ufl.Form, list[DirichletBC]]:
    """A taped solve's residual at the tape's values, and its boundary conditions, set to zero."""
    return solve._create_F_form(), solve._homogenize_bcs()


def expire_jacobians(tape: Tape) -> None:
    """Have solvers with a constant Jacobian assemble it again in the next replay.

    Firedrake does so only if a solver has seen every replay since the tape was new.
    """
    for block in tape.get_blocks():
        if isinstance(block, NonlinearVariationalSolveBlock):
            block._ad_solvers["recompute_count"] = tape.recompute_count


def checkpoint_of(function: Function) -> object:
    return function._ad_create_checkpoint()


def copy_of(taped: Function) -> Function:
    return taped._ad_copy()


def own_derivatives(functional: EnsembleReducedFunctional) -> Enlist:
    """This member's parts. Firedrake would add them by node number, though partitions differ."""
    functional.scatter_control = False
    try:
        return Enlist(functional.derivative())
    finally:
        functional.scatter_control = True


def functional_asking_for_hessian() -> ReducedFunctional | None:
    """pyadjoint does not tell a block which functional is running it."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "hessian":
            caller = frame.f_locals.get("self")
            if isinstance(caller, ReducedFunctional):
                return caller
        frame = frame.f_back
    return None


class LastValueVariable(BlockVariable):
    """A checkpoint schedule drops a value in the last step. pyadjoint would then fall back on
    the one first taped, and give a wrong gradient; this falls back on the `last` one."""

    def __init__(self, output: Function, last: Callable[[], Function | None]) -> None:
        super().__init__(output)
        self._last = last

    @property
    def saved_output(self) -> Function:
        if self.checkpoint is None and (last := self._last()) is not None:
            return last
        return super().saved_output
