"""What the outer loop asks of a strategy."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..spectral.basis import products
from ..spectral.eigen import require_modes
from ..spectral.operator import WeightedOperator
from ..spectral.space import SpectralSpace
from .objective import Objective
from .settings import Guided, Published
from .unknown import Unknown


@dataclass(frozen=True)
class Position:
    """Where an outer iteration stands: its number within the stage, from zero."""

    iteration: int
    last_stage: bool


@dataclass(frozen=True)
class Outcome:
    """`finished` is the reason to end the stage, if there is one."""

    step: float
    finished: str | None = None


class Search(ABC):
    """One way to adapt the search space and to search it. Its state lives in the unknowns."""

    prefers_log: bool

    def __init__(self, settings: Guided | Published) -> None:
        self.settings = settings

    def prepare(self, unknown: Unknown) -> None:
        settings = self.settings
        unknown.operator = WeightedOperator(
            unknown.space,
            unknown.known,
            settings.weight,
            settings.q,
            settings.solver_parameters,
            settings.options_prefix,
        )
        require_modes(unknown.operator, settings.modes or 1)

    @abstractmethod
    def largest_dimension(self) -> int:
        """For the estimate of memory."""

    @abstractmethod
    def iterate(self, objective: Objective, position: Position) -> Outcome:
        """Adapt each unknown's search space, and move its `w` within it."""

    @abstractmethod
    def basis(self, unknown: Unknown) -> tuple[np.ndarray, np.ndarray] | None:
        """The searched field that the modes add to, and the modes, if there are any yet."""

    def final_space(self, unknown: Unknown) -> SpectralSpace:
        """The last modes, over a background with which they give the medium itself."""
        mass, medium = unknown.operator.mass, unknown.medium().dat.data_ro
        origin, modes = self.basis(unknown) or (unknown.w, unknown.w[None][:0])
        background = medium - products(mass, modes, medium - unknown.mapping.medium(origin)) @ modes
        quotients = np.array(unknown.numbers.get("quotients", [])[: len(modes)])
        return SpectralSpace(unknown.space, mass, background, modes, quotients, medium)
