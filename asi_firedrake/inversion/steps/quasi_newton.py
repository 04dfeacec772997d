"""Quasi-Newton steps on misfit + penalty, in the unknowns' subspaces."""

import numpy as np
import scipy.linalg
from firedrake import ConvergenceError

from ...errors import SolverError
from ..objective import Objective
from .memory import LINE_SEARCH_TRIALS, Memory, forget
from .subspace import Subspace

# A pair that shows less than this share of the expected curvature is damped, after Powell.
_LEAST_CURVATURE = 0.02


def quasi_newton(objective: Objective, spaces: list[Subspace], steps: int) -> bool:
    """False if there is no more to gain."""
    for _ in range(steps):
        if not _step(objective, spaces):
            # The curvature in memory may have misled. Without any, there is no more to gain.
            if not len(objective.unknowns[0].states[Memory].steps):
                return False
            forget(objective.unknowns)
    return True


def _step(objective: Objective, spaces: list[Subspace]) -> bool:
    """With Armijo's backtracking. False if no step lowers the objective."""
    origin = [space.unknown.w for space in spaces]
    misfit, derivative = objective.at_iterate(), objective.derivative()
    gradient = np.concatenate([s.enrich(d) for s, d in zip(spaces, derivative, strict=True)])
    hessian = _hessian(spaces)
    direction = -scipy.linalg.lstsq(hessian, gradient, 1e-14, lapack_driver="gelsy")[0]
    parts = np.split(direction, np.cumsum([space.size for space in spaces])[:-1])
    slope = gradient @ direction
    length = min(space.safe_share(part) for space, part in zip(spaces, parts, strict=True))
    value = misfit + _penalty(spaces, origin)
    for _ in range(LINE_SEARCH_TRIALS if slope < 0 else 0):
        try:
            trial = objective.at_coefficients([length * part for part in parts])
            rise = trial + _penalty(spaces, objective.last_point()) - value
        except (SolverError, ConvergenceError):
            rise = np.nan
        if rise <= 1e-4 * length * slope:
            objective.accept()
            moved = zip(spaces, origin, derivative, objective.derivative(), strict=True)
            for space, w, old, new in moved:
                space.remember(space.unknown.w - w, new - old)
            return True
        parabola = -0.5 * length * slope / (rise - length * slope)
        length *= np.clip(parabola, 0.1, 0.5) if np.isfinite(rise) else 0.1
    return False


def _penalty(spaces: list[Subspace], fields: list[np.ndarray]) -> float:
    return sum(space.penalty.value(w) for space, w in zip(spaces, fields, strict=True))


def _hessian(spaces: list[Subspace]) -> np.ndarray:
    """BFGS for the misfit, rebuilt in the present basis, plus the penalty's exact Hessian."""
    hessian = scipy.linalg.block_diag(*(space.prior_hessian() for space in spaces))
    steps, changes = map(np.hstack, zip(*(space.secant_pairs() for space in spaces), strict=True))
    for step, change in zip(steps, changes, strict=True):
        expected = hessian @ step
        if (curvature := step @ expected) <= 0:
            continue
        if step @ change < _LEAST_CURVATURE * curvature:
            share = (1 - _LEAST_CURVATURE) * curvature / (curvature - step @ change)
            change = share * change + (1 - share) * expected
        hessian += (
            np.outer(change, change) / (step @ change) - np.outer(expected, expected) / curvature
        )
    return hessian + scipy.linalg.block_diag(*(space.penalty_hessian() for space in spaces))
