"""An outer iteration's steps on misfit + penalty, and when a stage has had enough of them."""

from dataclasses import dataclass

import numpy as np

from ..history import Finding
from ..parts import Attempt, Modes, Outcome, Step
from ..priors.layered import Layers
from ..priors.penalty import Penalty
from ..unknown import Unknown
from .curvature import by_differences, may_be_newton, try_tangent
from .directions import Directions, Preconditioner
from .frame import FieldFrame, Frame
from .memory import Memory, forget
from .newton import NewtonStep
from .quasi_newton import quasi_newton
from .shapes import Level, ShapeFrame, Shaping, iterations_on_shapes, narrow
from .subspace import Subspace

# Edges go on sharpening long after the misfit has come down to the noise's, so the discrepancy
# principle acts only a little below it, as a guard.
_OVERFIT = 0.9


@dataclass(frozen=True)
class Stopping:
    """`tolerance` is that of a stage that settles. Others have `early` times it, and the `cap`."""

    tolerance: float
    cap: int
    early: float

    @property
    def last_cap(self) -> int:
        return 3 * self.cap

    def was_cut_short(self, attempt: Attempt) -> bool:
        """Whether such a stage has ended at its cap, with steps too long to end any other."""
        progress = attempt.progress
        is_long = progress.history[-1].step > self.early * self.tolerance
        return progress.iteration >= self.last_cap and is_long

    def reason(self, attempt: Attempt, step: float, settles: bool) -> str | None:
        objective, iteration = attempt.objective, attempt.progress.iteration
        # The minimum under a Gaussian prior may rightly lie below the noise's misfit.
        is_guarded = not objective.has_gaussian_priors
        if is_guarded and objective.at_iterate() < _OVERFIT * (objective.noise_misfit or -np.inf):
            return "the misfit fell below the noise level"
        tolerance = self.tolerance * (1 if settles else self.early)
        # A stage's first steps are short, for want of memory.
        if step < tolerance and iteration >= (3 if settles else 1):
            return "the medium stopped changing"
        # TV has had its turn, and later steps under the layered prior gain next to nothing.
        is_layered = any(unknown.states[Layers].slope for unknown in attempt.unknowns)
        cap = self.last_cap if settles and not is_layered else self.cap
        return "the iteration limit was reached" if iteration + 1 >= cap else None


@dataclass(frozen=True)
class Descent(Step[Penalty]):
    """So many quasi-Newton steps or, on a sum of squares and on shapes, one Gauss-Newton step."""

    directions: Directions
    stopping: Stopping
    inner_steps: int
    memory: int
    gauss_newton: bool

    keeps_for_run = (Shaping,)

    @property
    def keeps(self) -> tuple[type, ...]:
        return Memory, Level, *self.directions.keeps

    def prepare(self, attempt: Attempt) -> None:
        objective, shaped = attempt.objective, attempt.states[Shaping].iterations
        objective.derivative()
        if attempt.progress.iteration == 0 or shaped == 0:
            forget(attempt.unknowns)
        if objective.tangent is None and not self.gauss_newton:
            objective.tangent = False, []
        elif objective.tangent is None and may_be_newton(objective):
            objective.tangent = try_tangent(objective)
        attempt.holds_weight = shaped is not None

    def take(self, attempt: Attempt, adapted: list[Penalty]) -> Outcome:
        objective, unknowns = attempt.objective, attempt.unknowns
        before = [unknown.w for unknown in unknowns]
        has_tangent = objective.has_tangent and may_be_newton(objective)
        if has_tangent or attempt.states[Shaping].iterations is not None:
            frames = self._frames(attempt, adapted)
            curvature = objective.gauss_newton if has_tangent else by_differences(objective)
            newton = NewtonStep(objective, curvature, frames)
            has_moved, dimension = newton.take(), len(newton.basis)
            sources = [frame.source for frame in frames]
        else:
            spaces = [
                Subspace(u, penalty, dual, self.directions, self.inner_steps, self.memory)
                for u, penalty, dual in zip(unknowns, adapted, objective.derivative(), strict=True)
            ]
            has_moved = quasi_newton(objective, spaces, self.inner_steps)
            sources, dimension = [one.source for one in spaces], sum(one.size for one in spaces)
        step = float(max(_relative_change(u, w) for u, w in zip(unknowns, before, strict=True)))
        reason = self._reason(attempt, step, has_moved)
        return Outcome(step, reason, dimension, _in_modes(unknowns, sources))

    def modes(self, unknown: Unknown) -> Modes | None:
        return self.directions.modes(unknown)

    def largest_dimension(self, unknown: Unknown) -> int:
        return 2 * (self.directions.size(unknown) + self.memory) + self.inner_steps

    def remarks(self, attempt: Attempt) -> list[Finding]:
        if attempt.objective.sees_a_residual():
            return attempt.objective.tangent[1] if attempt.objective.tangent else []
        message = (
            "the tape shows no residual, so the weight of the penalty is a guess, and objects may "
            "come out large and faint: state the misfit with sum_of_squares"
        )
        return [Finding("hidden_residual", message, {})]

    def _frames(self, attempt: Attempt, penalties: list[Penalty]) -> list[Frame]:
        unknowns, shaped = attempt.unknowns, attempt.states[Shaping].iterations
        stairs = {u: narrow(u, shaped) for u in unknowns if u.values and shaped is not None}
        attempt.objective.at_iterate()
        duals = attempt.objective.derivative()
        return [
            ShapeFrame(unknown, stairs[unknown], penalty.alpha, dual)
            if unknown in stairs
            else FieldFrame(unknown, penalty, dual, self.directions)
            for unknown, penalty, dual in zip(unknowns, penalties, duals, strict=True)
        ]

    def _reason(self, attempt: Attempt, step: float, has_moved: bool) -> str | None:
        """To end the stage. Where materials are known, the last one goes on to their shapes."""
        shaping = attempt.states[Shaping]
        counts = [iterations_on_shapes(unknown) for unknown in attempt.unknowns if unknown.values]
        if shaping.iterations is not None:
            shaping.iterations += 1
            return "the pieces took their materials" if shaping.iterations > max(counts) else None
        reason: str | None = "no step lowers the objective"
        if has_moved:
            reason = self.stopping.reason(attempt, step, attempt.settles and not counts)
        if reason and attempt.is_last and counts:
            shaping.iterations, reason = 0, None
        return reason


def _relative_change(unknown: Unknown, before: np.ndarray) -> float:
    norm = unknown.operator.norm
    # A number whose start was right has no distance from it to compare with.
    least = unknown.scale * norm(np.ones_like(before)) if unknown.is_number else 1e-9 * norm(before)
    return norm(unknown.w - before) / max(norm(unknown.w - unknown.w0), least, 1e-300)


def _in_modes(unknowns: list[Unknown], sources: list[Preconditioner | None]) -> float:
    fields = [one for u, one in zip(unknowns, sources, strict=True) if one and not u.is_number]
    return float(np.mean([was for one in fields for was in one.in_modes] or [False]))
