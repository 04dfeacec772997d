"""One parameter during a Gauss-Newton step: its variable, its penalty and its damping."""

from abc import ABC, abstractmethod

import numpy as np
from firedrake.petsc import PETSc

from ...core.linalg import multiply
from ..priors.penalty import Penalty
from ..unknown import Unknown
from .directions import Directions, Preconditioner
from .memory import NEWTON_DAMPING, Memory, misfit_diagonal

# A node that a bound holds gets this multiple of the operator's norm on its diagonal.
_HELD = 1e6
# The least damping, as a share of the penalty's curvature along its lowest modes.
_LEAST_DAMPING = 0.1


class Frame(ABC):
    """The searched field is `field(x)`. The step starts at `origin`, and `slope` is d field / dx.

    `longest` is the largest change of x that one step may make.
    """

    unknown: Unknown
    origin: np.ndarray
    slope: np.ndarray | float
    movable: np.ndarray
    gradient: np.ndarray
    longest: float
    source: Preconditioner | None = None

    @abstractmethod
    def field(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def penalty(self, x: np.ndarray) -> float: ...

    @abstractmethod
    def stiffness(self, vectors: np.ndarray) -> np.ndarray:
        """The action of the penalty's Hessian."""

    @abstractmethod
    def damping(self, vectors: np.ndarray) -> np.ndarray:
        """The action of the term that keeps the step short. It is proportional to sigma."""

    @abstractmethod
    def solve(self, load: np.ndarray) -> np.ndarray:
        """With the sum of those two."""

    def accept(self, x: np.ndarray) -> None:  # noqa: B027 - the field itself has nothing to keep
        """The step has ended at x."""


class FieldFrame(Frame):
    """The variable is the searched field itself, under the prior's penalty."""

    def __init__(
        self,
        unknown: Unknown,
        penalty: Penalty,
        dual: np.ndarray,
        directions: Directions,
    ) -> None:
        self.unknown, self.origin, self.slope, self._penalty = unknown, unknown.w, 1.0, penalty
        self.longest = unknown.scale
        self.gradient = dual + penalty.derivative(unknown.w)
        self.movable = ~(unknown.known | unknown.mapping.blocks(unknown.w, -self.gradient))
        diagonal = misfit_diagonal(unknown, dual)
        self._damping = NEWTON_DAMPING * diagonal * unknown.states[Memory].sigma
        if (operator := unknown.operator).imposed is not None:
            # A Gaussian prior may leave a level free that the data cannot see either.
            self._damping += _LEAST_DAMPING * penalty.alpha * operator.shift * operator.volumes
        size = penalty.alpha * unknown.operator.stiffness.norm(PETSc.NormType.INFINITY)
        held = _HELD * (size + self._damping) * ~self.movable
        self.source: Preconditioner = directions.preconditioner(
            unknown, penalty.alpha, self._damping, held
        )

    def field(self, x: np.ndarray) -> np.ndarray:
        return self.unknown.mapping.admissible(x)

    def penalty(self, x: np.ndarray) -> float:
        return self._penalty.value(self.field(x))

    def stiffness(self, vectors: np.ndarray) -> np.ndarray:
        return self._penalty.alpha * multiply(self.unknown.operator.stiffness, vectors)

    def damping(self, vectors: np.ndarray) -> np.ndarray:
        return self._damping * vectors

    def solve(self, load: np.ndarray) -> np.ndarray:
        return self.source.direction(load, self.movable)
