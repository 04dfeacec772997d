"""Whether a mesh has moved. Both functions are collective."""

import numpy as np

from ..internals.forms import kept_with
from .fields import Mesh
from .parallel import anywhere


def moves(mesh: Mesh) -> int:
    """A count that rises whenever the mesh is found in another place than at the last call."""
    seen, coordinates = kept_with(mesh, "motion"), mesh.coordinates.dat
    if not seen:
        seen.update(count=0, positions=coordinates.data_ro.copy())
    elif anywhere(mesh.comm, not np.array_equal(seen["positions"], coordinates.data_ro)):
        seen.update(count=seen["count"] + 1, positions=coordinates.data_ro.copy(), caches={})
        # After a write through an old view, Firedrake's own halo and search tree are stale too.
        coordinates.data_wo[...] = seen["positions"]
    return seen["count"]


def kept_until_moved(mesh: Mesh, name: str) -> dict:
    """A cache for what follows from the positions of a mesh's nodes."""
    moves(mesh)
    return kept_with(mesh, "motion").setdefault("caches", {}).setdefault(name, {})
