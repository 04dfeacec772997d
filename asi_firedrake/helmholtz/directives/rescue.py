"""A stage of waves that ends unfitted begins again from other starts, and keeps the best end.

A fast body that the start lacks, such as thick salt, makes the waves arrive a cycle early. The fit
then finds the body's top, and puts a slow hole below it. Both starts come at it from the fast side.
"""

from dataclasses import dataclass

import numpy as np

from ...core.news import announce
from ...inversion.history import Finding
from ...inversion.parts import Attempt, Directive
from ...inversion.state import number, vector
from ...inversion.unknown import Chosen, Unknown
from .screening import STUCK, Screening

# Another end is better if its misfit is below this share.
_BETTER = 0.97
_EARLY_MARGIN = 0.5
# The faster start goes this share of the way to the upper bound, or to a rise of the second size.
# It leaves the known nodes over the third, a share of the domain's size.
_SHARE, _LARGEST_RISE, _TAPER = 0.4, 2.5, 0.03


def _faster(unknown: Unknown, best: np.ndarray) -> np.ndarray:
    smoother, top = unknown.smoother, unknown.mapping.searched(unknown.mapping.upper)
    inside = smoother.average(1.0 * ~unknown.known, _TAPER * smoother.domain_size) ** 2
    return unknown.w0 + _SHARE * inside * np.minimum(
        top - unknown.w0, _LARGEST_RISE * unknown.scale
    )


def _mirrored(unknown: Unknown, best: np.ndarray) -> np.ndarray:
    return unknown.w0 + np.abs(best - unknown.w0)


STARTS = {"a faster medium": _faster, "its result, with the slow parts made fast": _mirrored}


@dataclass
class Best:
    # While a stage tries other starts: the searched field at its best end so far.
    w: np.ndarray | None = vector("best")


@dataclass
class Trials:
    # The other starts that the present stage has tried.
    count: int = number("attempts", 0)
    are_vain: bool = number("is_beyond_rescue", False)


class Rescue(Directive):
    """For a `Stage` of your own wave model: begin again if it ends well above its noise.

    The other starts are faster media, so the first parameter must grow with the wave speed. The
    best end is kept. The noise must be given, or one that can be estimated.
    """

    keeps, keeps_for_run = (Best,), (Trials,)

    def applies(self, attempt: Attempt) -> bool:
        return attempt.method.may_begin_again and not any(u.values for u in attempt.unknowns)

    def is_stuck(self, attempt: Attempt, margin: float = 1.0) -> bool:
        noise, misfit = attempt.objective.noise_floor(), attempt.objective.at_iterate()
        return noise is not None and misfit - noise > margin * (STUCK - 1) * noise

    def begins_again(self, attempt: Attempt) -> bool:
        # Only the stages of the lowest frequency can afford to forget what has been found.
        names, trials = list(STARTS)[not attempt.is_coarsest :], attempt.states[Trials]
        objective, unknowns, tried = attempt.objective, attempt.unknowns, trials.count
        first, misfit = unknowns[0], objective.at_iterate()
        if tried > len(names) or trials.are_vain:
            return self._end(attempt)
        # Long waves barely tell a wrong minimum beneath strata, and later it is too late to leave.
        is_early = attempt.is_coarsest and not attempt.is_last and not first.starts_uniform()
        is_stuck = self.is_stuck(attempt, _EARLY_MARGIN if is_early else 1.0)
        best = [u.w if (w := u.states[Best].w) is None else w for u in unknowns]
        before = objective.at_fields(best) if tried else np.inf
        if is_best := misfit < _BETTER * before:
            best, progress = [unknown.w for unknown in unknowns], attempt.progress
            if tried:
                found = _finding(progress.stage + 1, names[tried - 1], before, misfit)
                progress.rescues.append(found)
        is_over = tried == len(names) or (is_best and not is_stuck)
        if is_over and is_best:
            return self._end(attempt)
        for unknown, w in zip(unknowns, best, strict=True):
            unknown.states[Best].w, unknown.w = w, w.copy()
            attempt.method.forget(unknown)
        start = "its best end so far" if is_over else names[tried]
        announce(f"the stage has not fitted its data, and begins again from {start}")
        if not is_over:
            moved = STARTS[names[tried]](first, best[0])
            first.w = first.mapping.admissible(np.where(first.known, first.w0, moved))
        trials.count += 1
        return True

    def _end(self, attempt: Attempt) -> bool:
        progress, trials = attempt.progress, attempt.states[Trials]
        # If no start did better, the fault is not the start's, and later stages need not try.
        gains = [one for one in progress.rescues if one.details.get("stage") == progress.stage + 1]
        trials.are_vain |= bool(trials.count and not gains and self.is_stuck(attempt))
        trials.count = 0
        for unknown in attempt.unknowns:
            unknown.states.reset([Best])
        return False


class ScreenedRescue(Rescue):
    """For the stages of a `HelmholtzProblem`, whose `screening` knows the residual."""

    def __init__(self, screening: Screening) -> None:
        self._screening = screening

    def applies(self, attempt: Attempt) -> bool:
        return super().applies(attempt) and self._screening.applies(attempt)

    def is_stuck(self, attempt: Attempt, margin: float = 1.0) -> bool:
        objective, screening = attempt.objective, self._screening
        # What is left then is most likely their error, which no start mends.
        if screening.moves_arrays():
            return False
        return screening.is_stuck(objective.functional, objective.noise_misfit, margin)

    def remarks(self, attempt: Attempt) -> list[Finding]:
        prior, rescues = attempt.unknowns[0].states[Chosen].prior, attempt.progress.rescues
        if prior in (None, "blocky") or all(one.kind != "rescue" for one in rescues):
            return []
        message = (
            f"a stage had to begin again, and then the data chose the {prior} prior, which can fit "
            "a wrong minimum's traces away. Compare with a run from another start"
        )
        return [Finding("doubt", message, {"prior": prior})]

    def begins_again(self, attempt: Attempt) -> bool:
        if (again := super().begins_again(attempt)) and attempt.is_coarsest:
            self._screening.forget()
            attempt.progress.renewals = 0
        return again


def _finding(stage: int, start: str, before: float, after: float) -> Finding:
    message = (
        f"stage {stage} did not fit its data, and began again from {start}: "
        f"the misfit went from {before:.3g} to {after:.3g}"
    )
    return Finding("rescue", message, {"stage": stage, "before": before, "after": after})
