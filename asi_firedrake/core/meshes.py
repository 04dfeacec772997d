"""Meshes of a box anywhere in space, from arrays, or by refinement."""

from collections.abc import Sequence

import firedrake
import numpy as np
from firedrake import (
    MAX,
    MIN,
    BoxMesh,
    Function,
    FunctionSpace,
    IntervalMesh,
    MeshHierarchy,
    RectangleMesh,
    SpatialCoordinate,
    VectorFunctionSpace,
    assemble,
    interpolate,
)
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI
from numpy.typing import ArrayLike
from pyadjoint import no_annotations

from .elements import is_continuous
from .fields import Mesh, bounding_box, values_of
from .parallel import anywhere


def box_mesh(box: ArrayLike, cells: Sequence[int], comm: MPI.Comm, diagonal: str = "left") -> Mesh:
    """Sides are numbered 1, 2 in x, 3, 4 in y and 5, 6 in z. `diagonal` applies in 2-D."""
    box, counts = np.array(box, dtype=float), [int(count) for count in cells]
    sides = np.ptp(box, axis=1)
    if len(box) == 2:
        mesh = RectangleMesh(*counts, *sides, diagonal=diagonal, comm=comm)
    else:
        mesh = (IntervalMesh if len(box) == 1 else BoxMesh)(*counts, *sides, comm=comm)
    mesh.coordinates.dat.data_with_halos[...] += box[:, 0]
    return mesh


def simplex_mesh(points: np.ndarray, cells: np.ndarray, comm: MPI.Comm) -> Mesh:
    return firedrake.Mesh(plex_from_cell_list(points.shape[1], cells, points, comm), comm=comm)


@no_annotations
def refined_mesh(base: Mesh, refinements: int) -> Mesh:
    """Where `base` is now. Firedrake refines its DMPlex, which stays where the mesh was made."""
    plex, space = base.topology_dm, FunctionSpace(base, "CG", 1)
    now = Function(VectorFunctionSpace(base, "CG", 1)).interpolate(SpatialCoordinate(base))
    vertices, dimension = range(*plex.getDepthStratum(0)), base.geometric_dimension
    nodes, offsets = (
        np.array([section.getOffset(vertex) for vertex in vertices], dtype=int)
        for section in (space.dm.getLocalSection(), plex.getCoordinateSection())
    )
    stored = plex.getCoordinatesLocal()
    before = stored.array_r.copy()
    positions = now.dat.data_ro_with_halos.reshape(-1, dimension)
    stored.array[offsets[:, None] + np.arange(dimension)] = positions[nodes]
    try:
        return MeshHierarchy(base, refinements)[-1]
    finally:
        stored.array[:] = before


@no_annotations
def is_periodic(mesh: Mesh) -> bool:
    """Whether some vertex is in different places for the cells that share it."""
    if is_continuous(mesh.coordinates.function_space()):
        return False
    vertices = VectorFunctionSpace(mesh, "CG", 1)
    least, greatest = (
        values_of(assemble(interpolate(SpatialCoordinate(mesh), vertices, access=access)))
        for access in (MIN, MAX)
    )
    return anywhere(
        mesh.comm, (greatest - least > 1e-8 * np.ptp(bounding_box(mesh), axis=1).max()).any()
    )
