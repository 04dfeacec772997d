"""What the outer loop asks of a strategy."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, NamedTuple

import numpy as np

from ..core.fields import Expression, values_of
from ..spectral.basis import products
from ..spectral.eigen import require_modes
from ..spectral.operator import WeightedOperator
from ..spectral.space import SpectralSpace
from .history import Finding
from .objective import Objective
from .settings import Guided, Published
from .state import State
from .unknown import S, Unknown


@dataclass(frozen=True)
class Position:
    """Where an outer iteration stands: its number within the stage, from zero."""

    iteration: int
    last_stage: bool
    frequency: float | None = None


@dataclass(frozen=True)
class Outcome:
    """`finished` is the reason to end the stage, if there is one."""

    step: float
    finished: str | None = None
    # Of the space searched, where that is not the unknowns' controls'.
    dimension: int | None = None


class Modes(NamedTuple):
    """`rows` add to the searched field `origin`, and have these Rayleigh quotients of L_eps."""

    origin: np.ndarray
    rows: np.ndarray
    quotients: list[float]


class Search(ABC, Generic[S]):
    """One way to adapt the search space and to search it.

    Its state is in each unknown's `state` and, where it concerns them all, in `run_state`.
    """

    prefers_log: bool
    # Whether a finished stage leaves so little of the medium's error that small faults can be told.
    fits_closely = True
    # Whether a stage that ends unfitted may begin again from other starts.
    rescues = False

    def __init__(self, settings: Guided | Published) -> None:
        self.settings, self.run_state = settings, State()

    def prepare(self, unknown: Unknown[S], metric: Expression | None = None) -> None:
        settings = self.settings
        unknown.operator = WeightedOperator(
            unknown.space,
            unknown.known,
            settings.weight,
            settings.q,
            settings.solver_parameters,
            settings.options_prefix,
            metric,
        )
        require_modes(unknown.operator, settings.modes or 1)
        unknown.state = self.first_state()

    @abstractmethod
    def first_state(self) -> S: ...

    @abstractmethod
    def largest_dimension(self) -> int:
        """For the estimate of memory."""

    @abstractmethod
    def iterate(self, objective: Objective[S], position: Position) -> Outcome:
        """Adapt each unknown's search space, and move its `w` within it."""

    @abstractmethod
    def basis(self, unknown: Unknown[S]) -> Modes | None:
        """The modes that a result holds, if there are any yet."""

    def remarks(self, objective: Objective[S]) -> list[Finding]:
        """What the user should know of how the last stage was searched."""
        return []

    def final_space(self, unknown: Unknown[S]) -> SpectralSpace:
        """The last modes, over a background with which they give the medium itself."""
        mass, medium = unknown.operator.mass, values_of(unknown.medium())
        origin, modes, quotients = self.basis(unknown) or (unknown.w, unknown.w[None][:0], [])
        background = medium - products(mass, modes, medium - unknown.mapping.medium(origin)) @ modes
        eigenvalues = np.array(quotients[: len(modes)])
        return SpectralSpace.of_rows(unknown.space, mass, background, modes, eigenvalues, medium)
