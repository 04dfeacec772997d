"""A check of new factors against their matrix, at the place where they are weakest.

A residual on the whole mesh would cost a seventh of a gradient with eight sources.
"""

import numpy as np

from ...core.elimination.cells import CellMatrices
from ...core.elimination.fronts import Fronts, Solutions
from ...core.linalg import chirp
from ...core.parallel import in_bulk, total
from ..discretisation.cells import Cells
from .skeleton import DenseSkeleton, SparseSkeleton

_NODES_PER_RANK = 16


def sampled_residual(
    cells: Cells, matrices: CellMatrices, fronts: Fronts, skeleton: DenseSkeleton | SparseSkeleton
) -> float:
    """Of a solve with loads at a few nodes: at those nodes, relative to the terms that it sums."""
    loaded = fronts.weakest_nodes(_NODES_PER_RANK)
    loads = chirp(cells.numbers[loaded])
    reduced, on_edges = fronts.reduce(loaded, loads[:, None])
    wave = Solutions(fronts, reduced, skeleton.solve(on_edges, False))

    # A node between ranks gets terms from each of them.
    sample = np.unique(np.concatenate(in_bulk(cells.comm).allgather(cells.numbers[loaded])))
    cell, row = np.nonzero(np.isin(cells.numbers, sample)[cells.nodes])
    nodes, entries = cells.nodes[cell], matrices.values(cell)[np.arange(len(cell)), row]
    terms = entries * wave.at(nodes.ravel()).reshape(nodes.shape)
    sums = np.zeros((len(sample), 2), dtype=complex)
    places = np.searchsorted(sample, cells.numbers[cells.nodes[cell, row]])
    np.add.at(sums, places, np.c_[terms.sum(axis=1), np.abs(terms).sum(axis=1)])
    sums[np.searchsorted(sample, cells.numbers[loaded]), 0] -= loads
    gap, size = np.linalg.norm(total(cells.comm, sums), axis=0)
    return float(gap / (size or 1))
