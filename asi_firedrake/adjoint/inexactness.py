"""How far the solves on a tape may be off, by the options that they state."""

from firedrake.adjoint_utils.blocks import GenericSolveBlock
from petsctools import flatten_parameters
from pyadjoint.reduced_functional import AbstractReducedFunctional

from .ensembles import blocks_of

# A solve's error exceeds the tolerance of its residual.
_ERROR_OVER_TOLERANCE = 30
# Absolute tolerances and counts of iterations do not tell the relative error.
_UNTOLD = 1e-2


def inexactness(functional: AbstractReducedFunctional) -> float:
    """The greatest relative error on this member's tape. Zero if no solve states when it stops."""
    stated = [
        flatten_parameters(keywords.get("solver_parameters") or {})
        for block in blocks_of(functional)
        if isinstance(block, GenericSolveBlock)
        for keywords in (block.forward_kwargs, block.adj_kwargs)
    ]
    return max((_error(*option) for options in stated for option in options.items()), default=0.0)


def _error(name: str, value: float | str) -> float:
    if name in ("ksp_rtol", "snes_rtol", "snes_stol"):
        return _ERROR_OVER_TOLERANCE * float(value)
    return _UNTOLD if name in ("ksp_atol", "snes_atol", "ksp_max_it") else 0.0
