"""Before a functional is trusted: it must replay what was taped, and fit its own derivative."""

import itertools
import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np
from pyadjoint import ReducedFunctional
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..adjoint import causes
from ..adjoint.ensembles import blocks_of, of_each_member, own_part
from ..adjoint.inexactness import inexactness
from ..adjoint.noise import ResidualBlock
from ..adjoint.recording import Recording
from ..adjoint.replay import Replay
from ..core.parallel import dot, extremes
from ..errors import InputError
from .history import FindingWarning
from .loop import FAILURES
from .objective import Objective
from .unknown import Unknown

T = TypeVar("T")

# Relative changes of the medium. A sound derivative mostly passes at the first.
_STEPS = (1e-4, 1e-3, 1e-2)
# A replay may be off by what so small a relative change of the medium would do.
_HARMLESS = 1e-3
# A slope may be off by this share, which does not mislead a descent.
_AGREEMENT = 0.05
_ROUNDING = 1e-12


class UnsoundTapeError(InputError):
    """It is raised on all ranks together."""


class TapeCheck:
    """Make it before the tape is run. `name` says which functional it is."""

    def __init__(
        self, functional: AbstractReducedFunctional, unknowns: list[Unknown], name: str
    ) -> None:
        self._functional, self._unknowns, self._name = functional, unknowns, name
        self._comm = unknowns[0].comm
        is_taped = isinstance(own_part(functional), ReducedFunctional)
        self._recording = Recording(functional) if is_taped else None

    def require_sound(self) -> None:
        """What fails or is not finite proves nothing here, and is left to the run."""
        if all(self._everyones(_has_only_built_in_waves(self._functional))):
            return
        self._inexactness = max(self._everyones(inexactness(self._functional)))
        self._objective = Objective(self._functional, self._unknowns, None, lambda: None)
        with suppress(*FAILURES):
            self._value = self._everyones(self._objective.at_iterate())[0]
            at_start = self._recording.replayed() if self._recording else math.nan
            if not math.isfinite(self._value):
                return
            self._duals = self._objective.derivative()
            if not all(self._everyones(all(np.isfinite(dual).all() for dual in self._duals))):
                return
            if self._recording is not None:
                self._require_replay(self._recording, at_start)
            for index in range(len(self._duals)):
                self._require_slope(index)

    def _require_replay(self, recording: Recording, at_start: float) -> None:
        """Each member is held to its own value, so that their faults cannot cancel."""
        taped, replays = recording.value, [at_start]
        share = max(_HARMLESS, self._inexactness)

        def is_matched(allowed: float) -> bool:
            return all(self._everyones(any(abs(one - taped) <= allowed for one in replays)))

        if not all(self._everyones(math.isfinite(taped))):
            return
        for point in recording.points:
            if is_matched(share * abs(taped)):
                return
            Replay(self._functional).value_at(point)
            replays.append(recording.replayed())
        # Near a perfect fit the value is no measure of its own error.
        self._objective.at_fields(self._moved(range(len(self._duals)), min(share, _STEPS[-1])))
        if is_matched(share * abs(taped) + abs(recording.replayed() - at_start)):
            return
        pairs = self._everyones((taped, replays[1]))
        taped, replayed = max(pairs, key=lambda pair: abs(pair[0] - pair[1]))
        fault = f"{self._name} was {taped:.4g} when it was taped, but replays as {replayed:.4g}"
        if all(self._everyones(recording.is_certain)):
            raise UnsoundTapeError(f"{fault}. {self._advice(causes.OF_REPLAY)}")
        doubt = (
            f"{fault}. The tape has been given other values since, so that is harmless if you "
            f"also changed the control or the data. If not, the result is wrong. "
            f"{self._advice(causes.OF_REPLAY)}"
        )
        warnings.warn(doubt, FindingWarning, stacklevel=2)

    def _require_slope(self, index: int) -> None:
        """Over a short step, a change lies between those that the slopes at its two ends predict.

        That holds across a kink and at a minimum too. Noise and jumps break it, but unlike a wrong
        derivative they do not leave the same gap at two lengths of the step.
        """
        unknown, dual = self._objective.unknowns[index], self._duals[index]
        share, gaps = max(_AGREEMENT, self._inexactness), []
        for length in _STEPS:
            fields = self._moved([index], length)
            step = fields[index] - unknown.w
            change = self._everyones(self._objective.at_fields(fields))[0] - self._value
            first = self._dot(dual, step)
            allowed = share * self._dot(np.abs(dual), np.abs(step)) + _ROUNDING * abs(self._value)
            if not abs(change - first) > allowed:
                return
            last = self._dot(self._objective.derivative()[index], step)
            allowed = max(allowed, share * abs(last))
            if not abs(change - (first + last) / 2) > abs(first - last) / 2 + allowed:
                return
            gaps.append(((change - (first + last) / 2) / length, change, (first + last) / 2))
        for (gap, change, predicted), (next_gap, *_) in itertools.pairwise(gaps):
            if math.isclose(gap, next_gap, rel_tol=2 * _AGREEMENT):
                place = self._unknowns.index(unknown) + 1
                control = f"control {place}" if len(self._unknowns) > 1 else "the control"
                raise UnsoundTapeError(
                    f"{self._name} does not fit its derivative: a small step in {control} changes "
                    f"it by {change:.4g}, where the derivative predicts {predicted:.4g}. "
                    f"{self._advice(causes.OF_DERIVATIVE)}"
                )

    def _moved(self, indices: Sequence[int], length: float) -> list[np.ndarray]:
        return [
            unknown.mapping.admissible(unknown.w + length * self._direction(unknown, dual))
            if index in indices
            else unknown.w
            for index, (unknown, dual) in enumerate(
                zip(self._objective.unknowns, self._duals, strict=True)
            )
        ]

    def _direction(self, unknown: Unknown, dual: np.ndarray) -> np.ndarray:
        """Downhill at each node, so that no terms cancel, or else away from its bound."""
        steepness = self._dot(np.abs(dual), np.ones_like(dual))
        signs = -np.sign(dual) if steepness else 1.0 * ~unknown.known
        signs = np.where(unknown.mapping.blocks(unknown.w, signs), -signs, signs)
        if unknown.mapping.log:
            return signs
        reach = abs(self._value) / steepness if steepness else 0.0
        size = float(extremes(self._comm, np.abs(unknown.w))[1]) or reach or 1.0
        return signs * np.where(unknown.w == 0, size, np.abs(unknown.w))

    def _advice(self, possible: tuple[str, ...]) -> str:
        suspects = set().union(*self._everyones(causes.suspected(self._functional)))
        return f"Likely {causes.in_words(possible, suspects)}. check=False skips this test"

    def _dot(self, left: np.ndarray, right: np.ndarray) -> float:
        return self._everyones(dot(self._comm, left, right))[0]

    def _everyones(self, fact: T) -> list[T]:
        """That of each rank of each member. Decisions rest on these alone, so that all agree."""
        members = of_each_member(self._functional, self._comm.allgather(fact))
        return [one for member in members for one in member]


def _has_only_built_in_waves(functional: AbstractReducedFunctional) -> bool:
    """Those blocks are tested once and for all, and each evaluation costs factorisations."""
    blocks = blocks_of(functional)
    measuring = [isinstance(block, ResidualBlock) for block in blocks]
    solving = [hasattr(block, "resolution") for block in blocks]
    return measuring == [False, True] and solving == [True, False]
