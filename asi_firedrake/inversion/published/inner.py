"""The inner solve: BFGS on the misfit alone, in the present search spaces."""

import itertools

import numpy as np
import scipy.linalg
import scipy.optimize

from ...core.parallel import extremes
from ...errors import SolverError
from ..objective import Objective
from ..settings import Published
from ..unknown import Unknown
from .spaces import Searched, Start

# The first step of a run changes a field by about this share of its scale.
_FIRST_CHANGE = 0.1
# Literal BFGS begins with a step of unit length: this makes that a small share of the medium.
_FIRST_STEP = 0.02


class InnerSolve:
    """The variables are scaled so that the first guess at the Hessian is the identity."""

    def __init__(self, objective: Objective, starts: list[Start], settings: Published) -> None:
        self._objective, self._unknowns, self._settings = objective, objective.unknowns, settings
        self._origin = np.concatenate([start.coefficients for start in starts])
        self._cuts = np.cumsum([len(start.coefficients) for start in starts])[:-1]
        self.first_value, slope = self._evaluate(self._origin)
        parts = zip(self._unknowns, starts, np.split(slope, self._cuts), strict=True)
        self._map = scipy.linalg.block_diag(*itertools.starmap(self._scaling, parts))
        self._size = float(np.linalg.norm(self._map.T @ slope)) or 1.0
        # One unit of the variables is then the first step, as SciPy would have it.
        self._map *= 1.0 if settings.literal else self._size
        self._unit = self._size if settings.literal else self._size**2
        self._visited = [(0 * slope, self.first_value, self._map.T @ slope / self._unit)]

    def run(self) -> list[np.ndarray]:
        """Move the unknowns, and return the change of each one's coefficients."""
        point = self._visited[0][0]
        if self._visited[0][2].any():
            settings = self._settings
            options = {
                "gtol": settings.gradient_tolerance,
                "norm": 2,
                "maxiter": settings.inner_steps,
            }
            point = scipy.optimize.minimize(
                self._scaled, point, jac=True, method="BFGS", options=options
            ).x
        if not np.array_equal(point, self._visited[-1][0]):
            self._objective.at_coefficients(np.split(self._origin + self._map @ point, self._cuts))
        self._objective.accept()
        self._learn_curvatures()
        return np.split(self._map @ point, self._cuts)

    def noise_shares(self, samples: list) -> list[float]:
        """For each unknown, the size of the noise's gradient over that of the first gradient."""
        pairs = zip(self._unknowns, samples, strict=True)
        noise = np.hstack([[unknown.restrict(dual) for dual in duals] for unknown, duals in pairs])
        noise, first = noise @ self._map / self._unit, self._visited[0][2]
        return [
            float(np.sqrt(np.mean(np.sum(part**2, axis=1)) / (own @ own + 1e-300)))
            for part, own in zip(
                np.split(noise, self._cuts, axis=1), np.split(first, self._cuts), strict=True
            )
        ]

    def _scaling(self, unknown: Unknown, start: Start, slope: np.ndarray) -> np.ndarray:
        if self._settings.literal:
            norm = unknown.operator.norm(np.ones_like(unknown.w))
            return _FIRST_STEP * unknown.scale * norm * start.metric
        root, state = np.linalg.inv(np.linalg.cholesky(start.metric)).T, unknown.states[Searched]
        misfit = abs(self.first_value) or 1.0
        if state.curvature is None:
            step = np.abs(extremes(unknown.comm, root @ (root.T @ slope) @ state.basis)).max()
            state.curvature = float(step / (_FIRST_CHANGE * unknown.scale * misfit)) or 1.0
        return root / np.sqrt(state.curvature * misfit)

    def _scaled(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        if not np.array_equal(point, self._visited[-1][0]):
            value, slope = self._evaluate(self._origin + self._map @ point)
            self._visited.append((point.copy(), value, self._map.T @ slope / self._unit))
        return self._visited[-1][1] / self._unit, self._visited[-1][2]

    def _evaluate(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        value = self._objective.at_coefficients(np.split(coefficients, self._cuts))
        if not np.isfinite(value):
            raise SolverError("the functional is not finite")
        duals = zip(self._unknowns, self._objective.derivative(), strict=True)
        return value, np.concatenate([unknown.restrict(dual) for unknown, dual in duals])

    def _learn_curvatures(self) -> None:
        """From the secants. They are kept over the misfit, whose size a new stage may change."""
        steps, changes = (
            np.split(np.diff([visit[part] for visit in self._visited], axis=0), self._cuts, axis=1)
            for part in (0, 2)
        )
        fall = abs(self.first_value) / (abs(self._objective.at_iterate()) or np.inf)
        for unknown, *pair in zip(self._unknowns, steps, changes, strict=True):
            lengths, responses = np.linalg.norm(pair, axis=2)
            state = unknown.states[Searched]
            if state.curvature and (moved := lengths * responses > 0).any() and fall:
                seen = np.exp(np.mean(np.log(responses[moved] / lengths[moved])))
                state.curvature *= float(seen * fall)
