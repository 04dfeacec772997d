"""What a tape gave when it was recorded, and at which point, as far as that can still be told.

The functional's own number never changes. But pyadjoint keeps only the last point that it was
given, so the first is lost once the user has run the tape.
"""

import math
from weakref import WeakKeyDictionary

from firedrake import Function
from pyadjoint import Block, ReducedFunctional
from pyadjoint.block_variable import BlockVariable
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..internals.blocks import copy_of
from ..internals.schedules import has_schedule
from .ensembles import own_part

_STACK = ("pyadjoint.", "firedrake.", "asi_firedrake.")
# So that a run of ours does not lose it for the next.
_FIRST_POINTS: WeakKeyDictionary[ReducedFunctional, list[Function]] = WeakKeyDictionary()


def remember_first_point(functional: AbstractReducedFunctional) -> None:
    own = own_part(functional)
    if not isinstance(own, ReducedFunctional) or own in _FIRST_POINTS:
        return
    # A schedule drops the value of a replay, so only the count tells of one.
    was_run = own.functional.block_variable.saved_output is not own.functional or (
        has_schedule(own.tape) and own.tape.recompute_count > 0
    )
    if not was_run and _updated_inputs(own).isdisjoint(c.block_variable for c in own.controls):
        _FIRST_POINTS[own] = [copy_of(control.tape_value()) for control in own.controls]


class Recording:
    """Of this member's tape. Make it before that is run.

    `points` are those at which it may have been recorded. If it `is_certain`, one of them was.
    """

    def __init__(self, functional: AbstractReducedFunctional) -> None:
        remember_first_point(functional)
        self._own = own = own_part(functional)
        self.value = float(own.functional)
        # A block of the user's own may have put a zero in the place of its first value.
        makers = [
            one for one in blocks_behind(own) if own.functional.block_variable in one.get_outputs()
        ]
        if self.value == 0 and not any(type(one).__module__.startswith(_STACK) for one in makers):
            self.value = math.nan
        last = [copy_of(control.tape_value()) for control in own.controls]
        # A Function that an older tape holds is not stored again, though it may have changed.
        self.points = [_FIRST_POINTS.get(own, last), [copy_of(c.control) for c in own.controls]]
        others = _updated_inputs(own) - {control.block_variable for control in own.controls}
        self.is_certain = own in _FIRST_POINTS and not others

    def replayed(self) -> float:
        """What the last run gave in place of `value`."""
        return float(self._own.functional.block_variable.saved_output)


def blocks_behind(functional: ReducedFunctional) -> list[Block]:
    """Those that it depends on. The tape may hold other functionals too."""
    with functional.tape.marked_functional_dependencies(functional.functional):
        return [
            block
            for block in functional.tape.get_blocks()
            if any(output.is_functional_dependency for output in block.get_outputs())
        ]


def inputs_of(blocks: list[Block]) -> list[BlockVariable]:
    """What they read, but none of them makes."""
    made = {output for block in blocks for output in block.get_outputs()}
    read = (one for block in blocks for one in block.get_dependencies())
    return [one for one in dict.fromkeys(read) if one not in made]


def _updated_inputs(functional: ReducedFunctional) -> set[BlockVariable]:
    """Those that were given another value through a Control, perhaps one of another tape."""
    blocks = blocks_behind(functional)
    inputs = {*inputs_of(blocks), *(control.block_variable for control in functional.controls)}
    updated = {one for one in inputs if _is_copy_of_another(one)}
    # A schedule stores its inputs again and again.
    for block in () if has_schedule(functional.tape) else blocks:
        for one in inputs.intersection(block.get_dependencies()):
            if any(_is_stored_after(one, output) for output in block.get_outputs()):
                updated.add(one)
    return updated


def _is_copy_of_another(variable: BlockVariable) -> bool:
    stored, original = variable.checkpoint, variable.output
    if isinstance(original, Function) and isinstance(stored, Function):
        return stored.name() != original.name()
    return isinstance(stored, float) and stored != original


def _is_stored_after(variable: BlockVariable, other: BlockVariable) -> bool:
    """Functions are numbered as they are made."""
    late, early = variable.checkpoint, other.checkpoint
    return (
        isinstance(late, Function) and isinstance(early, Function) and late.count() > early.count()
    )
