"""A field to be recovered, during a run."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from firedrake import Function
from firedrake.petsc import PETSc

from ..core.elements import described, is_number, space_on
from ..core.fields import Mesh, Space, as_function, node_coordinates, values_of
from ..core.linalg import multiply
from ..core.parallel import anywhere, extremes
from ..core.points import interpolation
from ..errors import InputError
from ..spectral.basis import orthonormalise
from ..spectral.control import SpectralControl
from ..spectral.gaussian import Gaussian, Matern
from ..spectral.known import interface_sides, known_nodes
from ..spectral.layering import Layering
from ..spectral.operator import WeightedOperator
from ..spectral.parametrisation import Parametrisation
from ..spectral.smoothing import Smoother
from ..spectral.space import SpectralSpace
from ..spectral.weights import Weight
from .parameter import UNSTATED, Parameter, listed_signs, listed_values, narrowed
from .state import States, number, vector

# A positive start is kept within this factor of its range, unless bounds are given.
_DEFAULT_RANGE = 100.0


@dataclass
class Course:
    """What the outer loop keeps of a parameter, whatever the strategy."""

    # The medium that the present stage was taped at.
    stage_start: np.ndarray = vector("stage_start", constant=True)
    # The uniform change that would remove the start's misfit: a scale for a start of zero.
    reach: float = number("reach", 0.0)


@dataclass
class Chosen:
    """The prior that the data have chosen, once they have, and why."""

    prior: str | None = number("chosen_prior")
    reason: str | None = number("prior_reason")


class Unknown:
    """A parameter on one mesh. `w` is the searched field: the medium or its logarithm.

    With `states`, it is all that a restart needs.
    """

    def __init__(
        self, space: Space, start: np.ndarray, known: np.ndarray, mapping: Parametrisation
    ) -> None:
        self.space, self.comm, self.known, self.mapping = space, space.comm, known, mapping
        self.start, self.is_number = start, is_number(space)
        # Whether the boundary is held only by default.
        self.is_level_open = False
        # Whether the user gave any.
        self.has_bounds = False
        # Those that a piece may take, if they are known.
        self.values: list[float] = []
        # As the user has named it, and the matrix of a `Gaussian` on this mesh.
        self.prior: str | None = None
        self.gaussian: Gaussian | None = None
        self.precision: PETSc.Mat | None = None
        # A row for each known interface, which is one on its inner side.
        self.interfaces: np.ndarray = np.empty((0, len(start)))
        self.shares_edges = False
        self.w0 = mapping.searched(start)
        self.w = self.w0.copy()
        self.states = States([Course, Chosen])
        self._interpolations: dict[Space, PETSc.Mat] = {}
        self.operator: WeightedOperator
        self.control: SpectralControl | None = None
        # The metric of `operator`, if it has one.
        self.layering: Layering | None = None

    @classmethod
    def of(cls, parameter: Parameter, prefers_log: bool) -> "Unknown":
        space, start = parameter.start.function_space(), values_of(parameter.start)
        least, greatest = map(float, extremes(space.comm, start))
        bounds, values = parameter.bounds, listed_values(parameter.values)
        prior, boundary = parameter.prior, parameter.known_boundary
        is_own = isinstance(prior, Gaussian)
        if bounds is None and least > 0 and not values and not is_own:
            bounds = least / _DEFAULT_RANGE, greatest * _DEFAULT_RANGE
        mapping = Parametrisation.on(space, bounds, bool(parameter.log))
        clipped = np.clip(start, mapping.lower, mapping.upper)
        if anywhere(space.comm, not np.allclose(start, clipped, rtol=1e-9, atol=0)):
            raise InputError(f"the start, from {least:g} to {greatest:g}, lies outside the bounds")
        mapping = narrowed(mapping, clipped, values, listed_signs(parameter.signs), space.comm)
        if parameter.log is None and prefers_log and not is_own and min([least, *values]) > 0:
            positive = not anywhere(space.comm, (mapping.lower < 0).any())
            mapping = replace(mapping, log=positive)
        boundary = None if is_own and boundary is UNSTATED else boundary
        unknown = cls(space, clipped, known_nodes(space, boundary, parameter.known_region), mapping)
        unknown.values, unknown.shares_edges = values, bool(parameter.shares_edges)
        if parameter.interface is not None:
            unknown.interfaces = interface_sides(space, parameter.interface)
        if isinstance(prior, Gaussian):
            unknown.prior, unknown.gaussian = "gaussian", prior
            unknown.precision = prior.precision(space)
        else:
            unknown.prior = prior
        limits = *(parameter.bounds or ()), parameter.values, parameter.signs
        unknown.has_bounds = any(one is not None for one in limits)
        stated = parameter.known_region, parameter.values, parameter.signs
        unknown.is_level_open = boundary is UNSTATED and all(one is None for one in stated)
        return unknown

    def on(self, mesh: Mesh) -> "Unknown":
        """The same parameter, at its start, on another mesh of the domain."""
        space = space_on(mesh, described(self.space.ufl_element()))
        onto = self.onto(space)
        limits = np.clip([self.mapping.lower, self.mapping.upper], -1e300, 1e300)
        start, known, lower, upper = multiply(onto, np.array([self.start, self.known, *limits]))
        mapping = Parametrisation(lower, upper, self.mapping.log)
        moved = Unknown(space, np.clip(start, lower, upper), known > 1 - 1e-6, mapping)
        moved.values, moved.prior, moved.shares_edges = self.values, self.prior, self.shares_edges
        moved.interfaces = 1.0 * (multiply(onto, self.interfaces) > 0.4999)
        moved.has_bounds = self.has_bounds
        if self.precision is not None:
            moved.precision = self.precision.ptap(moved.onto(self.space))
        return moved

    @property
    def present_prior(self) -> str:
        """The one named, or else that which the data have chosen so far."""
        return self.prior or self.states[Chosen].prior or "blocky"

    @property
    def is_gaussian(self) -> bool:
        """Whether its penalty is quadratic."""
        return self.present_prior in ("smooth", "gaussian")

    @property
    def sides(self) -> np.ndarray | None:
        """A number for each part of the domain that the known interfaces set apart."""
        count = len(self.interfaces)
        return 2.0 ** np.arange(count) @ self.interfaces if count else None

    def another_operator(self, weight: Weight = "power", q: float = 2) -> WeightedOperator:
        """With the known nodes, interfaces and options of its own."""
        options = self.operator.solver_parameters, self.operator.options_prefix
        return WeightedOperator(self.space, self.known, weight, q, *options, self.sides)

    def starts_uniform(self) -> bool:
        return bool(np.ptp(extremes(self.comm, self.w0)) <= 1e-12 * self.scale)

    def rescale_start(self, factor: float) -> None:
        """The known nodes follow."""
        self.start = np.clip(factor * self.start, self.mapping.lower, self.mapping.upper)
        self.w0 = self.mapping.searched(self.start)
        self.w = np.where(self.known, self.w0, self.w)

    def take_over(self, other: "Unknown") -> None:
        """Carry on from the same parameter on another mesh."""
        self.w = self.field_from(other, other.w)
        carriers = (functools.partial(one, other) for one in (self.field_from, self.basis_from))
        self.states.take_over(other.states, *carriers)

    def onto(self, space: Space) -> PETSc.Mat:
        """The matrix that interpolates into `space`."""
        if self.is_number:
            return PETSc.Mat().createConstantDiagonal([(len(self.w), 1)] * 2, 1.0, self.comm)
        if space not in self._interpolations:
            self._interpolations[space] = interpolation(self.space, node_coordinates(space))
        return self._interpolations[space]

    def medium(self, state: "Unknown | None" = None) -> Function:
        """On this mesh, from our own `w` or that of the same parameter on another."""
        w = self.w if state is None or state is self else self.field_from(state, state.w)
        # The start itself, to the last digit, so that what was solved for it serves again.
        values = np.where(self.known | (w == self.w0), self.start, self.mapping.medium(w))
        return as_function(self.space, values, "medium")

    def field_from(self, other: "Unknown", w: np.ndarray) -> np.ndarray:
        """A searched field on `other`'s mesh, as the same change of the start on this one."""
        change = multiply(other.onto(self.space), w - other.w0)
        return self.mapping.admissible(self.w0 + ~self.known * change)

    def basis_from(self, other: "Unknown", basis: np.ndarray) -> np.ndarray:
        rows = ~self.known * multiply(other.onto(self.space), basis)
        return orthonormalise(self.operator.mass, rows)

    def search_in(self, background: np.ndarray, basis: np.ndarray, quotients: np.ndarray) -> None:
        """Point the control at background + span(basis), as near to `w` as that gets."""
        space = SpectralSpace.of_rows(
            self.space, self.operator.mass, background, basis, quotients, self.w
        )
        if self.control is None:
            bounds = (as_function(self.space, b) for b in (self.mapping.lower, self.mapping.upper))
            self.control = SpectralControl(space, bounds=tuple(bounds), log=self.mapping.log)
        else:
            self.control.space = space

    def restrict(self, dual: np.ndarray) -> np.ndarray:
        """A derivative at the nodes, as one in the coefficients."""
        assert self.control is not None
        return self.control.space.restrict(dual)

    @functools.cached_property
    def smoother(self) -> Smoother:
        return Smoother(self.operator)

    @functools.cached_property
    def laplacian(self) -> WeightedOperator:
        """Unlike the smoother's, it holds the known nodes."""
        laplacian = self.another_operator("constant")
        laplacian.update(np.zeros_like(self.w), 1.0)
        return laplacian

    @property
    def matern(self) -> Matern:
        return Matern(self.laplacian)

    def destroy(self) -> None:
        """Free the factors, which are made again if needed."""
        self.operator.destroy()
        for name in ("smoother", "laplacian"):
            if name in vars(self):
                vars(self).pop(name).destroy()

    @property
    def scale(self) -> float:
        """The size of a large change of `w`."""
        if self.mapping.log:
            return 1.0
        return float(np.sqrt(self.operator.mean(self.w0**2))) or self.states[Course].reach or 1.0
