"""An EnsembleReducedFunctional: this member's tape, and derivatives summed by position."""

import numpy as np
from firedrake.adjoint import EnsembleReducedFunctional
from pyadjoint import Block, Tape
from pyadjoint.enlisting import Enlist
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..core.components import component_spaces, component_values
from ..core.fields import Space
from ..core.members import Members
from ..errors import InputError
from ..internals.blocks import own_derivatives


def own_part(functional: AbstractReducedFunctional) -> AbstractReducedFunctional:
    is_shared = isinstance(functional, EnsembleReducedFunctional)
    return functional.local_reduced_functional if is_shared else functional


def tape_of(functional: AbstractReducedFunctional) -> Tape | None:
    return getattr(own_part(functional), "tape", None)


def blocks_of(functional: AbstractReducedFunctional) -> list[Block]:
    return [] if (tape := tape_of(functional)) is None else tape.get_blocks()


def of_each_member(functional: AbstractReducedFunctional, fact: object) -> list:
    """What each member has to say of its own part."""
    is_shared = isinstance(functional, EnsembleReducedFunctional)
    return functional.ensemble.ensemble_comm.allgather(fact) if is_shared else [fact]


def member_number(functional: AbstractReducedFunctional) -> int:
    is_shared = isinstance(functional, EnsembleReducedFunctional)
    return functional.ensemble.ensemble_comm.rank if is_shared else 0


def require_shared_controls(functional: AbstractReducedFunctional) -> None:
    if isinstance(functional, EnsembleReducedFunctional) and not functional.scatter_control:
        raise InputError("invert recovers one medium for all members: pass scatter_control=True")


def nodal_derivative(functional: AbstractReducedFunctional) -> list[np.ndarray]:
    """For each component of each control, at this rank's nodes."""
    is_shared = isinstance(functional, EnsembleReducedFunctional)
    duals = own_derivatives(functional) if is_shared else Enlist(functional.derivative())
    parts = [values for dual in duals for values in component_values(dual)]
    if not is_shared:
        return parts
    members = Members(functional.ensemble.ensemble_comm)
    return list(map(members.total, scalar_spaces(functional), parts))


def scalar_spaces(functional: AbstractReducedFunctional) -> list[Space]:
    """Those of the components of its controls, in turn."""
    spaces = (control.control.function_space() for control in functional.controls)
    return [one for space in spaces for one in component_spaces(space)]
