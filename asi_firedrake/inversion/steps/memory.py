"""What the steps remember of the misfit's curvature."""

from dataclasses import dataclass

import numpy as np

from ...core.parallel import extremes
from ..objective import Objective
from ..priors.calibration import Calibration
from ..state import number, rows
from ..unknown import Unknown
from .curvature import may_be_newton

# The first step changes the field by about this share of its scale.
_FIRST_CHANGE = 0.1
LINE_SEARCH_TRIALS = 8
# A Gauss-Newton step's damping, as a share of the curvature that a quasi-Newton one would assume.
NEWTON_DAMPING = 0.01


@dataclass
class Memory:
    # The last steps of the searched field, and the changes of the misfit's derivative over them.
    steps: np.ndarray = rows("steps")
    changes: np.ndarray = rows("changes")
    # The curvature that scales the illumination.
    sigma: float = number("sigma")
    age: int = number("age", -1)


def forget(unknowns: list[Unknown]) -> None:
    for unknown in unknowns:
        unknown.states[Memory].steps = unknown.states[Memory].changes = unknown.w[None][:0]


def misfit_diagonal(unknown: Unknown, derivative: np.ndarray) -> np.ndarray:
    """D for one outer iteration, where sigma D stands for the misfit's Hessian."""
    memory = unknown.states[Memory]
    memory.age += 1
    diagonal = _diagonal(unknown)
    if memory.sigma is None:
        steepest = np.abs(extremes(unknown.comm, derivative / diagonal)).max()
        memory.sigma = float(steepest) / (_FIRST_CHANGE * unknown.scale) or 1.0
    return diagonal


def misfit_damping(objective: Objective, unknown: Unknown) -> np.ndarray:
    """The diagonal that the last steps took for the misfit's Hessian, beyond their directions."""
    share = NEWTON_DAMPING if objective.has_tangent and may_be_newton(objective) else 1.0
    return share * unknown.states[Memory].sigma * _diagonal(unknown)


def _diagonal(unknown: Unknown) -> np.ndarray:
    lit = unknown.states[Calibration].illumination ** min(unknown.states[Memory].age / 10, 1)
    return lit / unknown.operator.mean(lit) * unknown.operator.volumes
