"""The misfit's curvature for a Newton step: from the tape's tangent, or by differences."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ...core.parallel import dot, extremes
from ..history import Finding
from ..objective import Objective
from ..unknown import Unknown

Curvature: TypeAlias = Callable[[list[np.ndarray]], list[np.ndarray]]

# Of the searched field's scale.
_DIFFERENCE = 1e-5
# Loose enough for iterative solvers.
_AGREEMENT = 1e-2


def may_be_newton(objective: Objective) -> bool:
    """For waves and for integrals over the domain, quasi-Newton steps cost less."""
    return objective.squares.exist or objective.is_of_boundary_data


def try_tangent(objective: Objective) -> tuple[bool, list[Finding]]:
    """Whether the functional is a sum of squares with a sound tangent, and any fault in that."""
    squares = objective.squares
    if objective.has_schedule or not (objective.is_of_squares() and squares.freeze()):
        return False, []
    is_sound, faults = compare_tangent(objective)
    if not is_sound:
        squares.unfreeze()
    ending = ", so the run took quasi-Newton steps"
    return is_sound, [Finding("tangent", f"the tape's tangent {one}{ending}", {}) for one in faults]


def compare_tangent(objective: Objective) -> tuple[bool, list[str]]:
    """Whether it agrees with the adjoint at the last point, and its fault unless it is absent."""
    duals = list(zip(objective.unknowns, objective.derivative(), strict=True))
    directions = [dual / unknown.operator.volumes for unknown, dual in duals]
    expected = sum(dot(u.comm, dual, d) for (u, dual), d in zip(duals, directions, strict=True))
    try:
        slope = objective.slope_along(directions)
    except NotImplementedError:
        return False, []
    except Exception as error:  # Few models have ever had their tangent run.
        return False, [f"failed with {error!r}"]
    if math.isclose(slope, expected, rel_tol=_AGREEMENT):
        return True, []
    return False, [f"gives the slope {slope:.4g} where the adjoint gives {expected:.4g}"]


def curvature_of(objective: Objective) -> Curvature:
    """At the iterate: Gauss-Newton's if the tape allows, or else from differences of gradients."""
    if objective.tangent is None:
        objective.tangent = try_tangent(objective)
    objective.at_iterate()
    return objective.gauss_newton if objective.has_tangent else by_differences(objective)


def curvature_in(objective: Objective, unknown: Unknown) -> Callable[[np.ndarray], np.ndarray]:
    """Likewise on each of some rows, with the other parameters held."""
    curvature, unknowns = curvature_of(objective), objective.unknowns

    def images(rows: np.ndarray) -> np.ndarray:
        changes = ([row if one is unknown else 0 * one.w for one in unknowns] for row in rows)
        return np.reshape([curvature(one)[unknowns.index(unknown)] for one in changes], rows.shape)

    return images


def by_differences(objective: Objective) -> Curvature:
    unknowns, here = objective.unknowns, objective.derivative()

    def curvature(directions: list[np.ndarray]) -> list[np.ndarray]:
        pairs = list(zip(unknowns, directions, strict=True))
        largest = max(float(extremes(u.comm, np.abs(d))[1]) / u.scale for u, d in pairs)
        length = _DIFFERENCE / (largest or 1.0)
        objective.at_fields([u.mapping.admissible(u.w + length * d) for u, d in pairs])
        return [(new - old) / length for new, old in zip(objective.derivative(), here, strict=True)]

    return curvature
