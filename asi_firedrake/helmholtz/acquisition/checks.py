"""Checks of a survey against its domain, made before any long work."""

from collections.abc import Sequence

import numpy as np
from firedrake import Function

from ...core.fields import boundary_values
from ...core.parallel import extremes
from ...core.points import locate
from ...errors import InputError
from ..density import Density
from ..equation import Helmholtz
from .exterior import Illumination, PlaneWaves
from .sources import PointSources
from .survey import Survey

# Relative to the box: positions in files are rounded, often to single precision.
_ROUNDING = 1e-6


def require_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def require_placement(survey: Survey, start: Function, box: np.ndarray, is_box: bool) -> None:
    """Sources and receivers lie inside the domain, or outside it, as their kind says."""
    for what, members in (("source", survey.sources), ("receiver", survey.receivers)):
        points = members.directions if isinstance(members, PlaneWaves) else members.points
        if points is not None and points.shape[1] != len(box):
            raise InputError(f"the {what}s are {points.shape[1]}-D, but the domain is {len(box)}-D")
        if members.points is None:
            continue
        points, margin = members.points, _ROUNDING * np.ptp(box, axis=1).max()
        inside = ((points >= box[:, 0] - margin) & (points <= box[:, 1] + margin)).all(axis=1)
        if not is_box:
            inside = locate(start.function_space(), points).inside()
        if (misplaced := points[inside != members.inside]).size:
            position = ", ".join(f"{coordinate:g}" for coordinate in misplaced[0])
            problem = "outside the domain" if members.inside else "inside the domain, not outside"
            if len(misplaced) > len(points) / 2:
                problem += ", like most: are the positions in the domain's unit (length_unit)?"
            raise InputError(f"the {what} at ({position}) lies {problem}")
    if isinstance(survey.sources, Illumination):
        _require_background(start, survey.sources.background)


def require_physics(survey: Survey, equation: Helmholtz, dimension: int) -> None:
    """What the kinds of source ask of the equation."""
    is_points = isinstance(survey.sources, PointSources)
    if equation.spreading == "point" and not (dimension == 2 and is_points):
        raise InputError('spreading = "point" is for point sources inside a 2-D domain')
    if isinstance(density := equation.density, Density) and not survey.sources.inside:
        least, greatest = density.on_boundary
        if density.is_unknown or greatest > least * (1 + 1e-6):
            raise InputError(
                "with sources outside the mesh, the density must be a model or a rule, and the "
                "same all along the boundary"
            )


def _require_background(start: Function, background: float) -> None:
    for value in extremes(start.comm, boundary_values(start)):
        if abs(value / background - 1) > 1e-6:
            raise InputError(
                f"with sources outside the mesh, the medium on the boundary must equal the "
                f"background, {background:g}, but it reaches {value:g}"
            )
