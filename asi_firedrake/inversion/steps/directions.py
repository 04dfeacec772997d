"""Where new directions come from. Each source stands for the inverse of alpha L + diag(damping)."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...errors import SolverError
from ...spectral.basis import products
from ...spectral.eigen import refined_modes
from ..parts import Modes
from ..priors.blocky import EPS
from ..unknown import Unknown

Solve = Callable[[np.ndarray], np.ndarray]
_SWEEPS = 3


@dataclass(frozen=True)
class SmoothedGradient:
    """All the eigenfunctions at once, by one solve. A result holds `count` of them, or 16."""

    count: int | None = None

    def solver(self, unknown: Unknown, alpha: float, damping: np.ndarray) -> Solve:
        operator = unknown.operator
        return functools.partial(operator.solve, operator.damped_solver(alpha, damping))

    def size(self, unknown: Unknown) -> int:
        return min(self.count or 16, unknown.operator.unknowns)

    def modes(self, unknown: Unknown) -> Modes | None:
        """The search needs none, so they are found only now, for the medium as it is."""
        operator, w = unknown.operator, unknown.w
        slope = operator.mean(unknown.smoother.slope(w))
        operator.emphasis.dat.data_wo[:] = 1.0
        if unknown.layering is not None:
            unknown.layering.forget()
        least = 1e-9 * unknown.scale / unknown.smoother.domain_size
        operator.update(w, EPS * slope if slope > least else 1e8 * least)
        try:
            modes = refined_modes(operator, self.size(unknown), w[None][:0], _SWEEPS)
        except SolverError:
            return None
        quotients = np.diag(products(operator.stiffness, modes, modes)).clip(0)
        return Modes(unknown.w0, modes, quotients.tolist())
