"""A functional's controls must be what the user has given starts for."""

from collections.abc import Sequence

from firedrake import Function
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..adjoint.ensembles import own_part, require_shared_controls, scalar_spaces, tape_of
from ..adjoint.replay import differentiated_controls
from ..core.components import component_spaces
from ..core.elements import described
from ..core.fields import Mesh
from ..errors import InputError
from ..internals.schedules import forbids_adjoint
from .unknown import Unknown


def require_controls(
    functional: object, unknowns: Sequence[Unknown], mesh: Mesh | None = None
) -> None:
    """The controls must be in the unknowns' spaces, or in their like on `mesh`."""
    if not isinstance(functional, AbstractReducedFunctional):
        raise InputError(f"a stage must give a ReducedFunctional, not {type(functional).__name__}")
    require_shared_controls(functional)
    if forbids_adjoint(tape_of(functional)):
        raise InputError(
            "NoneCheckpointSchedule allows no derivative: use another, such as Revolve"
        )
    for control in functional.controls:
        if not isinstance(control.control, Function):
            raise InputError(
                "invert needs a functional of the medium itself, ReducedFunctional(J, Control(u)), "
                f"not of a {type(control.control).__name__}"
            )
    count, spaces = len(functional.controls), scalar_spaces(functional)
    if len(spaces) != len(unknowns):
        parts = "" if len(spaces) == count else f" with {len(spaces)} components"
        raise InputError(
            f"the functional has {count} controls{parts}, but {len(unknowns)} starts were given"
        )
    # pyadjoint hands back the derivatives in the order of the controls, whatever this one is.
    chosen = list(getattr(own_part(functional), "derivative_components", None) or ())
    if chosen and chosen != differentiated_controls(functional):
        raise InputError(
            f"derivative_components must rise from 0 to at most {count - 1}, not {chosen}"
        )
    for space, unknown in zip(spaces, unknowns, strict=True):
        if space.mesh() is not (unknown.space.mesh() if mesh is None else mesh):
            raise InputError("the start and the functional's control are on different meshes")
        if described(space.ufl_element()) != described(unknown.space.ufl_element()):
            raise InputError(
                f"the start is in {unknown.space.ufl_element()}, but the functional's control in "
                f"{space.ufl_element()}"
            )


def owners(functional: AbstractReducedFunctional) -> list[int]:
    """For each component, the place of its control."""
    spaces = (control.control.function_space() for control in functional.controls)
    return [place for place, space in enumerate(spaces) for _ in component_spaces(space)]
