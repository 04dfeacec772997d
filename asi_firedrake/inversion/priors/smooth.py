"""The penalty for smooth and layered media, and the directive that chooses it over TV."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.linalg import multiply
from ..history import UNDER_SMOOTH_PENALTY
from ..parts import Attempt, Directive, Outcome
from ..state import number
from ..unknown import Unknown
from .blocky import BROAD
from .calibration import Calibration

# The change is blurred over a share of the domain's size, or of the resolution if that is less.
_BLUR, _BLUR_IN_RESOLUTIONS = 0.011, 0.1
# It counts as smooth if its slope is then this even: from a uniform start, and from one whose
# layers have to move a little anyway. That holds from so many nodes across.
_LEAST_EVENNESS, _AMPLE_NODES = (0.35, 0.47), 48
_LATEST_CHOICE = 9
# The penalty's eps over the change's mean slope.
_EPS = 2.0
# Without layers its weight grows with the breadth of the change's features, and falls with their
# TV over the misfit, within these limits. Fitted to seven smooth random media.
_USUAL_BREADTH, _USUAL_SIGNAL, _GAINS = 0.039, 0.12, (0.4, 4.0)


@dataclass
class Smoothness:
    # Once the penalty is chosen: zero for pieces, or the slope up to which it is quadratic.
    slope: float | None = number("smooth_slope")
    gain: float = number("smooth_gain", 1.0)


@dataclass(frozen=True)
class Smooth:
    """Layers hold more detail than the data resolve, so there the `weight` shrinks.

    It does so with the power `relief` of the isotropy, within `reach` of the domain's size.
    """

    weight: float = 1.9
    relief: float = 6.5
    reach: float = 0.08

    def shape(self, unknown: Unknown, level: float) -> np.ndarray:
        """Shape the operator for what the change has beyond its broad part; return the support."""
        operator, smoother, state = unknown.operator, unknown.smoother, unknown.states[Smoothness]
        assert state.slope
        w, size, isotropy = unknown.w, smoother.domain_size, 1.0
        if unknown.layering is not None:
            mean_slope = operator.mean(smoother.slope(w))
            unknown.layering.follow(w, mean_slope, smoother, self.reach * size)
            isotropy = operator.mean(unknown.layering.isotropy())
        share = isotropy**self.relief
        operator.emphasis.dat.data_wo[:] = self.weight * share * state.gain**share
        reference = unknown.w0 + share * smoother.average(w - unknown.w0, BROAD * size)
        operator.update(w - reference, state.slope)
        return multiply(operator.stiffness, reference - level)


@dataclass(frozen=True)
class ChoiceOfSmoothness(Directive):
    """Chooses once: when the last stage's steps are as short as `nearly`, before its `cap`."""

    nearly: float
    cap: int

    def applies(self, attempt: Attempt) -> bool:
        is_stated = any(unknown.prior == "layered" for unknown in attempt.unknowns)
        return attempt.is_last and (is_stated or attempt.resolution is not None)

    def begin(self, attempt: Attempt) -> None:
        # A stage that begins again has another misfit, which may call for another penalty.
        for unknown in attempt.unknowns:
            unknown.states[Smoothness].slope = None

    def review(self, attempt: Attempt, outcome: Outcome) -> Outcome:
        iteration, unknowns = attempt.progress.iteration, attempt.unknowns
        is_near = outcome.step < self.nearly and iteration >= 2
        if (
            outcome.finished or is_near or iteration >= _LATEST_CHOICE
        ) and iteration + 1 < self.cap:
            free = [u for u in unknowns if u.prior in (None, "layered") and not u.values]
            undecided = [u for u in free if u.states[Smoothness].slope is None]
            if sum(_turns_smooth(unknown, attempt) for unknown in undecided):
                return replace(outcome, finished=None)
        if outcome.finished and unknowns[0].states[Smoothness].slope:
            return replace(outcome, finished=outcome.finished + UNDER_SMOOTH_PENALTY)
        return outcome


def _turns_smooth(unknown: Unknown, attempt: Attempt) -> bool:
    operator, smoother, state = unknown.operator, unknown.smoother, unknown.states[Smoothness]
    change, misfit, state.slope = unknown.w - unknown.w0, attempt.objective.at_iterate(), 0.0
    if unknown.is_number or not (misfit and operator.norm(change)):
        return False
    if not (unknown.prior or (attempt.resolution and _is_even(unknown, attempt.resolution))):
        return False
    slope = _mean(unknown, smoother.slope(change))
    breadth = _mean(unknown, np.abs(change)) / slope / smoother.domain_size
    signal = unknown.states[Calibration].weight * slope * smoother.volume / np.sqrt(abs(misfit))
    gain = (breadth / _USUAL_BREADTH) ** 3 * np.sqrt(_USUAL_SIGNAL / signal)
    state.slope, state.gain = _EPS * slope, float(np.clip(gain, *_GAINS))
    return True


def _is_even(unknown: Unknown, resolution: float) -> bool:
    """Pieces change the start along a few lines, and nowhere between."""
    smoother, change = unknown.smoother, unknown.w - unknown.w0
    reach = min(_BLUR * smoother.domain_size, _BLUR_IN_RESOLUTIONS * resolution)
    blurred = smoother.slope(smoother.average(smoother.average(change, reach), reach))
    size = np.sqrt(_mean(unknown, blurred**2)) or np.inf
    evenness = _mean(unknown, np.sqrt(blurred)) ** 2 / size
    least = _LEAST_EVENNESS[not unknown.starts_uniform()]
    across = unknown.space.dim() ** (1 / unknown.space.mesh().topological_dimension)
    # On a coarse mesh, the interfaces themselves fill much of the domain.
    return evenness > least * max(_AMPLE_NODES / across, 1) ** 0.4


def _mean(unknown: Unknown, values: np.ndarray) -> float:
    free = 1.0 * ~unknown.known
    return unknown.operator.mean(free * values) / unknown.operator.mean(free)
