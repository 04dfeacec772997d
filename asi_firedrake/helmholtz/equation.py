"""The Helmholtz equation in UFL. A complex form is a pair (real part, imaginary part)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from firedrake import Constant, Function, SpatialCoordinate, ds, dx, grad, inner, sqrt
from numpy.typing import ArrayLike
from ufl.domain import extract_unique_domain

from ..core.fields import Expression, Mesh
from ..errors import InputError
from .density import Density, Gardner, Rule
from .seabed import Seabed

Complex = tuple[Expression, Expression]
ComplexForm = tuple[ufl.Form | None, ufl.Form | None]

_WORDS = {
    "density": ("gardner", "unknown"),
    "seabed": ("start", "none"),
    "spreading": ("line", "point"),
}


def _times(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _inverse(a: Complex) -> Complex:
    size = a[0] ** 2 + a[1] ** 2
    return a[0] / size, -a[1] / size


class Material(NamedTuple):
    """The medium in a form. With a density, `buoyancy` is 1 / rho, and `compliance` that over u."""

    u: Expression
    attenuation: Expression | None = None
    buoyancy: Expression | None = None
    compliance: Expression | None = None


@dataclass(frozen=True)
class Layer:
    """A perfectly matched layer around `box`. It stretches x_j by 1 + i sigma_j / omega."""

    box: np.ndarray
    thickness: float
    speed: float

    # What a wave at normal incidence keeps of its amplitude after the way in and out.
    ROUND_TRIP = 1e-8

    def stretches(self, mesh: Mesh, omega: Constant) -> list[Complex]:
        peak = Constant(-1.5 * self.speed * np.log(self.ROUND_TRIP) / self.thickness)
        stretches: list[Complex] = []
        for x, (low, high) in zip(SpatialCoordinate(mesh), self.box, strict=True):
            depth = ufl.max_value(0, ufl.max_value(Constant(low) - x, x - Constant(high)))
            stretches.append((1, peak * (depth / Constant(self.thickness)) ** 2 / omega))
        return stretches


@dataclass(frozen=True, kw_only=True)
class Helmholtz:
    """-div(u grad y) - omega^2 y = f for the squared speed u, with time as exp(-i omega t).

    :param constant_density: solve -lap y - (omega^2 / u) y = f instead.
    :param density: solve -div(grad y / rho) - omega^2 y / (rho u) = f instead of either. rho is a
        CG1 Function, a function of the speed that returns UFL, or "gardner" for speeds in m/s or
        km/s. If it is "unknown", it is a second field of the medium, after the squared speed.
    :param water_density: above the seabed, beside Gardner's rule, in g/cm^3.
    :param seabed: an interface that stays sharp, and that the wave meshes follow: a depth, pairs of
        x and depth, that of the "start", or "none". By default, with a `density`, the start's if
        it has one.
    :param spreading: in 2-D, whether the sources are each a "line" across the plane or a "point".
    :param damping: for data whose traces were multiplied by exp(-damping t). It adds i times
        itself to omega.
    :param quality: a known quality factor Q, which multiplies omega^2 by 1 + i / Q. A number, or
        a function of the position `x` that returns UFL.
    :param neumann: ids of the boundaries with dy/dn = 0.
    :param dirichlet: ids of the boundaries with y = 0.
    :param pml: surround the rest of the boundary with a perfectly matched layer. Otherwise it has
        the first-order absorbing condition dy/dn = i omega y / sqrt(u).
    :param form: your own `form(u, y, v, omega)`, in place of the built-in one. It takes real trial
        and test functions and returns the real and the imaginary part of the bilinear form.
    """

    constant_density: bool = False
    density: Function | Gardner | Rule | Density | str | None = None
    water_density: float = 1.0
    seabed: ArrayLike | Seabed | str | None = None
    spreading: str = "line"
    damping: float = 0.0
    quality: float | Callable[[Expression], Expression] | None = None
    neumann: int | Sequence[int] = ()
    dirichlet: int | Sequence[int] = ()
    pml: bool = False
    form: Callable[..., ComplexForm] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.quality, int | float) and not self.quality > 0:
            raise InputError(f"the quality factor must be positive, not {self.quality}")
        if len(set(self.reflecting_ids)) < len(self.reflecting_ids):
            raise InputError("a boundary is listed twice among neumann and dirichlet")
        if self.form and (self.pml or self.quality or _ids(self.neumann)):
            raise InputError("pml, quality and neumann shape the built-in form: put them in yours")
        if self.form and (self.density is not None or self.damping or self.spreading != "line"):
            raise InputError("density, damping and spreading need the built-in form")
        if not 0 <= self.damping < np.inf:
            raise InputError(f"damping must be zero or more, not {self.damping}")
        if not 0.5 < self.water_density < 2:
            raise InputError(f"water_density is in g/cm^3, so near 1, not {self.water_density}")
        for name, words in _WORDS.items():
            value = getattr(self, name)
            if (isinstance(value, str) or name == "spreading") and value not in words:
                raise InputError(f'{name} may be "{words[0]}" or "{words[1]}", not {value!r}')
        kinds = Function | Gardner | Density | str | None
        is_rule = callable(self.density) and not isinstance(self.density, ufl.core.expr.Expr)
        if not (isinstance(self.density, kinds) or is_rule):
            raise InputError(
                'density must be a Function, "gardner", "unknown" or a function of the speed, not '
                f"{type(self.density).__name__}"
            )

    @property
    def least_fields(self) -> int:
        """Those of a medium without a map of attenuation."""
        return 2 if isinstance(self.density, Density) and self.density.is_unknown else 1

    @property
    def has_medium_in_flux(self) -> bool:
        return not self.constant_density and self.density is None

    @property
    def dirichlet_ids(self) -> tuple[int, ...]:
        return _ids(self.dirichlet)

    @property
    def reflecting_ids(self) -> tuple[int, ...]:
        return _ids(self.neumann) + _ids(self.dirichlet)

    @property
    def uniform_loss(self) -> float | None:
        """1 / Q, if it is one number."""
        if self.form or callable(self.quality):
            return None
        return 1 / self.quality if self.quality else 0.0

    def flux(self, u: Expression) -> Expression:
        """The factor of grad y under the divergence, in a uniform background."""
        if isinstance(self.density, Density):
            return 1 / self.density.on_boundary[0]
        return 1 if self.constant_density else u

    def forms(
        self,
        material: Material,
        y: ufl.Argument,
        v: ufl.Argument,
        omega: Constant,
        layer: Layer | None,
        across: Expression | None = None,
    ) -> ComplexForm:
        """A map of attenuation takes the place of `quality`.

        For point sources, i times `across` is the square of the wavenumber across the plane.
        """
        if self.form is None:
            return self._built_in(material, y, v, omega, layer, across)
        if material.attenuation is not None:
            raise InputError("a map of attenuation needs the built-in form, not one of your own")
        parts = self.form(material.u, y, v, omega)
        if not isinstance(parts, tuple | list) or len(parts) != 2:
            raise InputError("form must return a pair: the real part, and the imaginary or None")
        return parts[0], parts[1] or None

    def _built_in(
        self,
        material: Material,
        y: ufl.Argument,
        v: ufl.Argument,
        omega: Constant,
        layer: Layer | None,
        across: Expression | None,
    ) -> ComplexForm:
        mesh, (u, attenuation, buoyancy, compliance) = extract_unique_domain(y), material
        degree = 2 * y.ufl_element().degree() + 2
        if buoyancy is not None and compliance is not None:
            flux, inertia, u = buoyancy, omega**2 * compliance, buoyancy / compliance
            admittance = sqrt(buoyancy * compliance)
        elif self.constant_density:
            flux, inertia, admittance = 1, omega**2 / u, 1 / sqrt(u)
        else:
            flux, inertia, admittance = u, omega**2, sqrt(u)
        # The squared wavenumber, over omega^2 / u.
        square: Complex = (1, self._loss(mesh) if attenuation is None else attenuation)
        if self.damping:
            complex_omega = (1, Constant(self.damping) / omega)
            square = _times(square, _times(complex_omega, complex_omega))
        stiffness, volume = self._stiffness(y, v, layer.stretches(mesh, omega) if layer else [])
        mass = _times(volume, square)
        if across is not None:
            sideways = _times(volume, (0, across * y * v))
            stiffness = stiffness[0] + sideways[0], stiffness[1] + sideways[1]
            square = square[0], square[1] - across * u / omega**2
        real, imaginary = (
            (flux * stiffness[part] - mass[part] * (inertia * y * v))
            * dx(domain=mesh, degree=degree + 2 * (not self.has_medium_in_flux))
            for part in (0, 1)
        )

        # -i k flux y v, for the wavenumber k in the plane. `root` is the real part of its factor.
        is_real = isinstance(square[1], int)
        root = 1 if is_real else sqrt((sqrt(square[0] ** 2 + square[1] ** 2) + square[0]) / 2)
        impedance = omega * admittance * y * v
        for sign, where in ((1, "everywhere"), (-1, self.reflecting_ids)):
            if where:
                boundary = ds(where, domain=mesh, degree=degree)
                real += sign * square[1] / (2 * root) * impedance * boundary
                imaginary -= sign * root * impedance * boundary
        return real, imaginary

    def _loss(self, mesh: Mesh) -> Expression:
        if self.quality is None:
            return 0
        if callable(self.quality):
            return 1 / self.quality(SpatialCoordinate(mesh))
        return Constant(1 / self.quality)

    @staticmethod
    def _stiffness(
        y: ufl.Argument, v: ufl.Argument, stretches: list[Complex]
    ) -> tuple[Complex, Complex]:
        """grad y . grad v and the volume element, both in stretched coordinates."""
        volume: Complex = (1, 0)
        if not stretches:
            return (inner(grad(y), grad(v)), 0), volume
        for stretch in stretches:
            volume = _times(volume, stretch)
        factors = [_times(volume, _inverse(_times(stretch, stretch))) for stretch in stretches]
        real, imaginary = (
            sum(factor[part] * y.dx(axis) * v.dx(axis) for axis, factor in enumerate(factors))
            for part in (0, 1)
        )
        return (real, imaginary), volume


def _ids(given: int | Sequence[int]) -> tuple[int, ...]:
    return tuple(np.atleast_1d(given).tolist())
