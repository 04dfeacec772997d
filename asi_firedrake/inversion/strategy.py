"""What the outer loop asks of a strategy."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..core.linalg import Options
from ..errors import InputError
from ..spectral.eigen import require_modes
from ..spectral.operator import WeightedOperator
from ..spectral.space import SpectralSpace
from ..spectral.weights import Weight, require_weight
from .objective import Objective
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


@dataclass(frozen=True, kw_only=True)
class Strategy(ABC):
    """One way to adapt the search space and to search it."""

    weight: Weight = "power"
    q: float = 2.0
    solver_parameters: Options | None = None
    options_prefix: str = "spectral_"
    modes: int | None = None

    def __post_init__(self) -> None:
        require_weight(self.weight, self.q)

    def prepare(self, unknown: Unknown) -> None:
        unknown.operator = WeightedOperator(
            unknown.space,
            unknown.known,
            self.weight,
            self.q,
            self.solver_parameters,
            self.options_prefix,
        )
        require_modes(unknown.operator, 1 if self.modes is None else self.modes)

    @abstractmethod
    def largest_dimension(self) -> int:
        """For the estimate of memory."""

    @abstractmethod
    def iterate(self, objective: Objective, position: Position) -> Outcome:
        """Adapt each unknown's search space, and move its `w` within it."""

    def final_space(self, unknown: Unknown) -> SpectralSpace:
        """The space to hand back: the last one searched or, failing that, the medium alone."""
        if unknown.control is not None:
            return unknown.control.space
        w, operator = unknown.w, unknown.operator
        return SpectralSpace(unknown.space, operator.mass, w, w[None][:0], np.empty(0), w)

    def _require_positive(self, *names: str) -> None:
        for name in names:
            value = getattr(self, name)
            if value is not None and not value > 0:
                raise InputError(f"{name} must be positive, not {value}")
