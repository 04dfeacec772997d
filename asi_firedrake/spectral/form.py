"""L_eps as a UFL form, for a user's own solves, filters and penalties."""

import numpy as np
import ufl
from firedrake import Constant, Function, assemble
from pyadjoint import no_annotations

from ..core.elements import is_number
from ..core.fields import require_field, values_of
from ..core.parallel import anywhere
from ..errors import InputError
from .variation import Variation
from .weights import Weight, default_eps, require_eps, weight_expression


def require_decomposable(u: Function, name: str) -> None:
    require_field(u, name)
    if is_number(u.function_space()):
        raise InputError('a number in "R" has no modes: give it an ordinary Control')


@no_annotations
def spectral_form(
    u: Function, *, eps: float | None = None, weight: Weight = "power", q: float = 2
) -> ufl.Form:
    """The bilinear form of L_eps[u]: `mu * inner(grad(trial), grad(test)) * dx`, plus jumps in DG.

    The arguments are those of `decompose`, whose modes are this form's eigenfunctions. The form
    has no boundary conditions. It holds a copy of `u`, so it does not follow later changes of `u`,
    and the tape does not differentiate its weight.
    """
    require_decomposable(u, "the medium")
    require_eps(eps)
    variation = Variation(u.function_space())
    variation.assign(values_of(u))
    mu = weight_expression(weight, variation, Constant(eps or default_eps(weight, u)), q)
    form = variation.stiffness(Function(u.function_space()).assign(1.0), mu)
    diagonal = assemble(form).petscmat.getDiagonal().array_r.copy()
    if anywhere(u.comm, not (np.isfinite(diagonal) & (diagonal > 0)).all()):
        raise InputError("the weight must be positive and finite everywhere")
    return form
