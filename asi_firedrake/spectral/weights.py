"""The weights mu of L_eps[w] v = -div(mu grad v). Each equals 1 / eps where w is flat."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import ufl
from firedrake import Constant, Function, FunctionSpace

from ..core.fields import bounding_box, nodal_values
from ..core.parallel import extremes
from ..errors import InputError
from .variation import Variation

# A name, a UFL expression, or a function of (w, eps) that returns one.
Weight: TypeAlias = str | ufl.core.expr.Expr | Callable[[Function, Constant], ufl.core.expr.Expr]

PAPER_EPS = 1e-8
# Weights that decay faster than 1 / slope would otherwise cut the domain apart in rounding.
_FLOOR = 1e-10
_FAST_DECAYING = ("lorentzian", "gaussian")
_PROFILES: dict[str, Callable] = {
    "power": lambda steepness, q: (1 + steepness**q) ** (-1 / q),
    "max": lambda steepness, q: 1 / ufl.max_value(steepness, 1),
    "lorentzian": lambda steepness, q: (1 + steepness**2) ** -2 + _FLOOR,
    "gaussian": lambda steepness, q: ufl.exp(-(steepness**2)) + _FLOOR,
    "constant": lambda steepness, q: 1,
}


def require_weight(weight: Weight, q: float) -> None:
    if isinstance(weight, str) and weight not in _PROFILES:
        raise InputError(f"unknown weight {weight!r}: choose from {', '.join(_PROFILES)}")
    if not 1 <= q <= 16:
        raise InputError(f'q must lie between 1 and 16, not {q}; its limit is weight = "max"')


def require_eps(eps: float | None) -> None:
    if eps is not None and not 0 < eps < np.inf:
        raise InputError(f"eps must be positive and finite, not {eps}")


def weight_expression(weight: Weight, w: Variation, eps: Constant, q: float) -> ufl.core.expr.Expr:
    require_weight(weight, q)
    if isinstance(weight, str):
        return _PROFILES[weight](w.slope / eps, q) / eps
    mu = weight if isinstance(weight, ufl.core.expr.Expr) else weight(w.field, eps)
    if shape := ufl.as_ufl(mu).ufl_shape:
        raise InputError(f"the weight must be a scalar, not of shape {shape}")
    return mu


def default_eps(weight: Weight, w: Function) -> float:
    """The paper's 1e-8, in units (powers of 1000) that make w and the domain about one."""
    mesh = w.function_space().mesh()
    size = np.abs(extremes(w.comm, w.dat.data_ro)).max() or 1.0
    unit = 1000.0 ** np.round(np.log10(size / np.ptp(bounding_box(mesh), axis=1).max()) / 3)
    if isinstance(weight, str) and weight in _FAST_DECAYING:
        variation = Variation(w.function_space())
        variation.assign(w.dat.data_ro)
        steepest = extremes(w.comm, nodal_values(FunctionSpace(mesh, "DG", 0), variation.slope))[1]
        return max(0.05 * float(steepest), PAPER_EPS * unit)
    return PAPER_EPS * unit
