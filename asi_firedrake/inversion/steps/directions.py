"""Where new directions come from: the prior's eigenfunctions, or the smoothed gradient.

The objective's Hessian is about P = alpha L + diag(damping). The smoothed gradient is P^-1 g, a sum
over all eigenfunctions of L. The lowest ones, Phi, give Phi (Phi' P Phi)^-1 Phi' g.
"""

import functools
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ...core import ledger
from ...core.linalg import BlockSolver, multiply
from ...core.parallel import dot, total
from ...errors import SolverError
from ...spectral.basis import products
from ...spectral.eigen import refined_modes
from ..parts import Modes, Part
from ..priors.blocky import EPS
from ..state import number, rows
from ..unknown import Unknown

_SWEEPS = 3
# By default there are as many modes as have so many values, within these limits. Where nothing
# makes up for the missing ones there are more, and twice that if the start has strata to move.
_VALUES, _FEWEST, _MOST, _ALONE = 1_100_000, 12, 50, 200


@dataclass
class Eigenpairs:
    """Ritz pairs of the prior's operator, lowest first."""

    rows: np.ndarray = rows("modes", carried=True)
    values: list[float] = number("quotients")


class Preconditioner:
    """P^-1, for one outer iteration. `held` adds to the damping, at nodes that cannot move.

    With `pairs`, it acts within their eigenfunctions as long as that keeps the `angle`.
    """

    def __init__(
        self,
        unknown: Unknown,
        alpha: float,
        damping: np.ndarray,
        held: np.ndarray | float,
        pairs: Eigenpairs | None = None,
        angle: float = 1.0,
    ) -> None:
        self._operator, self._alpha, self._angle = unknown.operator, alpha, angle
        self._damping, self._held = damping, held
        self.modes = unknown.w[None][:0] if pairs is None else pairs.rows
        # L and the damping, in the modes.
        self.energy = np.diag([] if pairs is None else pairs.values)
        with ledger.phase("dense products"):
            scaled = self.modes * np.sqrt(damping)
            self.damping = total(unknown.comm, scaled @ scaled.T)
        self._inverse = np.linalg.pinv(alpha * self.energy + self.damping, hermitian=True)
        # For each direction so far.
        self.in_modes: list[bool] = []

    def direction(self, gradient: np.ndarray, movable: np.ndarray) -> np.ndarray:
        operator, is_in_modes = self._operator, bool(len(self.modes))
        with ledger.phase("dense products"):
            coefficients = self._inverse @ total(operator.comm, self.modes @ gradient)
            direction = movable * (coefficients @ self.modes)
        if self._angle:
            smoothed = movable * operator.solve(self._factors, gradient)
            if is_in_modes:
                gain, most = (self._gain(one, gradient) for one in (direction, smoothed))
                is_in_modes = gain >= self._angle**2 * most
            direction = direction if is_in_modes else smoothed
        self.in_modes.append(is_in_modes)
        return direction

    @functools.cached_property
    def _factors(self) -> BlockSolver:
        return self._operator.damped_solver(self._alpha, self._damping + self._held)

    def _gain(self, direction: np.ndarray, gradient: np.ndarray) -> float:
        """Twice what the model gains along it: P^-1 g's gain, times their squared cosine in P."""
        operator = self._operator
        image = self._alpha * multiply(operator.stiffness, direction) + self._damping * direction
        slope, curvature = (dot(operator.comm, direction, one) for one in (gradient, image))
        return slope**2 / curvature if curvature > 0 else 0.0


class Directions(Part, ABC):
    @abstractmethod
    def preconditioner(
        self, unknown: Unknown, alpha: float, damping: np.ndarray, held: np.ndarray | float = 0.0
    ) -> Preconditioner:
        """For the unknown's operator as it is now."""

    @abstractmethod
    def size(self, unknown: Unknown) -> int:
        """The number of `modes`."""

    @abstractmethod
    def modes(self, unknown: Unknown) -> Modes | None:
        """Those that a result holds."""


@dataclass(frozen=True)
class Eigenfunctions(Directions):
    """`count` of them, refined by one sweep of SLEPc's subspace iteration in each outer one."""

    count: int | None
    angle: float

    keeps = (Eigenpairs,)

    def preconditioner(
        self, unknown: Unknown, alpha: float, damping: np.ndarray, held: np.ndarray | float = 0.0
    ) -> Preconditioner:
        operator, pairs = unknown.operator, unknown.states[Eigenpairs]
        last = unknown.w[None][:0] if pairs.rows is None else pairs.rows
        try:
            block = refined_modes(operator, self.size(unknown), last, 1)
        except SolverError as failure:
            if not self.angle:
                raise
            warnings.warn(f"{failure}: this iteration has no eigenfunctions", stacklevel=1)
            unknown.states.reset([Eigenpairs])
            return Preconditioner(unknown, alpha, damping, held)
        values, vectors = np.linalg.eigh(products(operator.stiffness, block, block))
        with ledger.phase("dense products"):
            pairs.rows, pairs.values = vectors.T @ block, values.clip(0).tolist()
        return Preconditioner(unknown, alpha, damping, held, pairs, self.angle)

    def size(self, unknown: Unknown) -> int:
        usual = min(max(_VALUES // unknown.space.dim(), _FEWEST), _MOST)
        if not self.angle:
            usual = _ALONE if unknown.starts_uniform() else 2 * _ALONE
        # The upper part of a spectrum is the mesh's, not the prior's.
        usual = min(usual, max(unknown.operator.unknowns // 3, 16))
        return min(self.count or usual, unknown.operator.unknowns)

    def modes(self, unknown: Unknown) -> Modes | None:
        pairs = unknown.states[Eigenpairs]
        return None if pairs.rows is None else Modes(unknown.w0, pairs.rows, pairs.values)


@dataclass(frozen=True)
class SmoothedGradient(Directions):
    """It needs no eigenfunctions. A result holds `count` of them, or 16."""

    count: int | None

    def preconditioner(
        self, unknown: Unknown, alpha: float, damping: np.ndarray, held: np.ndarray | float = 0.0
    ) -> Preconditioner:
        return Preconditioner(unknown, alpha, damping, held)

    def size(self, unknown: Unknown) -> int:
        return min(self.count or 16, unknown.operator.unknowns)

    def modes(self, unknown: Unknown) -> Modes | None:
        """They are found only now, for the medium as it is."""
        operator, w = unknown.operator, unknown.w
        slope = operator.mean(unknown.smoother.slope(w))
        operator.emphasis.dat.data_wo[:] = 1.0
        if unknown.layering is not None:
            unknown.layering.forget()
        least = 1e-9 * unknown.scale / unknown.smoother.domain_size
        if operator.imposed is None:
            operator.update(w, EPS * slope if slope > least else 1e8 * least)
        try:
            modes = refined_modes(operator, self.size(unknown), w[None][:0], _SWEEPS)
        except SolverError:
            return None
        quotients = np.diag(products(operator.stiffness, modes, modes)).clip(0)
        return Modes(unknown.w0, modes, quotients.tolist())
