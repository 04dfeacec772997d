"""The level of a uniform start, where its held boundary disagrees with the medium just inside."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.parallel import extremes
from ...inversion.limits import boundary_jumps
from ...inversion.parts import Attempt, Directive, Outcome
from ...inversion.unknown import Unknown
from .screening import Screening

# Shares of the searched field's scale. A level is estimated if it is off by the first, and follows
# until it is within the second.
_OFF_LEVEL, _ON_LEVEL = 0.015, 0.002


@dataclass(frozen=True)
class BackgroundLevel(Directive):
    """The medium mimics a wrong phase by another level, so `screening` mends the data first."""

    screening: Screening

    def applies(self, attempt: Attempt) -> bool:
        allowed = self.screening.corrects_background
        is_open = attempt.original.is_level_open if allowed is None else allowed
        return is_open and self.screening.applies(attempt)

    def review(self, attempt: Attempt, outcome: Outcome) -> Outcome:
        level, unknown = attempt.progress.level, attempt.unknowns[0]
        settled = outcome.finished and attempt.method.fits_closely and not outcome.renewed
        factor = _background_shift(unknown, level is not None) if settled or level else 1.0
        if attempt.members is not None:
            factor = attempt.members.comm.bcast(factor)
        if factor == 1:
            return outcome
        attempt.progress.level = (level or 1.0) * factor
        for one in {unknown, attempt.original}:
            one.rescale_start(factor)
        is_far = settled and abs(factor - 1) > _OFF_LEVEL
        return replace(outcome, renewed=True) if is_far else outcome


def _background_shift(unknown: Unknown, is_following: bool) -> float:
    """The factor that brings a uniform start to the level that lines most of its held boundary."""
    least, greatest = extremes(unknown.comm, unknown.start)
    if not 0 < greatest - 1e-9 * greatest <= least:
        return 1.0
    if not len(jumps := boundary_jumps(unknown)[0]):
        return 1.0
    low, middle, high = np.quantile(jumps, [0.15, 0.5, 0.85])
    is_uniform = low * high > 0 and abs(middle) > _OFF_LEVEL
    if is_uniform or (is_following and abs(middle) > _ON_LEVEL):
        return float(np.exp(middle) if unknown.mapping.log else 1 + middle)
    return 1.0
