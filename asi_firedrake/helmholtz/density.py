"""The density at the nodes of a medium: a model, a rule of the speed, or a field of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import ufl
from firedrake import Function, SpatialCoordinate
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives, extract_coefficients

from ..core.fields import (
    Expression,
    Space,
    as_function,
    boundary_values,
    nodal_values,
    node_coordinates,
    require_medium,
    values_of,
)
from ..core.linalg import multiply
from ..core.parallel import anywhere, extremes
from ..core.points import interpolation
from ..errors import InputError
from .seabed import Seabed

Rule: TypeAlias = Callable[[Expression], Expression]


@dataclass(frozen=True, kw_only=True)
class Gardner:
    """Gardner's rule: a density of 0.31 c^0.25 g/cm^3 in rock, for a speed c in m/s.

    `water` is the density above the seabed, and the unit of length has so many `metres`.
    """

    water: float
    metres: float | None = None


class Density:
    """What the user has `given`, in the domain of `start`. An unknown one is the second field."""

    def __init__(
        self, given: Gardner | Function | Rule | str, start: Function, seabed: Seabed | None
    ) -> None:
        self.given, self.is_unknown = given, isinstance(given, str)
        self._seabed, self._mesh = seabed, start.function_space().mesh()
        self._space: Space | None = None
        if isinstance(given, Function):
            require_medium(given, "the density")
            self.given = given.copy(deepcopy=True)
        # Its least and greatest value on the boundary, and its mean square, at the start.
        self.on_boundary, self.fingerprint = (1.0, 1.0), 0.0
        if not self.is_unknown:
            space = start.function_space()
            at_start = as_function(space, self.at(space, values_of(start)[None])[0])
            least, greatest = extremes(space.comm, boundary_values(at_start))
            self.on_boundary = float(least), float(greatest)
            self.fingerprint = space.comm.allreduce(float(np.sum(values_of(at_start) ** 2)))

    def at(self, space: Space, medium: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """Its values for the fields `medium`, and their derivatives in the squared speed."""
        given, u = self.given, medium[0]
        if space != self._space:
            self._move_to(space)
        slope: np.ndarray | float = 0.0
        if self.is_unknown:
            values = medium[1]
        elif isinstance(given, Function):
            values = self._model
        elif isinstance(given, Gardner):
            assert given.metres is not None
            values = np.where(self._water, given.water, 0.31 * (given.metres * np.sqrt(u)) ** 0.25)
            slope = ~self._water * values / (8 * u)
        else:
            self._speed.dat.data_wo[:] = np.sqrt(u)
            values, by_speed = (nodal_values(space, one) for one in self._rule)
            slope = by_speed / (2 * np.sqrt(u))
        if anywhere(space.comm, not (np.isfinite(values) & (values > 0)).all()):
            raise InputError("the density must be positive and finite, for every speed in bounds")
        return values, slope

    @no_annotations
    def _move_to(self, space: Space) -> None:
        def carried(field: Function) -> np.ndarray:
            if field.function_space() == space:
                return values_of(field)
            return multiply(interpolation(field.function_space(), points), values_of(field))

        given, points = self.given, node_coordinates(space)
        if isinstance(given, Function):
            self._model = carried(given)
        elif isinstance(given, Gardner):
            seabed = self._seabed
            self._water = seabed.is_water(points) if seabed else np.zeros(len(points), bool)
        elif callable(given):
            self._speed = Function(space)
            rule = _as_scalar(given(self._speed))
            # The rule may hold the position, and Functions on the start's mesh.
            moved = {SpatialCoordinate(self._mesh): SpatialCoordinate(space.mesh())}
            for field in extract_coefficients(rule):
                if field is not self._speed and field.function_space().mesh() is not space.mesh():
                    moved[field] = as_function(space, carried(field))
            rule = ufl.replace(rule, moved)
            self._rule = rule, expand_derivatives(ufl.diff(rule, self._speed))
        self._space = space


def _as_scalar(value: object) -> Expression:
    is_scalar = isinstance(value, ufl.core.expr.Expr) and not value.ufl_shape
    if not (is_scalar or isinstance(value, int | float)):
        raise InputError(f"a rule of the density must return a scalar in UFL, not {value!r:.60}")
    return ufl.as_ufl(value)
