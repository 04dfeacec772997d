"""A damped Gauss-Newton step on misfit + penalty, in a small space that is grown for it.

Each direction costs one tangent and one adjoint run, and no solve of the model itself. It is the
gradient of the quadratic model, preconditioned by the penalty and by earlier steps' directions.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
from firedrake import ConvergenceError

from ...core.parallel import dot, extremes, total
from ...errors import SolverError
from ..objective import Objective
from .frame import Frame
from .memory import LINE_SEARCH_TRIALS, Memory

# The space grows until the last direction gains less than this share of the mean gain so far.
_LEAST_GAIN, _MOST_DIRECTIONS = 0.1, 30
# Directions of earlier steps, for the preconditioner.
_REMEMBERED = 100


class NewtonStep:
    """Its vectors join the nodes of all unknowns. `curvature` acts as the misfit's Hessian."""

    def __init__(
        self,
        objective: Objective,
        curvature: Callable[[list[np.ndarray]], list[np.ndarray]],
        frames: Sequence[Frame],
    ) -> None:
        self._objective, self._curvature = objective, curvature
        self._frames = frames
        self._comm = frames[0].unknown.comm
        self._cuts = np.cumsum([len(frame.origin) for frame in frames])[:-1]
        self._origin = np.concatenate([frame.origin for frame in frames])
        self._movable = np.concatenate([frame.movable for frame in frames])
        self._gradient = self._movable * np.concatenate([frame.gradient for frame in frames])
        self._value = objective.at_iterate() + self._penalty(self._origin)
        self.basis = self._grown()

    def take(self) -> bool:
        """False if no step lowers the objective."""
        basis, factor, share = self.basis, 1.0, 1.0
        reduced = total(self._comm, basis @ self._gradient)
        metric = total(self._comm, basis @ self._each(lambda f, v: f.damping(v), basis).T)
        # The basis is orthonormal in the damped Hessian.
        hessian = np.eye(len(basis)) - metric
        for _ in range(LINE_SEARCH_TRIALS if len(basis) else 0):
            beta = -np.linalg.solve(hessian + factor * metric, reduced)
            lengths = self._each(lambda frame, step: np.abs(step) / frame.longest, beta @ basis)
            length = float(extremes(self._comm, lengths)[1])
            beta *= min(1.0, share / length)
            expected = reduced @ beta + 0.5 * beta @ hessian @ beta
            quality = self._rise(self._origin + beta @ basis) / expected
            if quality > 1e-4:
                self._objective.accept()
                factor *= 0.2 if quality > 0.6 else 1 if quality > 0.25 else 3
                for frame, x in self._parts(self._origin + beta @ basis):
                    frame.accept(x)
                    frame.unknown.states[Memory].sigma *= factor
                return True
            factor, share = 4 * factor, 0.5 * min(share, length)
        return False

    def _rise(self, x: np.ndarray) -> float:
        try:
            misfit = self._objective.at_fields([frame.field(v) for frame, v in self._parts(x)])
        except (SolverError, ConvergenceError):
            return np.nan
        return misfit + self._penalty(x) - self._value

    def _grown(self) -> np.ndarray:
        """Directions that are conjugate in the damped Hessian, until another gains little."""
        precondition = self._preconditioner()
        basis, images, responses = np.empty((3, _MOST_DIRECTIONS, len(self._origin)))
        gradient, gained, size = self._gradient, 0.0, 0
        while size < len(basis):
            direction = precondition(gradient)
            for _ in range(2):
                direction -= total(self._comm, images[:size] @ direction) @ basis[:size]
            duals = self._curvature([frame.slope * v for frame, v in self._parts(direction)])
            response = self._each(lambda frame, v: frame.slope * v, np.concatenate(duals))
            image = self._image(direction, response)
            if not (energy := dot(self._comm, direction, image)) > 1e-20 * gained:
                break
            for rows, row in ((basis, direction), (images, image), (responses, response)):
                rows[size] = row / np.sqrt(energy)
            slope = dot(self._comm, basis[size], gradient)
            gradient, gained, size = gradient - slope * images[size], gained + slope**2, size + 1
            if size > 2 and size * slope**2 < _LEAST_GAIN * gained:
                break
        for frame, (steps, changes) in self._parts(np.array([basis[:size], responses[:size]])):
            state = frame.unknown.states[Memory]
            state.steps = np.vstack([state.steps, steps])[-_REMEMBERED:]
            state.changes = np.vstack([state.changes, changes])[-_REMEMBERED:]
        return basis[:size]

    def _preconditioner(self) -> Callable[[np.ndarray], np.ndarray]:
        """Limited-memory BFGS in its compact form. Only the misfit's part of a pair is old."""
        states = [frame.unknown.states[Memory] for frame in self._frames]
        steps = self._movable * np.hstack([state.steps for state in states])
        changes = self._image(steps, np.hstack([state.changes for state in states]))
        products = total(self._comm, steps @ changes.T)
        # A pair began with a product of one. Bounds may have left little of it.
        sound = np.diag(products) > 1e-3
        steps, changes, upper = steps[sound], changes[sound], np.triu(products[sound][:, sound])

        def precondition(gradient: np.ndarray) -> np.ndarray:
            first = scipy.linalg.solve_triangular(upper, total(self._comm, steps @ gradient))
            smooth = self._movable * self._each(lambda f, v: f.solve(v), gradient - first @ changes)
            left = np.diag(upper) * first - total(self._comm, changes @ smooth)
            return smooth + scipy.linalg.solve_triangular(upper, left, trans="T") @ steps

        return precondition

    def _image(self, vectors: np.ndarray, responses: np.ndarray) -> np.ndarray:
        own = self._each(lambda frame, v: frame.stiffness(v) + frame.damping(v), vectors)
        return self._movable * (responses + own)

    def _penalty(self, x: np.ndarray) -> float:
        return sum(frame.penalty(v) for frame, v in self._parts(x))

    def _each(
        self, action: Callable[[Frame, np.ndarray], np.ndarray], vectors: np.ndarray
    ) -> np.ndarray:
        return np.hstack([action(frame, v) for frame, v in self._parts(vectors)])

    def _parts(self, vectors: np.ndarray) -> list[tuple[Frame, np.ndarray]]:
        return list(zip(self._frames, np.split(vectors, self._cuts, axis=-1), strict=True))
