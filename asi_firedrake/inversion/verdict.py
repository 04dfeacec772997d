"""The judgement at the end of a run: whether it fitted, to how much noise, and what was amiss."""

from .history import Finding
from .limits import on_bounds, wrong_boundary
from .objective import Objective
from .restart import Progress
from .review import Reviewer
from .unknown import Unknown


def judge(
    progress: Progress, objective: Objective, reviewer: Reviewer | None, fits_closely: bool
) -> None:
    progress.noise_misfit = objective.noise_floor()
    progress.fitted = objective.is_fitted(progress.noise_misfit)
    progress.findings = []
    if reviewer is not None:
        if progress.noise_misfit is not None:
            progress.noise_level = reviewer.noise_level(objective.functional, progress.noise_misfit)
        objective.at_iterate()
        progress.findings = reviewer.remarks(objective.functional, progress.fitted)
        should_reach_noise = fits_closely and progress.fitted
        if should_reach_noise and reviewer.is_stuck(objective.functional, progress.noise_misfit):
            progress.findings.append(_still_stuck(objective.at_iterate(), progress.noise_misfit))
    if values := objective.squares.spikes():
        message = f"{len(values)} wild value(s) in the sums of squares were set aside"
        progress.findings.append(Finding("wild_values", message, {"values": values}))
    for number, unknown in enumerate(objective.unknowns, 1):
        if unknown.is_number:
            continue
        name = f"parameter {number}" if len(objective.unknowns) > 1 else "the medium"
        progress.findings += wrong_boundary(unknown, name)
        if progress.fitted is False:
            progress.findings += on_bounds(unknown, name)


def _still_stuck(misfit: float, noise_misfit: float | None) -> Finding:
    message = (
        f"the misfit stayed at {misfit:.3g}, where noise explains {noise_misfit:.3g}: the model "
        "lacks something, or this is a wrong minimum. Compare with a run from another start"
    )
    return Finding("stuck", message, {"misfit": misfit, "noise_misfit": noise_misfit})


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
