"""The judgement at the end of a run: whether it fitted, to how much noise, and what was amiss."""

from collections.abc import Sequence
from dataclasses import replace

from firedrake import ConvergenceError

from ..errors import SolverError
from .history import TROUBLES, Finding, Progress
from .limits import on_bounds, wrong_boundary
from .objective import Objective
from .parts import Attempt, Directive
from .unknown import Unknown

# A misfit is small within this factor of the noise's, or at this share of the start's.
_MARGIN, _REDUCTION = 1.5, 1e-2
_BLAMES = (
    "calibration",
    "quality",
    "sources",
    "noisy_shots",
    "noisy_receivers",
    "reversed_receivers",
    "receiver_gains",
    "positions",
    "delays",
)


def judge(attempt: Attempt, directives: Sequence[Directive]) -> None:
    progress, objective, unknowns = attempt.progress, attempt.objective, attempt.unknowns
    progress.noise_misfit = noise = objective.noise_floor()
    progress.fitted = None if noise is None else _is_small(objective, noise)
    progress.findings = [found for one in directives for found in one.remarks(attempt)]
    for number, unknown in enumerate(unknowns, 1):
        if unknown.is_number:
            continue
        name = f"parameter {number}" if len(unknowns) > 1 else "the medium"
        progress.findings += _drifted_level(objective, unknown, name) + wrong_boundary(
            unknown, name
        )
        if progress.fitted is False:
            progress.findings += on_bounds(unknown, name)
    progress.findings += attempt.method.step.remarks(attempt)
    kinds = {finding.kind for finding in progress.findings}
    # Waves fit a wrong minimum with a layer along the held boundary. Other data put noise there.
    is_contradicted = "boundary" in kinds and attempt.resolution and attempt.method.fits_closely
    if is_contradicted or not kinds.isdisjoint(TROUBLES):
        progress.fitted = False


def _is_small(objective: Objective, noise: float) -> bool:
    if (misfit := objective.at_iterate()) <= _MARGIN * noise:
        return True
    # The error of the discretisation stays too. A noise that is given is never overruled.
    return objective.noise_misfit is None and misfit - noise <= _REDUCTION * objective.at_start()


def _drifted_level(objective: Objective, unknown: Unknown, name: str) -> list[Finding]:
    """The penalty does not hold the level of a field that is known nowhere."""
    operator, change = unknown.operator, unknown.w - unknown.w0
    drift = operator.mean(change)
    if operator.anchored or not 9 * drift**2 > operator.mean(change**2):
        return []
    misfit, undone = objective.at_iterate(), unknown.mapping.admissible(unknown.w - drift)
    try:
        is_unseen = objective.at_fields(
            [undone if one is unknown else one.w for one in objective.unknowns]
        ) <= misfit + _REDUCTION * abs(misfit)
    except (SolverError, ConvergenceError):
        is_unseen = False
    what = f"the logarithm of {name}" if unknown.mapping.log else name
    message = (
        f"the level of {what} has drifted by {drift:.3g}, which the data cannot see: "
        "hold it with known_boundary or known_region"
    )
    return [Finding("level", message, {"drift": drift})] if is_unseen else []


def background_findings(unknown: Unknown, level: float | None) -> list[Finding]:
    if level is None:
        return []
    value = unknown.operator.mean(unknown.start)
    message = (
        f"the level of the start and its boundary went from {value / level:.4g} to {value:.4g}"
    )
    return [Finding("background", message, {"given": value / level, "level": value})]


def unfitted_in_words(progress: Progress) -> str:
    misfit, noise = progress.history[-1].misfit, progress.noise_misfit
    kinds = {finding.kind for finding in progress.findings}
    if noise is None or misfit <= noise or (misfit <= _MARGIN * noise and "residual" not in kinds):
        return "; the result is NOT fitted, for what the findings say"
    level = "" if progress.noise_level is None else f" of {100 * progress.noise_level:.3g}%"
    return (
        f"; the data were NOT fitted to their noise{level}: the misfit is {misfit:.3g}, of which "
        f"noise explains {noise:.3g}"
    )


def ranked(findings: list[Finding]) -> list[Finding]:
    """Troubles first. Beside them, a correction may only have made up for the model's error."""
    troubles = [one for one in findings if one.kind in TROUBLES]
    doubt = " (perhaps no fault of theirs, as the run did not fit)"
    return troubles + [
        replace(one, message=one.message + doubt) if troubles and one.kind in _BLAMES else one
        for one in findings
        if one.kind not in TROUBLES
    ]
