"""Turns the names of boundaries and regions in a case into the mesh's numbers."""

import itertools
from collections.abc import Callable
from typing import cast

from msgspec.structs import replace

from ..errors import InputError
from ..io.meshes import MeshInfo
from ..io.meshes.info import group_text
from ..io.options import matching
from .kinds import Label, Labels, is_box
from .settings import CaseSettings, PhysicsSection

_SIDES = {
    1: ("left", "right"),
    2: ("left", "right", "bottom", "top"),
    3: ("left", "right", "front", "back", "bottom", "top"),
}


def with_numbers(settings: CaseSettings, mesh: MeshInfo | None, dimension: int) -> CaseSettings:
    """Each label becomes a list of numbers. Only `known_boundary = "all"` and a shape stay."""

    def side(label: Label) -> int:
        names = _SIDES[dimension]
        label = next(iter(matching(label, names)), label) if isinstance(label, str) else label
        if label not in (*names, *range(1, len(names) + 1)):
            raise InputError(f"a box has no boundary {label!r}: its sides are {', '.join(names)}")
        return names.index(label) + 1 if isinstance(label, str) else label

    physics, medium = settings.physics, settings.medium
    boundary = mesh.boundary_id if mesh else side
    physics = replace(
        physics,
        neumann=_numbers(physics.neumann, boundary),
        dirichlet=_numbers(physics.dirichlet, boundary),
    )
    if mesh:
        _check_reflecting(mesh, physics)
    known = medium.known_boundary
    if isinstance(known, str) and known not in (mesh.boundaries.values() if mesh else ()):
        known = next(iter(matching(known, ("all", "none"))), known)
        medium = replace(medium, known_boundary=known)
    if known != "all":
        numbers = [] if known == "none" else _numbers(known, boundary)
        medium = replace(medium, known_boundary=numbers)
    region = medium.known_region
    if not (region is None or isinstance(region, dict) or is_box(region)):
        if mesh is None:
            raise InputError("a box has no named regions: give known_region as a box or a shape")
        medium = replace(medium, known_region=_numbers(cast(Labels, region), mesh.region_id))
    return replace(settings, physics=physics, medium=medium)


def _check_reflecting(mesh: MeshInfo, physics: PhysicsSection) -> None:
    neumann, dirichlet = (cast(list[int], one) for one in (physics.neumann, physics.dirichlet))

    def named(*numbers: int) -> str:
        return group_text({number: mesh.boundaries[number] for number in numbers})

    for number in set(neumann) & mesh.topology.interior:
        raise InputError(
            f"neumann names {named(number)}, which lies between cells and so cannot reflect: "
            "remove it, or leave the far side out of the mesh"
        )
    for one, other in itertools.product(neumann, dirichlet):
        if one != other and mesh.topology.share_facets(one, other):
            raise InputError(
                f"boundaries {named(one, other)} overlap, and are both neumann and dirichlet "
                "there: name groups that do not"
            )


def _numbers(given: Labels, number: Callable[[Label], int]) -> list[int]:
    return [number(label) for label in (given if isinstance(given, list) else [given])]
