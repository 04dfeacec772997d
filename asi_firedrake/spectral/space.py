"""The affine search space: a background plus the span of an orthonormal basis."""

from collections.abc import Iterator
from typing import Self

import numpy as np
from firedrake import Function
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from ..core import ledger
from ..core.elements import is_number
from ..core.fields import Expression, Space, as_function, nodal_values, require_field, values_of
from ..core.linalg import Options, multiply
from ..core.parallel import total
from ..errors import InputError
from .eigen import lowest_eigenpairs, require_modes
from .known import Boundary, Region, known_nodes
from .operator import WeightedOperator, mass_matrix
from .weights import Weight, default_eps


class SpectralSpace:
    """`background` plus the span of L2-orthonormal modes, read as `space[k]`.

    `eigenvalues` holds the modes' Rayleigh quotients of L_eps. From `decompose` they are its
    eigenvalues, in ascending order. Each rank holds the modes at its own nodes only.
    """

    background: Function
    eigenvalues: np.ndarray
    mass: PETSc.Mat
    basis: np.ndarray
    adapted_to: np.ndarray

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

    def __getitem__(self, index: int) -> Function:
        return as_function(self.function_space(), self.basis[index], f"mode_{index}")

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
    require_field(u, "the medium")
    if is_number(u.function_space()):
        raise InputError('a number in "R" has no modes: give it an ordinary Control')
    if eps is not None and not 0 < eps < np.inf:
        raise InputError(f"eps must be positive and finite, not {eps}")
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
