"""The algorithm of Baffet, Grote and Tang (arXiv:2006.09682, section 2.2)."""

import warnings
from dataclasses import dataclass

import numpy as np

from ..history import Finding
from ..parts import Attempt, Modes, Outcome, Step
from ..settings import LITERAL, Published
from ..state import number
from ..unknown import Unknown
from .inner import InnerSolve
from .spaces import Searched, Start, tolerance_of

_LARGEST_EPS_PSI = 0.5
# A stage is over, after so many iterations, once one gains less than this share of what its
# filter cost. The last stage takes twice as many.
_FEWEST_ITERATIONS, _SETTLED = 4, 0.2
# A medium runs away if a step is this share of all its change so far, and gains less than that
# share of the misfit, or had only noise left to fit. So it does below this share of a given noise.
_WILD_STEP, _SMALL_GAIN, _OVERFIT = 0.5, 0.15, 0.8
_RUNAWAY = (
    "the medium is running away: it goes on changing, and only the noise is being fitted. "
    "Leave out literal, or set inner_steps = 10 and eps_psi = 0.05"
)


@dataclass
class Runaway:
    # How many outer iterations there were when one first ran away.
    iteration: int | None = number("runaway")


@dataclass(frozen=True)
class Minimisation(Step[Start]):
    settings: Published

    keeps_for_run = (Runaway,)

    def largest_dimension(self, unknown: Unknown) -> int:
        new_modes = self.settings.new_modes or (2 - self.settings.literal) * self.settings.modes
        return 2 * max(self.settings.modes, new_modes)

    def modes(self, unknown: Unknown) -> Modes | None:
        state = unknown.states[Searched]
        if state.basis is None:
            return None
        return Modes(state.background, state.basis, state.quotients)

    def remarks(self, attempt: Attempt) -> list[Finding]:
        iteration = attempt.states[Runaway].iteration
        return [] if iteration is None else [Finding("runaway", _RUNAWAY, {"iteration": iteration})]

    def take(self, attempt: Attempt, adapted: list[Start]) -> Outcome:
        settings, objective, unknowns = self.settings, attempt.objective, attempt.unknowns
        before, misfit = [unknown.w for unknown in unknowns], objective.at_iterate()
        was_noise = settings.literal and misfit < (objective.noise_floor() or 0) / _OVERFIT
        inner = InnerSolve(objective, adapted, settings)
        changes = inner.run()
        if settings.eps_psi is None:
            shares = inner.noise_shares([start.noise for start in adapted])
            for unknown, start, change, share in zip(
                unknowns, adapted, changes, shares, strict=True
            ):
                last = tolerance_of(unknown.states[Searched], settings)
                unknown.states[Searched].eps_psi = _next_eps_psi(last, start, change, share)
        for unknown in unknowns:
            unknown.states[Searched].age += 1

        step = _norm(unknowns, [u.w - w for u, w in zip(unknowns, before, strict=True)])
        so_far = _norm(unknowns, [w - u.w0 for u, w in zip(unknowns, before, strict=True)])
        gain = misfit - objective.at_iterate()
        is_wild = settings.literal and 0 < _WILD_STEP * so_far < step
        is_vain = gain < _SMALL_GAIN * abs(misfit) or was_noise
        is_overfitted = objective.at_iterate() < _OVERFIT * (objective.noise_misfit or -np.inf)
        if ((is_wild and is_vain) or is_overfitted) and attempt.states[Runaway].iteration is None:
            attempt.states[Runaway].iteration = unknowns[0].states[Searched].age
            warnings.warn(_RUNAWAY, RuntimeWarning, stacklevel=1)
        is_settled = gain <= _SETTLED * (inner.first_value - misfit)
        dimension = sum(len(start.coefficients) for start in adapted)
        return Outcome(step, self._reason(attempt, step, is_settled), dimension, in_modes=1.0)

    def _reason(self, attempt: Attempt, step: float, is_settled: bool) -> str | None:
        settings, done = self.settings, attempt.progress.iteration + 1
        tolerance = settings.eps_tol if attempt.is_last else settings.eps_nu
        patience = 2 if attempt.is_last else 1
        if tolerance is not None and step < tolerance:
            return "the step fell below its tolerance"
        if tolerance is None and is_settled and done >= patience * _FEWEST_ITERATIONS:
            return "the filter takes back what the inner solve gains"
        usual = LITERAL["iterations_per_stage"] if tolerance else 2 * patience * _FEWEST_ITERATIONS
        cap = settings.iterations_per_stage or usual
        return "the iteration limit was reached" if done >= cap else None


def _next_eps_psi(last: float, start: Start, change: np.ndarray, noise_share: float) -> float:
    """The discrepancy principle: the filter may take out as much as noise has just put in."""
    reached = start.coefficients + change
    if not (change.any() and reached.any()):
        return last
    step, size = (np.sqrt(one @ start.weights @ one) for one in (change, reached))
    wanted = np.clip(min(noise_share, 1) * step / size, 1e-12, _LARGEST_EPS_PSI)
    # Halfway there, in logarithms, or filter and solve would swing against each other.
    return float(np.sqrt(wanted * last))


def _norm(unknowns: list[Unknown], fields: list[np.ndarray]) -> float:
    return float(
        np.linalg.norm([u.operator.norm(w) for u, w in zip(unknowns, fields, strict=True)])
    )
