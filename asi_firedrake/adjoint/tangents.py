"""The Gauss-Newton matrix of a taped sum of squares, in a few directions."""

import math
from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np
from firedrake import Function
from pyadjoint import Block, ReducedFunctional
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..internals.schedules import has_schedule


@runtime_checkable
class SquaresBlock(Protocol):
    """A block whose output is r . r / 2, for a real residual r."""

    def residual_change(self) -> np.ndarray:
        """This rank's share of the change of r, after a tangent run of the tape."""


class Tangents:
    """Of a functional whose value and derivative were last taken at the same point.

    With rows from `along`, the Gauss-Newton matrix is the sum over the ranks of rows @ rows.T.
    """

    def __init__(self, functional: AbstractReducedFunctional) -> None:
        self._functional = functional
        is_plain = isinstance(functional, ReducedFunctional) and not has_schedule(functional.tape)
        self._factors: dict[Block, float] = {
            block: float(factor)
            for block in (functional.tape.get_blocks() if is_plain else [])
            if (factor := block.get_outputs()[0].adj_value) is not None
            and isinstance(block, SquaresBlock)
        }

    def are_whole(self) -> bool:
        """Whether the sums of squares that the tape shows are all of the functional."""
        if not self._factors or min(self._factors.values()) < 0:
            return False
        shown = sum(f * block.get_outputs()[0].saved_output for block, f in self._factors.items())
        value = self._functional.functional.block_variable.saved_output
        return math.isclose(shown, self._functional.scale * value, rel_tol=1e-5)

    def along(self, directions: Sequence[Function]) -> np.ndarray:
        """The change of the residual for a change of each control.

        Raises NotImplementedError if a block on the tape has no tangent.
        """
        self._functional.tlm(self._functional.controls.delist(list(directions)))
        return np.concatenate(
            [np.sqrt(factor) * block.residual_change() for block, factor in self._factors.items()]
        )
