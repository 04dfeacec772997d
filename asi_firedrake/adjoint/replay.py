"""Runs of a functional's tape, forward and backward, whichever tape is the working one."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from pyadjoint import OverloadedType, set_working_tape
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..internals.blocks import expire_jacobians
from ..internals.schedules import LastStep
from .ensembles import of_each_member, own_part, tape_of


class Replay:
    def __init__(self, functional: AbstractReducedFunctional) -> None:
        self._functional, self._tape = functional, tape_of(functional)
        self._last_step = LastStep(self._tape)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Firedrake's solvers and its checkpoints on disk look at the working tape."""
        working = nullcontext() if self._tape is None else set_working_tape(self._tape)
        with working, self._last_step.kept():
            yield

    def value_at(self, point: Sequence[OverloadedType]) -> float:
        if self._tape is not None:
            expire_jacobians(self._tape)
        with self.running():
            return float(self._functional(self._functional.controls.delist(list(point))))

    def slope_along(self, changes: Sequence[OverloadedType]) -> float:
        """By a tangent run, after a derivative at the same point."""
        own = own_part(self._functional)
        slope = float(own.tlm(own.controls.delist(list(changes))))
        # pyadjoint's tangent leaves out `scale`, with which the adjoint began.
        factor = 1.0 if self._tape is None else float(own.functional.block_variable.adj_value)
        return sum(of_each_member(self._functional, factor * slope))


def differentiated_controls(functional: AbstractReducedFunctional) -> list[int]:
    """Their places in the list of controls."""
    places = range(len(functional.controls))
    chosen = getattr(own_part(functional), "derivative_components", None) or places
    return [place for place in places if place in chosen]
