"""Compact patches of cells, whose inner nodes static condensation eliminates."""

import numpy as np

from ..core.fields import Space

# Larger patches leave less to the sparse solver, but their dense work grows with the cube.
_NODES_PER_PATCH = 80


def patch_of_nodes(space: Space) -> np.ndarray:
    """For each owned node, the patch that holds all its cells, or -1.

    In 3-D there are none: patches would be nearly all surface.
    """
    mesh, owned = space.mesh(), space.dof_dset.size
    cell_nodes = space.cell_node_map().values
    if mesh.topological_dimension == 3 or not cell_nodes.size or not owned:
        return np.full(owned, -1)
    vertices = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    corners = vertices[mesh.coordinates.cell_node_map().values].min(axis=1)
    patch = np.empty(len(corners), dtype=int)
    count = max(1, round(owned / _NODES_PER_PATCH))
    for number, cells in enumerate(_bisect(corners, np.arange(len(corners)), len(corners) / count)):
        patch[cells] = number
    least = np.full(space.dof_dset.total_size, len(patch))
    greatest = np.full(space.dof_dset.total_size, -1)
    np.minimum.at(least, cell_nodes, patch[:, None])
    np.maximum.at(greatest, cell_nodes, patch[:, None])
    return np.where(least == greatest, least, -1)[:owned]


def _bisect(corners: np.ndarray, cells: np.ndarray, size: float) -> list[np.ndarray]:
    parts = round(len(cells) / size)
    if parts < 2:
        return [cells]
    keys = corners[cells, np.ptp(corners[cells], axis=0).argmax()]
    # Cells with the same corner stay together, so a structured mesh is cut along its lines.
    cut = np.quantile(keys, parts // 2 / parts, method="nearest")
    below = keys < cut - 1e-9 * np.ptp(keys)
    if not below.any():
        return [cells]
    return _bisect(corners, cells[below], size) + _bisect(corners, cells[~below], size)
