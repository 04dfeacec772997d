"""What is known of the medium: the nodes at which every mode vanishes, and interfaces."""

from collections.abc import Sequence
from numbers import Integral
from typing import TypeAlias, cast

import numpy as np
import ufl
from firedrake import Function, dx
from pyadjoint import no_annotations

from ..core.boundary import boundary_nodes, lids
from ..core.elements import highest_degree
from ..core.fields import Mesh, Space, nodal_values, node_count
from ..core.parallel import anywhere
from ..errors import InputError
from .variation import weighted_by_nodes

# "on_boundary", one or several boundary ids, which include "top" and "bottom" if extruded, or None.
Boundary = str | int | Sequence[int | str] | None
# Cell ids, a UFL condition, an indicator Function or expression, or None.
Region: TypeAlias = int | Sequence[int] | ufl.core.expr.Expr | None


@no_annotations
def known_nodes(space: Space, boundary: Boundary, region: Region) -> np.ndarray:
    """A mask over this rank's nodes."""
    known = np.zeros(node_count(space), dtype=bool)
    if boundary is not None:
        known |= _on_boundary(space, boundary)
    if region is not None:
        inside = _in_region(space, region)
        if not anywhere(space.comm, inside.any()):
            raise InputError("the known region holds no node of the mesh")
        known |= inside
    return known


@no_annotations
def interface_sides(space: Space, regions: Region | Sequence[Region]) -> np.ndarray:
    """For each of the regions, a row that is one at the nodes in it."""
    is_one = not isinstance(regions, list | tuple) or all(isinstance(r, Integral) for r in regions)
    rows = []
    for region in [regions] if is_one else cast(Sequence, regions):
        if isinstance(region, str) or (isinstance(region, ufl.core.expr.Expr) and region.ufl_shape):
            raise InputError(f"an interface is the edge of a region, such as z < 0.4, not {region}")
        inside = _in_region(space, cast(ufl.core.expr.Expr, region))
        if not (anywhere(space.comm, inside.any()) and anywhere(space.comm, not inside.all())):
            raise InputError("an interface must have nodes of the mesh on both of its sides")
        rows.append(1.0 * inside)
    return np.array(rows)


def require_boundary_ids(mesh: Mesh, ids: Sequence[int | str]) -> None:
    present = [*sorted(int(marker) for marker in mesh.exterior_facets.unique_markers), *lids(mesh)]
    for marker in ids:
        if marker not in present:
            raise InputError(f"the mesh has no boundary {marker!r}: it has {present}")


def _on_boundary(space: Space, boundary: str | int | Sequence[int | str]) -> np.ndarray:
    if isinstance(boundary, str) and boundary == "on_boundary":
        return boundary_nodes(space)
    parts = np.atleast_1d(np.array(boundary, dtype=object)).tolist()
    require_boundary_ids(space.mesh(), parts)
    return boundary_nodes(space, [part if isinstance(part, str) else int(part) for part in parts])


def _in_region(space: Space, region: int | Sequence[int] | ufl.core.expr.Expr) -> np.ndarray:
    if isinstance(region, ufl.classes.Condition):
        return nodal_values(space, ufl.conditional(region, 1.0, 0.0)) > 0
    if isinstance(region, Function) and highest_degree(region.function_space()) == 0:
        return weighted_by_nodes(space, abs(region), dx).assemble().dat.data_ro > 0
    if isinstance(region, ufl.core.expr.Expr):
        return nodal_values(space, region) > 0.5
    cells = dx(tuple(np.atleast_1d(region).tolist()))
    return weighted_by_nodes(space, 1, cells).assemble().dat.data_ro > 0
