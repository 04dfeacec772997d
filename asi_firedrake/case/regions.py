"""A known region that is given by its shape: a box, a disc, a ring, a polygon or a mask file."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..errors import InputError
from ..io.models.options import ModelOptions
from ..io.models.reader import read_mask
from .kinds import NotNegative, Point, Points, Positive, is_box, require
from .survey import files_and_options

# From points, and a margin for rounding, to whether each lies inside.
Shape: TypeAlias = Callable[[np.ndarray, float], np.ndarray]

_ROUND = {"centre": Point, "radius": Positive, "inner_radius": NotNegative}


def shape_of(case: Path, given: Any, dimension: int, unit: str | None) -> Shape | None:
    """None if `given` names regions of a mesh, or nothing."""
    if isinstance(given, list) and is_box(given):
        if len(given) != dimension:
            raise InputError(f"known_region needs {dimension} intervals, one for each axis")
        return functools.partial(_in_box, np.array(given, float))
    if not isinstance(given, dict):
        return None
    if "file" in given:
        (file,), options = files_and_options(case, "known_region", given, ModelOptions)
        mask = read_mask(file, ModelOptions(**{"length_unit": unit, **options}))
        if len(mask.axes) != dimension:
            raise InputError(f"the mask is {len(mask.axes)}-D, but the domain is {dimension}-D")
        return lambda points, _: mask.sample(points, outside=0) >= 0.5
    if given.keys() == {"polygon"}:
        require(Points, corners := given["polygon"], "the polygon of known_region")
        if dimension != 2 or len(corners) < 3 or {len(one) for one in corners} != {2}:
            raise InputError("a polygon needs a 2-D domain, and three or more corners [x, y]")
        return functools.partial(_in_polygon, np.array(corners, float))
    if "centre" not in given or len(given) < 2 or not given.keys() <= _ROUND.keys():
        raise InputError(
            "as a table, known_region holds centre with radius or inner_radius or both; or "
            f"polygon; or file. It has {', '.join(given) or 'nothing'}"
        )
    for key, value in given.items():
        require(_ROUND[key], value, f"the {key} of known_region")
    radii = given.get("inner_radius", 0), given.get("radius", np.inf)
    if len(given["centre"]) != dimension or radii[0] >= radii[1]:
        raise InputError(
            f"known_region needs a centre of {dimension} numbers, and inner_radius below radius"
        )
    return functools.partial(_in_ring, given["centre"], radii)


def _in_box(box: np.ndarray, points: np.ndarray, margin: float) -> np.ndarray:
    return ((points >= box[:, 0] - margin) & (points <= box[:, 1] + margin)).all(axis=1)


def _in_ring(
    centre: list[float], radii: tuple[float, float], points: np.ndarray, margin: float
) -> np.ndarray:
    distances = np.linalg.norm(points - centre, axis=1)
    return (distances >= radii[0] - margin) & (distances <= radii[1] + margin)


def _in_polygon(corners: np.ndarray, points: np.ndarray, margin: float) -> np.ndarray:
    import matplotlib.path  # Slow to import, and most runs do not need it yet.

    outline = matplotlib.path.Path(np.r_[corners, corners[:1]], closed=True)
    # Which sign widens it depends on the order of the corners.
    inside = [outline.contains_points(points, radius=sign * 2 * margin) for sign in (1, -1)]
    return inside[0] | inside[1]
