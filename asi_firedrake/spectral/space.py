"""The affine search space: a background plus the span of an orthonormal basis."""

from collections.abc import Iterable, Iterator, Sequence
from numbers import Real
from typing import Self, overload

import numpy as np
import ufl
from firedrake import Function, assemble
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from ..core import ledger
from ..core.fields import (
    Expression,
    Space,
    as_function,
    nodal_values,
    node_count,
    require_field,
    values_of,
)
from ..core.linalg import Options, multiply
from ..core.parallel import anywhere, total
from ..errors import InputError
from . import adapt
from .basis import orthonormalise_in_place, products
from .eigen import lowest_eigenpairs, require_modes
from .form import require_decomposable, spectral_form
from .known import Boundary, Region, known_nodes
from .operator import WeightedOperator, mass_matrix
from .weights import Weight, default_eps, require_eps


class SpectralSpace:
    """`background` plus the span of L2-orthonormal modes, read as `space[k]`.

    A slice, a list of indices or a mask gives the space of those modes. No method changes a space
    or records on the tape. Each rank holds the modes at its own nodes only.

    `eigenvalues` holds the modes' Rayleigh quotients of L_eps. From `decompose` they are its
    eigenvalues, in ascending order. They are NaN for modes of your own, and for those that `merge`
    appends.

    :param background: a scalar Function, as for `decompose`. A `SpectralControl` starts there.
    :param modes: Functions in the same function space. Copies of them are orthonormalised in
        order, and any that depends on those before it is dropped.
    """

    background: Function
    eigenvalues: np.ndarray
    mass: PETSc.Mat
    basis: np.ndarray
    adapted_to: np.ndarray

    @no_annotations
    def __init__(self, background: Function, modes: Iterable[Function]) -> None:
        require_decomposable(background, "the background")
        space, self.adapted_to = background.function_space(), values_of(background)
        self.background = as_function(space, self.adapted_to, "background")
        rows, self.mass = _rows_of(modes, space), mass_matrix(space)
        self.basis = orthonormalise_in_place(self.mass, rows)
        if not len(self.basis):
            raise InputError("a space needs at least one mode that is not zero")
        self.eigenvalues = np.full(len(self.basis), np.nan)

    @classmethod
    def of_rows(
        cls,
        function_space: Space,
        mass: PETSc.Mat,
        background: np.ndarray,
        basis: np.ndarray,
        eigenvalues: np.ndarray,
        adapted_to: np.ndarray,
    ) -> Self:
        """For the package's own layers: the rows of `basis` are orthonormal already."""
        space = cls.__new__(cls)
        space.background = as_function(function_space, background, "background")
        space.eigenvalues = eigenvalues
        space.mass, space.basis, space.adapted_to = mass, basis, adapted_to
        return space

    def __len__(self) -> int:
        return len(self.basis)

    @overload
    def __getitem__(self, index: int) -> Function: ...
    @overload
    def __getitem__(self, index: slice | Sequence[int] | np.ndarray) -> Self: ...
    def __getitem__(self, index: int | slice | Sequence[int] | np.ndarray) -> Function | Self:
        kept = np.arange(len(self))[index]
        if kept.ndim == 0:
            return as_function(self.function_space(), self.basis[kept], f"mode_{index}")
        if kept.ndim > 1 or len(np.unique(kept)) < len(kept):
            raise InputError(f"choose modes by a flat list that names each once, not by {index!r}")
        return self._spanned_by(self.basis[kept], self.eigenvalues[kept])

    def __add__(self, new: Self) -> Self:
        return self.merge(new) if isinstance(new, SpectralSpace) else NotImplemented

    def __iter__(self) -> Iterator[Function]:
        return (self[index] for index in range(len(self)))

    def function_space(self) -> Space:
        return self.background.function_space()

    def coefficients(self, v: Expression) -> np.ndarray:
        """The coefficients of the best approximation of a Function or a UFL expression."""
        return self.coefficients_of(nodal_values(self.function_space(), v))

    def project(self, v: Expression) -> Function:
        """The best approximation of `v`, in the L2 norm, in background + span."""
        return as_function(self.function_space(), self.expand(self.coefficients(v)))

    def merge(self, new: Self) -> Self:
        """The least space that holds both this one and `new`. It is also written `old + new`.

        It has the background and the starting point of `new`. Its modes are those of `new`, then
        the change of the background, then the old modes, orthonormalised in that order.
        """
        if not isinstance(new, SpectralSpace):
            raise InputError(f"a space merges with a SpectralSpace, not {type(new).__name__}")
        if new.function_space() != self.function_space():
            raise InputError("the two spaces must be on the same mesh, with the same element")
        backgrounds = values_of(self.background), values_of(new.background)
        change = adapt.change_of_background(new.mass, *backgrounds)
        basis = adapt.merge(new.mass, new.basis, change, self.basis)
        appended = np.full(len(basis) - len(new), np.nan)
        return new._spanned_by(basis, np.r_[new.eigenvalues, appended])

    @no_annotations
    def filter(self, v: Expression, tolerance: float, *, form: ufl.Form | None = None) -> Function:
        """The Function in this space that is near `v`, and departs least roughly from `background`.

        :param v: a Function or a UFL expression. It is projected into the space first.
        :param tolerance: the paper's eps_psi: how far the result may lie from that projection,
            over the projection's distance from the background, both in L2.
        :param form: the symmetric bilinear form that measures roughness. By default the
            `spectral_form` of v - background.
        """
        _require_tolerance(tolerance)
        space, values = self.function_space(), self._finite_values(v)
        if form is None:
            form = spectral_form(as_function(space, values - values_of(self.background)))
        energy, target = self._energy(form), self.coefficients_of(values)
        indicator = adapt.filtered(energy, target, tolerance)[0] if len(self) else target
        return as_function(space, self.expand(indicator), "filtered")

    def truncate(
        self,
        v: Expression,
        tolerance: float,
        *,
        dimension: int | None = None,
        rho_0: float = 0.8,
        rho_1: float = 1.2,
    ) -> tuple[Self, float]:
        """The space of the fewest modes that `v` needs, largest first, and the next tolerance.

        :param v: a Function or a UFL expression, such as the result of `filter`.
        :param tolerance: the paper's eps_psi: the norm of the coefficients of `v` that are dropped,
            over that of all, is at most this.
        :param dimension: that of the last search space. Without it the tolerance stays as it is.
        :param rho_0: keep at least this share of `dimension`. If fewer would do, the tolerance
            halves.
        :param rho_1: if more than this many times `dimension` are needed, the tolerance doubles,
            unless it would reach one.
        """
        _require_tolerance(tolerance)
        if dimension is not None and not (
            isinstance(dimension, int | np.integer) and dimension > 0
        ):
            raise InputError(f"dimension must be a positive whole number, not {dimension!r}")
        if not 0 <= rho_0 <= 1 <= rho_1:
            raise InputError(f"0 <= rho_0 <= 1 <= rho_1 must hold, but they are {rho_0}, {rho_1}")
        indicator = self.coefficients_of(self._finite_values(v))
        if not len(self):
            return self[:], tolerance
        kept, following = adapt.truncate(indicator, dimension or 0, tolerance, rho_0, rho_1)
        return self[kept], following if dimension and following < 1 else tolerance

    # The rest is for the package's own layers, and works on the nodal values of this rank.

    def coefficients_of(self, values: np.ndarray) -> np.ndarray:
        return self.restrict(multiply(self.mass, values - values_of(self.background)))

    def expand(self, coefficients: np.ndarray) -> np.ndarray:
        return values_of(self.background) + self.combine(coefficients)

    def combine(self, coefficients: np.ndarray) -> np.ndarray:
        with ledger.phase("dense products"):
            return coefficients @ self.basis

    def restrict(self, dual: np.ndarray) -> np.ndarray:
        with ledger.phase("dense products"):
            return total(self.background.comm, self.basis @ dual)

    def _spanned_by(self, basis: np.ndarray, eigenvalues: np.ndarray) -> Self:
        space, background = self.function_space(), values_of(self.background)
        return self.of_rows(space, self.mass, background, basis, eigenvalues, self.adapted_to)

    def _finite_values(self, v: Expression) -> np.ndarray:
        if not isinstance(v, ufl.core.expr.Expr | int | float) or ufl.as_ufl(v).ufl_shape:
            raise InputError(
                f"v must be a scalar Function or UFL expression, not this {type(v).__name__}"
            )
        values = nodal_values(self.function_space(), v)
        if anywhere(self.background.comm, not np.isfinite(values).all()):
            raise InputError("v holds NaN or infinity")
        return values

    def _energy(self, form: ufl.Form) -> np.ndarray:
        """The matrix of `form` in the modes."""
        arguments = form.arguments() if isinstance(form, ufl.Form) else ()
        if [one.function_space() for one in arguments] != [self.function_space()] * 2:
            raise InputError("the form must be bilinear, in the function space of the modes")
        matrix = assemble(form, mat_type="aij").petscmat
        energy = products(matrix, self.basis, self.basis)
        squares = total(self.background.comm, np.einsum("ij,ij->i", self.basis, self.basis))
        rounding = 1e-12 * matrix.norm(PETSc.NormType.INFINITY) * squares.sum()
        is_symmetric = (np.abs(energy - energy.T) <= rounding).all()
        if not is_symmetric or (np.linalg.eigvalsh(energy) < -rounding).any():
            raise InputError("the form must be finite, symmetric and never negative")
        return energy


def _rows_of(modes: Iterable[Function], space: Space) -> np.ndarray:
    if isinstance(modes, ufl.core.expr.Expr) or not isinstance(modes, Iterable):
        raise InputError(
            f"the modes must be a list of Functions, not {type(modes).__name__}; "
            "decompose(u, count) computes eigenfunctions"
        )
    rows = []
    for index, mode in enumerate(modes):
        require_field(mode, f"mode {index}")
        if mode.function_space() != space:
            raise InputError(
                f"mode {index} must be on the background's mesh, with the same element: "
                "interpolate it first"
            )
        rows.append(values_of(mode))
    return np.array(rows).reshape(len(rows), node_count(space))


def _require_tolerance(tolerance: float) -> None:
    if not (isinstance(tolerance, Real) and 0 <= float(tolerance) < 1):
        raise InputError(f"the tolerance is a share, at least 0 and below 1, not {tolerance!r}")


def space_of_no_modes(medium: Function) -> SpectralSpace:
    space, values = medium.function_space(), values_of(medium)
    return SpectralSpace.of_rows(
        space, mass_matrix(space), values, values[None][:0], np.empty(0), values
    )


@no_annotations
def decompose(
    u: Function,
    modes: int,
    *,
    eps: float | None = None,
    weight: Weight = "power",
    q: float = 2,
    known_boundary: Boundary = "on_boundary",
    known_region: Region = None,
    solver_parameters: Options | None = None,
    options_prefix: str = "spectral_",
) -> SpectralSpace:
    """The background phi_0 and the lowest eigenpairs of L_eps[u] = -div(mu grad).

    :param u: the medium, a scalar Function: CG, DG or KMV, on a mesh that may be extruded.
    :param modes: how many eigenpairs.
    :param eps: the slope below which `u` counts as flat. By default 1e-8, in units that make `u`
        and the domain about one; for "lorentzian" and "gaussian", 5% of the steepest slope.
    :param weight: mu, as "power", "max", "lorentzian", "gaussian" or "constant"; a UFL
        expression; or a function of `(u, eps)` that returns one.
    :param q: the exponent of the "power" weight (slope^q + eps^q)^(-1/q).
    :param known_boundary: where phi_0 equals `u` and the modes vanish: "on_boundary", boundary
        ids, "top" and "bottom", or None. In a DG space that holds the cells along it.
    :param known_region: likewise inside: cell ids, a UFL condition, or an indicator Function.
    :param solver_parameters: PETSc and SLEPc options, merged over the defaults.
    :param options_prefix: their prefix on the command line.
    """
    require_decomposable(u, "the medium")
    require_eps(eps)
    space, values = u.function_space(), values_of(u)
    known = known_nodes(space, known_boundary, known_region)
    operator = WeightedOperator(space, known, weight, q, solver_parameters, options_prefix)
    require_modes(operator, modes)
    try:
        operator.update(values, eps or default_eps(weight, u))
        eigenvalues, basis = lowest_eigenpairs(operator, modes)
        background = operator.background(values)
    finally:
        operator.destroy()
    return SpectralSpace.of_rows(space, operator.mass, background, basis, eigenvalues, values)
