"""Matrices that are kept cell by cell, and the nodes that their rows and columns stand for."""

import numpy as np
import scipy.sparse
import ufl
from firedrake import TestFunction, TrialFunction
from firedrake.assemble import get_assembler

from ...core import ledger
from ...core.elimination.cells import CellMatrices
from ...core.fields import Space
from ...core.parallel import in_bulk
from ...internals.compiled import stored_values

_PATTERN = ("cell", "exterior_facet")


class Cells:
    """Those that this rank owns, in the order in which `broken`, a space, numbers their nodes.

    `nodes` are local, and may lie in the halo. `numbers` are the global ones of the local nodes.
    """

    def __init__(self, space: Space, broken: Space) -> None:
        mesh, self.comm, self.owned = space.mesh(), space.comm, space.dof_dset.size
        self.broken = broken
        own, self.width = broken.cell_node_map().values, space.cell_node_map().arity
        nodes = np.empty(own.size, dtype=np.intc)
        nodes[own] = space.cell_node_map().values
        self.nodes = nodes.reshape(-1, self.width)
        self.numbers = space.dof_dset.lgmap.indices
        vertices = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
        # The least of each coordinate, which the cells that share a box of a grid have in common.
        self.corners = np.empty((len(own), mesh.geometric_dimension))
        self.order = own[:, 0] // self.width
        self.corners[self.order] = vertices[mesh.coordinates.cell_node_map().values].min(axis=1)

    def summed(self, matrices: CellMatrices) -> scipy.sparse.csr_array:
        """This rank's share of the whole matrix, on its local nodes."""
        rows, columns = np.repeat(self.nodes, self.width), np.tile(self.nodes, self.width).ravel()
        shape = (len(self.numbers),) * 2
        return scipy.sparse.csr_array((matrices.values().ravel(), (rows, columns)), shape=shape)

    def shared(self) -> np.ndarray:
        """A mask of the local nodes that lie in cells of several ranks."""
        borrowed = self.numbers[np.unique(self.nodes[self.nodes >= self.owned])]
        return np.isin(self.numbers, np.concatenate(in_bulk(self.comm).allgather(borrowed)))


class CellAssembler:
    """For the real and the imaginary part of a bilinear form. Either may be None."""

    def __init__(self, cells: Cells, forms: list[ufl.Form | None]) -> None:
        self._shape, self._parts = (len(cells.nodes), cells.width, cells.width), {}
        broken = TestFunction(cells.broken), TrialFunction(cells.broken)
        for part, form in enumerate(forms):
            if form:
                by_cell = ufl.replace(form, dict(zip(form.arguments(), broken, strict=True)))
                assembler = get_assembler(by_cell, allocation_integral_types=_PATTERN)
                self._parts[part] = assembler, assembler.allocate()

    def assemble(self) -> CellMatrices:
        """They hold until the next call."""
        with ledger.phase("assembly"):
            values = {
                part: stored_values(assembler.assemble(tensor=tensor).petscmat).reshape(self._shape)
                for part, (assembler, tensor) in self._parts.items()
            }
        return CellMatrices(values[0] if 0 in values else np.zeros(self._shape), values.get(1))

    def destroy(self) -> None:
        for _, tensor in self._parts.values():
            tensor.petscmat.destroy()
