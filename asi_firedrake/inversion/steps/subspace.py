"""One parameter's search space during an outer iteration of quasi-Newton steps."""

import numpy as np

from ...core import ledger
from ...core.linalg import multiply
from ...core.parallel import anywhere, dot, extremes, total
from ...spectral.basis import extend, products
from ..priors.penalty import Penalty
from ..unknown import Unknown
from .directions import Directions
from .memory import Memory, misfit_diagonal

# No step changes the field by more than this share of its scale.
_LARGEST_CHANGE = 0.5


class Subspace:
    """The eigenfunctions of the `source`, the way from the start, and the last steps.

    Each inner step adds the source's direction, for alpha L + sigma D. Here sigma D stands
    for the misfit's Hessian: D is the illumination, and sigma the curvature seen so far.
    """

    def __init__(
        self,
        unknown: Unknown,
        penalty: Penalty,
        derivative: np.ndarray,
        directions: Directions,
        inner_steps: int,
        memory: int,
    ) -> None:
        self.unknown, self.penalty = unknown, penalty
        self._length = memory
        operator, state = unknown.operator, unknown.states[Memory]
        self._diagonal = misfit_diagonal(unknown, derivative)
        self.source = directions.preconditioner(
            unknown, penalty.alpha, state.sigma * self._diagonal
        )

        past = np.vstack([~unknown.known * (unknown.w - unknown.w0), state.steps[::-1]])
        modes = self.source.modes
        capacity = len(modes) + len(past) + inner_steps
        self._rows, self._duals = np.empty((2, capacity, len(unknown.w)))
        self._energy, self._damping = np.zeros((2, capacity, capacity))
        self.size = size = len(modes)
        self._rows[:size], self._duals[:size] = modes, multiply(operator.mass, modes)
        self._energy[:size, :size] = self.source.energy
        self._damping[:size, :size] = self.source.damping / state.sigma
        self._pairs = self._coefficients(state.steps, state.changes, slice(size))
        self._append(extend(operator.mass, self._basis, past))

    def enrich(self, derivative: np.ndarray) -> np.ndarray:
        """Add a direction, aim the control here, and return the reduced gradient."""
        unknown, operator = self.unknown, self.unknown.operator
        gradient = derivative + self.penalty.derivative(unknown.w)
        movable = ~(unknown.known | unknown.mapping.blocks(unknown.w, -gradient))
        direction = self.source.direction(movable * gradient, movable)
        # One in the modes is new only where a bound has cut it.
        if not self.source.in_modes[-1] or anywhere(unknown.comm, (movable == unknown.known).any()):
            self._append(extend(operator.mass, self._basis, direction[None]))
        unknown.search_in(unknown.w, self._basis, np.diag(self._energy)[: self.size])
        return unknown.restrict(movable * gradient)

    def penalty_hessian(self) -> np.ndarray:
        return self.penalty.alpha * self._energy[: self.size, : self.size]

    def prior_hessian(self) -> np.ndarray:
        return self.unknown.states[Memory].sigma * self._damping[: self.size, : self.size]

    def secant_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The remembered steps, and the changes of the derivative over them, as coefficients."""
        forgotten = self._pairs.shape[1] - len(self.unknown.states[Memory].steps)
        self._pairs = self._pairs[:, forgotten:]
        return self._pairs[0], self._pairs[1]

    def safe_share(self, coefficients: np.ndarray) -> float:
        largest = np.abs(extremes(self.unknown.comm, coefficients @ self._basis)).max()
        return min(1.0, _LARGEST_CHANGE * self.unknown.scale / max(largest, 1e-300))

    def remember(self, step: np.ndarray, change: np.ndarray) -> None:
        comm, state = self.unknown.comm, self.unknown.states[Memory]
        oldest = max(len(state.steps) + 1 - self._length, 0)
        state.steps = np.vstack([state.steps[oldest:], step])
        state.changes = np.vstack([state.changes[oldest:], change])
        pair = self._coefficients(step[None], change[None], slice(self.size))
        self._pairs = np.concatenate([self._pairs, pair], axis=1)
        length = dot(comm, step, self._diagonal * step)
        response = dot(comm, change, change / self._diagonal)
        if length > 0 and response > 0:
            seen = float(np.sqrt(response / length))
            state.sigma = (seen * (state.sigma or seen)) ** 0.5 if len(state.steps) > 1 else seen

    @property
    def _basis(self) -> np.ndarray:
        return self._rows[: self.size]

    def _coefficients(self, steps: np.ndarray, changes: np.ndarray, rows: slice) -> np.ndarray:
        with ledger.phase("dense products"):
            pairs = np.array([steps @ self._duals[rows].T, changes @ self._rows[rows].T])
            return total(self.unknown.comm, pairs)

    def _append(self, rows: np.ndarray) -> None:
        new = slice(self.size, self.size + len(rows))
        self._rows[new], self.size = rows, new.stop
        self._duals[new] = multiply(self.unknown.operator.mass, rows)
        state = self.unknown.states[Memory]
        added = self._coefficients(state.steps, state.changes, new)
        self._pairs = np.concatenate([np.array(self.secant_pairs()), added], axis=2)
        energy = products(self.unknown.operator.stiffness, self._basis, rows)
        with ledger.phase("dense products"):
            damping = total(self.unknown.comm, self._basis @ (rows * self._diagonal).T)
        for matrix, columns in ((self._energy, energy), (self._damping, damping)):
            matrix[: self.size, new], matrix[new, : self.size] = columns, columns.T
