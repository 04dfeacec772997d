"""The system that is left on the edges of all ranks' patches, and its two solvers."""

import numpy as np
import scipy.linalg
from firedrake.petsc import PETSc
from mpi4py.util import pkl5

from ...core.elimination.cells import CellMatrices
from ...core.elimination.fronts import Dissection
from ...core.linalg import BlockSolver, Options, multiply, multiply_transposed
from ...core.parallel import in_bulk, on_root
from ...errors import SolverError
from ..discretisation.cells import Cells
from .real_form import RealForm

_DIRECT = {
    "ksp_type": "preonly",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 60,  # spare workspace, for pivots that are delayed
    "mat_mumps_cntl_1": 1e-3,
}
_CAUTIOUS = {"mat_mumps_icntl_14": 500, "mat_mumps_cntl_1": 1e-2}


def _numbering(cells: Cells, dissection: Dissection) -> tuple[np.ndarray, int]:
    """Each local node's number in the skeleton, if it is there; and how many this rank owns."""
    nodes = np.unique(dissection.edge_nodes)
    own = cells.numbers[nodes[nodes < cells.owned]]
    return np.searchsorted(np.concatenate(in_bulk(cells.comm).allgather(own)), cells.numbers), len(
        own
    )


class DenseSkeleton:
    """For a few ranks, whose edges nearly all meet. The first rank solves."""

    # It is exact, so it allows no residual of its own.
    accuracy = 0.0

    def __init__(self, cells: Cells, dissection: Dissection) -> None:
        self._comm = cells.comm
        # Unlike the plain one, it takes messages of over 2 GB.
        self._post = pkl5.Intracomm(self._comm)
        numbers, owned = _numbering(cells, dissection)
        self._size = self._comm.allreduce(owned)
        self._rows = in_bulk(self._comm).allgather(numbers[dissection.edge_nodes])

    def factorise(self, complements: np.ndarray) -> None:
        def decompose() -> None:
            matrix = np.zeros((self._size, self._size), dtype=complex)
            for rows, block in zip(self._rows, blocks, strict=True):
                for row, values in zip(rows, block.reshape(len(rows), len(rows)), strict=True):
                    matrix[row, rows] += values
            *self._factors, failure = scipy.linalg.lapack.zgetrf(matrix.T, overwrite_a=True)
            if failure or not np.isfinite(self._factors[0].diagonal()).all():
                raise SolverError("the matrix of the waves is singular")

        if self._size:
            blocks = self._post.gather(complements)
            on_root(self._comm, decompose)

    def solve(self, loads: np.ndarray, transposed: bool) -> np.ndarray:
        if not self._size:
            return loads
        shares, answers = self._post.gather(loads), None
        if self._comm.rank == 0:
            whole = np.zeros((self._size, loads.shape[1]), dtype=complex)
            for rows, share in zip(self._rows, shares, strict=True):
                whole[rows] += share
            whole = scipy.linalg.lu_solve(self._factors, whole, check_finite=False)
            answers = [np.ascontiguousarray(whole[rows]) for rows in self._rows]
        return self._post.scatter(answers)

    def destroy(self) -> None:
        self._factors = []


class SparseSkeleton:
    """PETSc's solver, by default MUMPS. Its symbolic factorisation is made once."""

    def __init__(
        self,
        cells: Cells,
        dissection: Dissection,
        is_symmetric: bool,
        is_cautious: bool,
        options: Options | None,
        prefix: str,
    ) -> None:
        self._dissection, self._is_symmetric = dissection, is_symmetric
        self._defaults = {**_DIRECT, **(_CAUTIOUS if is_cautious else {})}
        self._options, self._prefix, self._comm = options, prefix, cells.comm
        self._numbers, self._owned = _numbering(cells, dissection)
        self._is_solid = cells.corners.shape[1] == 3
        self._matrix: RealForm | None = None
        self._solver: BlockSolver
        columns = (2 * self._numbers[dissection.edge_nodes][:, None] + [0, 1]).ravel()
        pointers, columns = (
            one.astype(PETSc.IntType) for one in (np.arange(len(columns) + 1), columns)
        )
        self._to_edges = PETSc.Mat().createAIJ(
            ((len(columns), None), (2 * self._owned, None)),
            csr=(pointers, columns, np.ones(len(columns))),
            comm=self._comm,
        )

    @property
    def accuracy(self) -> float:
        return self._solver.accuracy

    def factorise(self, complements: np.ndarray) -> None:
        dissection = self._dissection
        self._factorise(dissection.edge_nodes, dissection.edge_sizes, complements)

    def factorise_cells(self, matrices: CellMatrices) -> None:
        """Where nothing was eliminated. They need not be symmetric."""
        nodes, values = self._dissection.cell_nodes, matrices.values().ravel()
        self._factorise(nodes.ravel(), np.full(len(nodes), nodes.shape[1]), values)

    def solve(self, loads: np.ndarray, transposed: bool) -> np.ndarray:
        rows = np.ascontiguousarray(loads.T.conj()).view(float)
        block = np.array([multiply_transposed(self._to_edges, row) for row in rows])
        block = self._solver.solve(block, transposed and not self._is_symmetric)
        return np.ascontiguousarray(multiply(self._to_edges, block).view(complex).T)

    def destroy(self) -> None:
        if self._matrix is not None:
            self._solver.destroy()
        self._to_edges.destroy()

    def _factorise(self, nodes: np.ndarray, sizes: np.ndarray, values: np.ndarray) -> None:
        if self._matrix is not None and self._matrix.fits(values):
            self._matrix.fill(values)
        else:
            numbers = np.where(nodes < 0, -1, self._numbers[nodes])
            self._use(RealForm(self._comm, self._owned, numbers, sizes, values))
        self._solver.factorise()

    def _use(self, form: RealForm) -> None:
        if self._matrix is not None:
            self._solver.destroy()
        self._matrix, matrix = None, form.matrix
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._is_symmetric)
        matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        defaults = {**self._defaults, "pc_type": "cholesky" if self._is_symmetric else "lu"}
        # PORD has the least fill in 3-D, but aborts on the dense graphs that elimination leaves.
        # Unlike Scotch, it and AMF give the same ordering on every run.
        defaults["mat_mumps_icntl_7"] = 4 if self._is_solid and matrix.size[0] > 500 else 2
        self._solver = BlockSolver(matrix, defaults, self._prefix, self._options)
        self._matrix = form
