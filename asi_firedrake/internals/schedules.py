"""Right gradients from a tape with a checkpoint schedule.

pyadjoint 2026.10 drops a step's inputs between recomputing that step and taking its adjoint,
unless the next step needs them too. The adjoint then reads the values that were first taped.
It also clears each adjoint value once its step is done, so no term's factor can be read afterwards.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from checkpoint_schedules import NoneCheckpointSchedule
from pyadjoint import Block, Tape
from pyadjoint.block_variable import BlockVariable

from .blocks import patched
from .taped_array import TapedArray


def has_schedule(tape: Tape | None) -> bool:
    return tape is not None and bool(tape._checkpoint_manager)


def forbids_adjoint(tape: Tape | None) -> bool:
    manager = None if tape is None else tape._checkpoint_manager
    return manager is not None and isinstance(manager._schedule, NoneCheckpointSchedule)


class LastStep:
    """The values on the tape in the time step that was recomputed last."""

    def __init__(self, tape: Tape | None) -> None:
        self._tape, self._number = tape, -1
        self._values: dict[BlockVariable, object] = {}
        self._factors: dict[BlockVariable, float] = {}
        self._arrays: dict[BlockVariable, TapedArray] = {}

    @contextmanager
    def kept(self) -> Iterator[None]:
        """While the tape runs, hand each block's adjoint the values that it was recomputed with.

        Afterwards, numbers have their adjoint values and arrays their values, as with no schedule.
        """
        steps = self._tape.timesteps if self._tape is not None and has_schedule(self._tape) else []
        self._factors, self._arrays = {}, {}
        with patched({one: self._watched(one, k) for k, step in enumerate(steps) for one in step}):
            yield
        for variable, factor in self._factors.items():
            variable.adj_value = factor
        for variable, array in self._arrays.items():
            variable.checkpoint = array

    def _watched(self, block: Block, number: int) -> dict[str, Callable]:
        recompute, evaluate_adj = block.recompute, block.evaluate_adj
        variables = [*block.get_dependencies(), *block.get_outputs()]

        def recompute_and_keep(markings: bool = False) -> None:
            recompute(markings=markings)
            if number != self._number:
                self._number, self._values = number, {}
            self._values |= {variable: variable.checkpoint for variable in variables}

        def adjoint_at_kept_values(markings: bool = False) -> None:
            dropped = [one for one in variables if one.checkpoint is None]
            for variable in dropped if number == self._number else ():
                variable.checkpoint = self._values.get(variable)
            evaluate_adj(markings=markings)
            for output in block.get_outputs():
                if isinstance(output.adj_value, float):
                    self._factors[output] = output.adj_value
            for variable in variables:
                if isinstance(variable.checkpoint, TapedArray):
                    self._arrays[variable] = variable.checkpoint
            for variable in dropped:
                variable.checkpoint = None

        return {"recompute": recompute_and_keep, "evaluate_adj": adjoint_at_kept_values}
