"""The user's reduced functional, seen through each parameter's SpectralControl."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np
from firedrake import Ensemble, Function
from pyadjoint import ReducedFunctional
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..adjoint.ensembles import (
    blocks_of,
    nodal_derivative,
    of_each_member,
    own_part,
    tape_of,
)
from ..adjoint.gauss_newton import GaussNewton
from ..adjoint.noise import NoiseSampler
from ..adjoint.replay import Replay, differentiated_controls
from ..adjoint.squares.taped import Squares
from ..core.components import joined
from ..core.fields import as_function
from ..core.parallel import dot
from ..errors import InputError
from ..internals.schedules import has_schedule
from .controls import owners, require_controls
from .history import Finding
from .unknown import Course, Unknown


class Objective:
    """Evaluates the misfit at coefficients, and gives its derivative at every node.

    Its `unknowns` leave out those that `derivative_components` does: they stay where they are.
    """

    def __init__(
        self,
        functional: AbstractReducedFunctional,
        unknowns: list[Unknown],
        noise_misfit: float | None,
        before_evaluation: Callable[[], None],
    ) -> None:
        require_controls(functional, unknowns)
        self.functional, self.noise_misfit = functional, noise_misfit
        self._all, self._owners = unknowns, owners(functional)
        moving = differentiated_controls(functional)
        self._places = [place for place, owner in enumerate(self._owners) if owner in moving]
        self.unknowns = [unknowns[place] for place in self._places]
        self.squares = Squares(functional)
        self._sampler = NoiseSampler(functional, self.squares)
        self._replay, self._gauss_newton = Replay(functional), GaussNewton(functional)
        self.has_schedule = any(of_each_member(functional, has_schedule(tape_of(functional))))
        self.is_of_boundary_data = self._sampler.is_of_boundary_data()
        self.evaluations = 0
        # Whether Gauss-Newton steps can be taken, and any fault in the tangent, once that is tried.
        self.tangent: tuple[bool, list[Finding]] | None = None
        self._before_evaluation = before_evaluation
        self._derivative: list[np.ndarray] | None = None
        # Where the tape stands, and the unknowns' own arrays if it is at their iterate.
        self._fields: list[np.ndarray] | None = None
        self._iterate: list[np.ndarray] | None = None
        self._value = np.nan

    @property
    def has_tangent(self) -> bool:
        return self.tangent is not None and self.tangent[0]

    @property
    def has_gaussian_priors(self) -> bool:
        """On all its fields."""
        return all(unknown.is_gaussian or unknown.is_number for unknown in self.unknowns)

    @contextmanager
    def detour(self, functional: AbstractReducedFunctional) -> Iterator["Objective"]:
        """Another functional of the same unknowns. Its evaluations count as ours."""
        other = Objective(functional, self._all, None, self._before_evaluation)
        try:
            yield other
        finally:
            self.evaluations += other.evaluations
            self.forget()

    @contextmanager
    def sketched(self, has_tangent: bool, turn: float = 0.0) -> Iterator[float]:
        """Within it, tangents and samples of the noise may come from a share of the data.

        They are scaled to stand for all. Yields that share, which is all unless the caller
        `has_tangent`: a difference of gradients needs them whole.
        As the `turn` goes from zero to one, the shares go through all the data.
        """
        self.at_iterate()
        self.derivative()
        with ExitStack() as stack:
            blocks = [one for one in blocks_of(self.functional) if hasattr(one, "sketched")]
            shares = [stack.enter_context(one.sketched(turn)) for one in blocks if has_tangent]
            yield min(of_each_member(self.functional, min(shares, default=1.0)))

    def at_coefficients(self, coefficients: Sequence[np.ndarray]) -> float:
        controls = [unknown.control for unknown in self.unknowns if unknown.control]
        pairs = list(zip(controls, coefficients, strict=True))
        return self._evaluate(
            [control.medium(beta) for control, beta in pairs],
            [control.space.expand(beta) for control, beta in pairs],
        )

    def at_fields(self, fields: list[np.ndarray]) -> float:
        pairs = zip(self.unknowns, fields, strict=True)
        return self._evaluate([as_function(u.space, u.mapping.medium(w)) for u, w in pairs], fields)

    def at_iterate(self) -> float:
        """The misfit at the unknowns' `w`. It costs nothing if the tape is already there."""
        if self._iterate is not None:
            pairs = zip(self._iterate, self.unknowns, strict=True)
            if all(w is unknown.w for w, unknown in pairs):
                return self._value
        media = [unknown.medium() for unknown in self.unknowns]
        self._evaluate(media, [unknown.w for unknown in self.unknowns])
        self._iterate = self._fields
        return self._value

    @contextmanager
    def screening(self) -> Iterator[None]:
        """Spikes that are set aside within it count again afterwards."""
        try:
            yield
        finally:
            self.squares.keep_all()
            self.forget()

    @contextmanager
    def undone_on(self, *failures: type[BaseException]) -> Iterator[None]:
        """These put the unknowns back where they were."""
        before = [unknown.w for unknown in self.unknowns]
        try:
            yield
        except failures:
            for unknown, w in zip(self.unknowns, before, strict=True):
                unknown.w = w
            raise

    def set_aside_spikes(self) -> None:
        """Those that the sums of squares show at the iterate."""
        if self.squares.exist:
            self.at_iterate()
            if self.squares.set_aside_spikes():
                self.forget()

    def forget(self) -> None:
        """The functional has changed."""
        self._derivative = self._fields = self._iterate = None
        self.squares.frozen.thaw()

    def last_point(self) -> list[np.ndarray]:
        """The searched fields that the last evaluation saw, within their bounds."""
        assert self._fields is not None
        return [u.mapping.admissible(w) for u, w in zip(self.unknowns, self._fields, strict=True)]

    def accept(self) -> None:
        """Make the last point evaluated the iterate."""
        for unknown, w in zip(self.unknowns, self.last_point(), strict=True):
            unknown.w = w
        self._fields = self._iterate = [unknown.w for unknown in self.unknowns]

    def derivative(self) -> list[np.ndarray]:
        """In the searched fields, at the last point evaluated. Zero at the known nodes."""
        if self._derivative is None:
            with self._replay.running(), self.squares.frozen.in_place():
                self._derivative = nodal_derivative(self.functional)
        return self._in_searched_fields(self._derivative)

    def slope_along(self, directions: list[np.ndarray]) -> float:
        """By a tangent run of the tape. NotImplementedError if a block has none."""
        with self.squares.frozen.in_place():
            return self._replay.slope_along(self.as_changes(directions))

    def as_changes(self, directions: list[np.ndarray]) -> list[Function]:
        """Of all the controls, for these changes of the searched fields."""
        changes = dict(zip(self._places, self._chained(directions), strict=True))
        return self._as_controls(
            [as_function(u.space, changes.get(k, 0.0)) for k, u in enumerate(self._all)]
        )

    def is_of_squares(self) -> bool:
        """Whether it only adds up squared residuals: in sums, in integrals, or those of waves."""
        misfit = self.at_iterate()
        self._derivative = None
        self.derivative()
        return self._gauss_newton.find(misfit)

    def gauss_newton(self, directions: list[np.ndarray]) -> list[np.ndarray]:
        """Its action in the searched fields, once the functional `is_of_squares`."""
        with self.squares.frozen.in_place():
            return self._in_searched_fields(self._gauss_newton.times(self.as_changes(directions)))

    def sees_a_residual(self) -> bool:
        self.at_iterate()
        self.derivative()
        return self._sampler.sees_a_residual()

    def begin(self) -> None:
        """At the start: the misfit must be finite and depend on every control."""
        if not np.isfinite(value := self.at_iterate()):
            raise InputError("the functional is NaN or infinite at the start: check the data")
        self.derivative()
        owned = [self._owners[place] for place in self._places]
        unused = [self.functional.controls[owner].adj_value is None for owner in owned]
        is_taped = isinstance(own_part(self.functional), ReducedFunctional)
        unused_by_all = np.all(of_each_member(self.functional, unused), axis=0) & is_taped
        if unused_by_all.any() and not unused_by_all.all():
            raise InputError(
                f"the functional does not depend on control "
                f"{owned[unused_by_all.argmax()] + 1}: build the model from the Function "
                "given to that Control, or leave it out"
            )
        if unused_by_all.any():
            raise InputError(
                "the functional does not depend on its control: call continue_annotation() before "
                "building the model, and build it from the Function given to Control"
            )
        assert self._derivative is not None
        for place, unknown, dual in zip(
            self._places, self.unknowns, self.derivative(), strict=True
        ):
            ones, whole = np.ones_like(dual), np.abs(self._derivative[place])
            free, held = (dot(unknown.comm, whole, one) for one in (~unknown.known, unknown.known))
            if free < 1e-12 * held:
                name = f"parameter {place + 1}" if len(self._all) > 1 else "the medium"
                raise InputError(
                    f"the functional depends on {name} only where that is held at the start, which "
                    "by default is the whole boundary: pass Parameter(start, known_boundary=None), "
                    "or put a coefficient of the boundary on a Submesh"
                )
            steepness = dot(unknown.comm, np.abs(dual), ones)
            unknown.states[Course].reach = abs(value) / steepness if steepness else 1.0

    def at_start(self) -> float:
        starts = [as_function(unknown.space, unknown.start) for unknown in self.unknowns]
        return self._evaluate(starts, [unknown.w0 for unknown in self.unknowns])

    def noise_floor(self) -> float | None:
        """The misfit that noise accounts for, as given or else as estimated at the iterate."""
        if self.noise_misfit is None:
            self.at_iterate()
            self.derivative()
            return self._sampler.estimated_misfit()
        return self.noise_misfit

    def noise_derivative(self, seed: int, amplified: bool = True) -> list[np.ndarray]:
        """The derivative that another draw of the noise would give, at the iterate."""
        with self._another_adjoint():
            return self._in_searched_fields(self._sampler.derivative(seed, amplified))

    def data_count(self) -> int:
        """Of the real values that the misfit compares, at the iterate. Zero if it does not show."""
        self.derivative()
        if self.squares.are_all_of(self.at_iterate()):
            return self.squares.count()
        with self._another_adjoint():
            return self._sampler.count()

    def ensemble(self) -> Ensemble | None:
        """The Ensemble that the functional, or a block on its tape, works on. Or None."""
        holders = [self.functional, *blocks_of(self.functional)]
        return next((one.ensemble for one in holders if getattr(one, "ensemble", None)), None)

    def resolution(self) -> float | None:
        """The finest that a block on the tape declares, if any does."""
        declared = [getattr(block, "resolution", None) for block in blocks_of(self.functional)]
        everyones = of_each_member(self.functional, declared)
        return min((length for own in everyones for length in own if length), default=None)

    @contextmanager
    def _another_adjoint(self) -> Iterator[None]:
        if self.has_schedule:
            # A checkpoint schedule allows one adjoint run for each forward run.
            self._run_tape([unknown.medium() for unknown in self.unknowns])
        with self._replay.running(), self.squares.frozen.in_place():
            yield

    def _evaluate(self, media: list[Function], fields: list[np.ndarray]) -> float:
        self._before_evaluation()
        self.forget()
        self.evaluations += 1
        self._value = self._run_tape(media)
        self._fields = fields
        return self._value

    def _run_tape(self, media: list[Function]) -> float:
        moved = dict(zip(self._places, media, strict=True))
        parts = [moved[k] if k in moved else one.medium() for k, one in enumerate(self._all)]
        return self._replay.value_at(self._as_controls(parts))

    def _as_controls(self, parts: list[Function]) -> list[Function]:
        return joined(parts, [one.control.function_space() for one in self.functional.controls])

    def _in_searched_fields(self, duals: list[np.ndarray]) -> list[np.ndarray]:
        """From one for each component."""
        return self._chained([duals[place] for place in self._places])

    def _chained(self, vectors: list[np.ndarray]) -> list[np.ndarray]:
        assert self._fields is not None
        return [
            ~unknown.known * unknown.mapping.slope(w) * vector
            for unknown, w, vector in zip(self.unknowns, self._fields, vectors, strict=True)
        ]
