"""The outer loop: adapt the prior, step, and let the directives review."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from firedrake import ConvergenceError

from ..errors import InputError, SolverError, TooLargeError
from .parts import Attempt, Directive, Outcome
from .signals import Interrupted
from .verdict import judge

FAILURES = (SolverError, ConvergenceError, TooLargeError)
# Further corrections still act, but the stage then just goes on.
_MOST_RENEWALS = 4


def outer_loop(
    attempt: Attempt, directives: Sequence[Directive], record: Callable[[Outcome, float, int], None]
) -> None:
    """Iterate until the stage is finished, or has to begin again."""
    progress, objective = attempt.progress, attempt.objective
    for directive in directives:
        directive.enter(attempt)
    _require_saved_misfit(attempt)
    while not progress.finished:
        evaluations = objective.evaluations
        with objective.undone_on(*FAILURES, Interrupted):
            for directive in directives if progress.iteration == 0 else ():
                directive.begin(attempt)
            if attempt.is_needless:
                progress.finished = "it was not needed"
                return
            outcome = _outer_iteration(attempt, directives)
            misfit = objective.at_iterate()
            if outcome.finished and attempt.settles and not outcome.renewed:
                judge(attempt, directives)
        progress.renewals += outcome.renewed
        progress.iteration = 0 if outcome.renewed else progress.iteration + 1
        progress.finished = None if outcome.renewed else outcome.finished
        record(outcome, misfit, objective.evaluations - evaluations)
        if outcome.renewed:
            return
    if any(directive.begins_again(attempt) for directive in directives):
        progress.iteration, progress.finished = 0, None


def _outer_iteration(attempt: Attempt, directives: Sequence[Directive]) -> Outcome:
    progress, prior, step = attempt.progress, attempt.method.prior, attempt.method.step
    if not progress.history:
        attempt.objective.begin()
    if attempt.objective.at_iterate() == 0:
        outcome = Outcome(0.0, "the misfit is zero")
    else:
        step.prepare(attempt)
        outcome = step.take(attempt, prior.adapt(attempt))
    for directive in directives:
        outcome = directive.review(attempt, outcome)
    return replace(outcome, renewed=outcome.renewed and progress.renewals < _MOST_RENEWALS)


def _require_saved_misfit(attempt: Attempt) -> None:
    if not attempt.progress.iteration:
        return
    saved, misfit = attempt.progress.history[-1].misfit, attempt.objective.at_iterate()
    # Factors in single precision move a small misfit, from one number of ranks to another.
    if not math.isclose(misfit, saved, rel_tol=1e-4):
        raise InputError(
            f"cannot resume: the misfit of the saved medium was {saved:g} and is now {misfit:g}, "
            "so the data or the model differ"
        )
