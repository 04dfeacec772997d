"""All the sums of squares that a functional is made of, as a run uses them."""

import math
from collections.abc import Sequence

import numpy as np
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..ensembles import blocks_of, of_each_member, own_part
from ..recording import blocks_behind
from .block import SumOfSquaresBlock
from .frozen import FrozenTape, count_solves
from .series import series_of

# Each keeps its factors while the tape is frozen, which a time loop could not afford.
_MOST_SOLVES = 64


class Squares:
    """Under an ensemble, every member must make the same calls."""

    def __init__(self, functional: AbstractReducedFunctional) -> None:
        self._functional = functional
        self._blocks = [one for one in blocks_of(functional) if isinstance(one, SumOfSquaresBlock)]
        if self._blocks:
            behind = blocks_behind(own_part(functional))
            self._blocks = [one for one in behind if isinstance(one, SumOfSquaresBlock)]
        self._series = series_of(self._blocks)
        self.frozen = FrozenTape()
        self.exist = any(of_each_member(functional, bool(self._blocks)))

    def set_aside_spikes(self) -> bool:
        """At the last point evaluated. True if the functional has changed."""
        changed = [series.set_aside_spikes() for series in self._series]
        return any(of_each_member(self._functional, any(changed)))

    def keep_all(self) -> None:
        for block in self._blocks:
            block.kept = np.ones_like(block.kept)

    def noise_misfits(self) -> list[float | None]:
        """This member's terms of the noise's part in the functional, after a derivative."""
        terms: list[float | None] = []
        for series in self._series:
            shares = series.noise_misfits()
            terms.append(None if shares is None else float(np.dot(_factors(series.blocks), shares)))
        return terms

    def spikes(self) -> list[dict]:
        """Where each value stands that is set aside."""
        own = []
        for call, block in enumerate(self._blocks):
            for index in np.argwhere(~block.kept).tolist():
                if (nodes := block.data.nodes) is None:
                    own.append({"call": call, "index": index})
                else:
                    point = nodes.points[index[0]].tolist()
                    own.append({"call": call, "point": point, "index": index[1:]})
        members = of_each_member(self._functional, own)
        return [{"member": k, **one} for k, found in enumerate(members) for one in found]

    def are_all_of(self, misfit: float) -> bool:
        """Whether they add up to the functional, by the factors that its last derivative found."""
        factors = _factors(self._blocks)
        shown = sum(f * block.value() for f, block in zip(factors, self._blocks, strict=True))
        is_sound = min(factors, default=0) >= 0
        parts = of_each_member(self._functional, shown if is_sound else math.nan)
        return self.exist and math.isclose(sum(parts), misfit, rel_tol=1e-9)

    def count(self) -> int:
        """Of the values that enter them, over all members."""
        own = sum(np.count_nonzero(one.kept * one.data.root_weights) for one in self._blocks)
        return sum(of_each_member(self._functional, int(own)))

    def freeze(self) -> bool:
        """Make further tangent and adjoint runs cheap. False if the tape is too long for that."""
        blocks = blocks_of(self._functional)
        if is_short := max(of_each_member(self._functional, count_solves(blocks))) <= _MOST_SOLVES:
            self.frozen = FrozenTape(blocks)
        return is_short

    def unfreeze(self) -> None:
        self.frozen.thaw()
        self.frozen = FrozenTape()


def _factors(blocks: Sequence[SumOfSquaresBlock]) -> list[float]:
    return [float(block.get_outputs()[0].adj_value or 0) for block in blocks]
