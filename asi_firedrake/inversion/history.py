"""What a run reports: a record of each outer iteration, and the result."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import numpy as np
    from firedrake import Function

    from ..spectral.gaussian import Gaussian
    from ..spectral.space import SpectralSpace

# In results that were stored without their `prior`, only this end of the `reason` tells it.
UNDER_SMOOTH_PENALTY = ", under the penalty for smooth media"

# The kinds of finding that say a result is not to be trusted. The others tell of corrections.
TROUBLES = ("held_out", "imprint", "stuck", "doubt", "residual", "level", "runaway")

# One Function, or a list of them if `invert` was given a list of starts.
Media: TypeAlias = "Function | list[Function]"


@dataclass(frozen=True)
class Iteration:
    """One outer iteration. The counts and `seconds` run from the start of the inversion.

    `step` is the change of the medium as the strategy measures it, `dimension` that of the search
    space, and `error` what the `error` argument of `invert` returned, if it was given.
    `in_modes` is the share of its new directions that lay in the eigenfunctions. It is None in what
    an earlier release stored.
    """

    iteration: int
    stage: int
    frequency: float | None
    misfit: float
    step: float
    dimension: int
    evaluations: int
    factorisations: int
    seconds: float
    error: float | None
    in_modes: float | None = None


@dataclass(frozen=True)
class Finding:
    """Something that a run set aside, corrected or found amiss.

    `message` says it in a line, and `details` in plain lists and numbers that depend on the `kind`.
    """

    kind: str
    message: str
    details: dict


class FindingWarning(UserWarning):
    """A finding, for those who do not look at the result's list."""


@dataclass(frozen=True)
class Result:
    """The outcome of `invert`. With several parameters, `medium` and `space` are lists.

    For a vector or mixed start, `medium` is in its space, and all lists go by its components.

    :param medium: the recovered Function.
    :param space: the last modes, over a background such that the space contains the medium.
    :param history: an `Iteration` for each outer iteration.
    :param reason: why the run ended.
    :param completed: False if it was cut short by a failure or a signal.
    :param fitted: whether the residual is noise, by its size and its structure, and no finding
        names trouble. None if none does, but the noise is neither given nor can be estimated.
    :param misfit: its last value.
    :param noise_misfit: the share of noise in it, as given or as estimated, or None.
    :param seconds: by phase, on this rank.
    :param counts: of the factorisations and solves for waves, over all members of an ensemble.
    :param noise_level: for `stages()`, the noise's norm over the clean data's, or None.
    :param findings: a `Finding` for each thing that was set aside, corrected or found amiss.
    :param prior: the one that the run ended under, "blocky", "smooth", "layered" or "gaussian". A
        list for several.
    :param residual: for `stages()`, the residual's norm over the data's, or None.
    :param hyperparameters: for each parameter, a dict of what the data chose of a "smooth"
        prior. It is empty for any other.
    :param gaussians: for each parameter, its `Gaussian` or None. They are not stored.
    :param prior_reason: why the run took that prior, with the score of each. None if it was named.
        A list for several.
    :param interfaces: for each parameter, a row for each stated one: 1 at the nodes in its region.
    """

    medium: Media
    space: SpectralSpace | list[SpectralSpace]
    history: list[Iteration]
    reason: str
    completed: bool
    fitted: bool | None
    misfit: float | None
    noise_misfit: float | None
    seconds: dict[str, float]
    counts: dict[str, int]
    noise_level: float | None = None
    findings: list[Finding] = field(default_factory=list)
    prior: str | list[str] = "blocky"
    residual: float | None = None
    hyperparameters: list[dict[str, float]] = field(default_factory=list)
    gaussians: list[Gaussian | None] = field(default_factory=list, repr=False)
    prior_reason: str | list[str | None] | None = None
    interfaces: list[np.ndarray] = field(default_factory=list, repr=False)


@dataclass
class Progress:
    """`iteration` counts those done in `stage`; `finished` is why that stage is over, if it is.

    The fields' names are keys of a restart file.
    """

    stage: int = 0
    iteration: int = 0
    finished: str | None = None
    fitted: bool | None = None
    noise_misfit: float | None = None
    noise_level: float | None = None
    residual: float | None = None
    history: list[Iteration] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)
    # How often the present stage has begun again with a corrected misfit.
    renewals: int = 0
    # The factor on the first parameter's start, once its level is estimated.
    level: float | None = None
    # Of the stages that began again from another start, and of the run's end.
    rescues: list[Finding] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
