"""The judgement at the end of a run: whether it fitted, to how much noise, and what was amiss."""

from collections.abc import Sequence

from .history import Finding, Progress
from .limits import on_bounds, wrong_boundary
from .parts import Attempt, Directive
from .unknown import Unknown


def judge(attempt: Attempt, directives: Sequence[Directive]) -> None:
    progress, objective, unknowns = attempt.progress, attempt.objective, attempt.unknowns
    progress.noise_misfit = objective.noise_floor()
    progress.fitted = objective.is_fitted(progress.noise_misfit)
    progress.findings = [found for one in directives for found in one.remarks(attempt)]
    for number, unknown in enumerate(unknowns, 1):
        if unknown.is_number:
            continue
        name = f"parameter {number}" if len(unknowns) > 1 else "the medium"
        progress.findings += wrong_boundary(unknown, name)
        if progress.fitted is False:
            progress.findings += on_bounds(unknown, name)
    progress.findings += attempt.method.step.remarks(attempt)


def background_findings(unknown: Unknown, level: float | None) -> list[Finding]:
    if level is None:
        return []
    value = unknown.operator.mean(unknown.start)
    message = (
        f"the level of the start and its boundary went from {value / level:.4g} to {value:.4g}"
    )
    return [Finding("background", message, {"given": value / level, "level": value})]


def unfitted_in_words(progress: Progress) -> str:
    noise = "" if progress.noise_level is None else f" of {100 * progress.noise_level:.3g}%"
    return (
        f"; the data were NOT fitted to their noise{noise}: the misfit is "
        f"{progress.history[-1].misfit:.3g}, of which noise explains {progress.noise_misfit:.3g}"
    )
