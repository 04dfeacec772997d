"""What the outer loop is made of: a prior, a way to step, and directives.

A part holds its settings. Its state is in dataclasses that it declares, so that the run can store
them, move them to another mesh and share them in an ensemble.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..core.members import Members
from ..spectral.eigen import require_modes
from ..spectral.operator import WeightedOperator
from .history import Finding, Progress
from .objective import Objective
from .settings import Settings
from .state import States
from .unknown import Unknown

# What a prior hands to the step, for one parameter.
Adapted = TypeVar("Adapted")


@dataclass
class Attempt:
    """A stage, from one start and with one misfit.

    `original` is the first parameter on the user's mesh, and `states` are those of the whole run.
    """

    method: Method
    objective: Objective
    progress: Progress
    states: States
    original: Unknown
    members: Members | None
    reviewer: Directive | None
    stated_noise: float | None
    resolution: float | None
    is_coarsest: bool
    is_last: bool
    # Whether it is the last, or the last only takes its result to a finer mesh.
    settles: bool
    # A step may ask that the prior's weight stay as it is.
    holds_weight: bool = False
    # A directive may find so at the beginning of a run, if the next stage is on the same mesh.
    is_needless: bool = False

    @property
    def unknowns(self) -> list[Unknown]:
        return self.objective.unknowns


@dataclass(frozen=True)
class Outcome:
    """Of an outer iteration. `finished` is the reason to end the stage, if there is one."""

    step: float
    finished: str | None = None
    dimension: int = 0
    in_modes: float = 0.0
    # The misfit has other unknowns now, and the stage begins again from the present medium.
    renewed: bool = False


class Modes(NamedTuple):
    """`rows` add to the searched field `origin`, and have these Rayleigh quotients of L_eps."""

    origin: np.ndarray
    rows: np.ndarray
    quotients: list[float]


class Part:
    @property
    def keeps(self) -> tuple[type, ...]:
        """The kinds of its state, for each parameter."""
        return ()

    # Likewise for the run.
    keeps_for_run: tuple[type, ...] = ()

    def remarks(self, attempt: Attempt) -> list[Finding]:
        """What the user should know, once the last stage has ended."""
        return []


class Prior(Part, ABC, Generic[Adapted]):
    @abstractmethod
    def adapt(self, attempt: Attempt) -> list[Adapted]:
        """Shape each unknown's operator L_eps to the iterate."""

    def name(self, unknown: Unknown) -> str:
        """Of the kind of medium that it now expects."""
        return "blocky"

    def hyperparameters(self, unknown: Unknown) -> dict[str, float]:
        """What the data have chosen of it."""
        return {}


class Step(Part, ABC, Generic[Adapted]):
    def prepare(self, attempt: Attempt) -> None:
        """Before the prior is adapted."""

    @abstractmethod
    def take(self, attempt: Attempt, adapted: list[Adapted]) -> Outcome:
        """Move each unknown's `w`."""

    @abstractmethod
    def modes(self, unknown: Unknown) -> Modes | None:
        """Those that a result holds, if there are any yet."""

    @abstractmethod
    def largest_dimension(self, unknown: Unknown) -> int:
        """For the estimate of memory."""


class Directive(Part):
    """Acts between the steps. `Run` states the order in which several do."""

    def applies(self, attempt: Attempt) -> bool:
        return True

    def enter(self, attempt: Attempt) -> None:
        """When an attempt begins or is resumed."""

    def begin(self, attempt: Attempt) -> None:
        """Before its first outer iteration."""

    def review(self, attempt: Attempt, outcome: Outcome) -> Outcome:
        """After each one."""
        return outcome

    def begins_again(self, attempt: Attempt) -> bool:
        """After its last one. True if the unknowns have been moved to another start."""
        return False


@dataclass(frozen=True)
class Method:
    """The parts that a strategy stands for."""

    settings: Settings
    prior: Prior
    step: Step
    directives: tuple[Directive, ...] = ()
    prefers_log: bool = True
    # Whether a finished stage leaves so little of the medium's error that small faults can be told.
    fits_closely: bool = True
    may_begin_again: bool = True

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.prior, self.step, *self.directives

    def give_operator(self, unknown: Unknown) -> None:
        settings = self.settings
        options = settings.weight, settings.q, settings.solver_parameters, settings.options_prefix
        unknown.operator = WeightedOperator(unknown.space, unknown.known, *options, unknown.sides)
        require_modes(unknown.operator, settings.modes or 1)

    def forget(self, unknown: Unknown) -> None:
        """All that its parts have learnt of it."""
        unknown.states.reset(kind for part in self.parts for kind in part.keeps)
