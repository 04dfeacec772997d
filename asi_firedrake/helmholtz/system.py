"""A complex system A y = f, factorised in real arithmetic.

With real and imaginary parts side by side, and the imaginary rows negated, it reads
[[Re A, -Im A], [-Im A, -Re A]] y = conj(f). That is symmetric whenever A is, so MUMPS can use
LDL^T. Where A is real the two parts do not couple, and the pattern says so, which halves the fill.
"""

import numpy as np
from firedrake.petsc import PETSc

from ..core import ledger
from ..core.fields import Space
from ..core.linalg import BlockSolver, Options, merged_options, multiply
from ..core.parallel import anywhere, dot
from ..errors import SolverError
from .discretisation import Rows

_DIRECT = {
    "ksp_type": "preonly",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 60,  # spare workspace, for pivots that are delayed
    "mat_mumps_cntl_1": 1e-3,
}
_ROOMY = {"mat_mumps_icntl_14": 500, "mat_mumps_cntl_1": 1e-2}


class ComplexMatrix:
    """The real form of A. Rows and columns of `fixed` nodes are those of the identity."""

    def __init__(self, space: Space, parts: list[Rows | None], fixed: np.ndarray) -> None:
        first = space.dof_dset.layout_vec.getOwnershipRange()[0]
        fixed_here = first + np.flatnonzero(fixed).astype(PETSc.IntType)
        all_fixed = np.concatenate(space.comm.allgather(fixed_here))
        rows, columns = [2 * fixed_here, 2 * fixed_here + 1], [2 * fixed_here, 2 * fixed_here + 1]
        self._fixed_count = len(fixed_here)
        self._kept: list[np.ndarray] = []
        self._expected_zero = np.empty(0, dtype=int)
        for is_imaginary, part in enumerate(parts):
            if part is None:
                self._kept.append(np.empty(0, dtype=int))
                continue
            pointers, column, values = part
            row = first + np.repeat(np.arange(len(fixed), dtype=PETSc.IntType), np.diff(pointers))
            kept = ~(np.isin(row, all_fixed) | np.isin(column, all_fixed))
            if is_imaginary:
                self._expected_zero = np.flatnonzero(kept & (values == 0))
                kept &= values != 0
            self._kept.append(kept)
            rows += [2 * row[kept], 2 * row[kept] + 1]
            columns += [2 * column[kept] + is_imaginary, 2 * column[kept] + 1 - is_imaginary]
        sizes = 2 * space.dof_dset.size, 2 * space.dim()
        self.matrix = PETSc.Mat().create(space.comm)
        self.matrix.setSizes((sizes, sizes))
        self.matrix.setType(PETSc.Mat.Type.AIJ)
        self.matrix.setPreallocationCOO(np.concatenate(rows), np.concatenate(columns))
        self.fill(parts)

    def fits(self, parts: list[Rows | None]) -> bool:
        outgrown = parts[1] is not None and parts[1][2][self._expected_zero].any()
        return not anywhere(self.matrix.comm.tompi4py(), outgrown)

    def fill(self, parts: list[Rows | None]) -> None:
        real, imaginary = (
            part[2][kept] if part else np.empty(0)
            for part, kept in zip(parts, self._kept, strict=True)
        )
        values = [np.ones(2 * self._fixed_count), real, -real, -imaginary, -imaginary]
        self.matrix.setValuesCOO(np.concatenate(values), PETSc.InsertMode.INSERT_VALUES)

    def apply(self, block: np.ndarray) -> np.ndarray:
        """A times each row of a complex block."""
        return multiply(self.matrix, np.ascontiguousarray(block).view(float)).view(complex).conj()

    def is_symmetric(self) -> bool:
        comm = self.matrix.comm.tompi4py()
        x, z = np.random.default_rng(comm.rank).normal(size=(2, self.matrix.getLocalSize()[0]))
        image = multiply(self.matrix, z)
        gap = dot(comm, x, image) - dot(comm, z, multiply(self.matrix, x))
        return abs(gap) <= 1e-10 * np.sqrt(dot(comm, image, image))


class WaveSystem:
    """Factors of A for one frequency. The symbolic factorisation is made once."""

    def __init__(self, space: Space, fixed: np.ndarray, options: Options | None, prefix: str):
        self._space, self._fixed, self._options, self._prefix = space, fixed, options, prefix
        self._fixed_nodes = np.flatnonzero(fixed)
        self._matrix: ComplexMatrix | None = None
        self._fallback: Options = {}

    def factorise(self, parts: list[Rows | None]) -> None:
        with ledger.phase("assembly"):
            if self._matrix is not None and self._matrix.fits(parts):
                self._matrix.fill(parts)
            else:
                self._start_afresh(parts)
        try:
            with ledger.phase("factorisations"):
                self._solver.factorise()
        except SolverError:
            self.destroy()
            if self._fallback:
                raise
            self._fallback = _ROOMY
            return self.factorise(parts)
        ledger.count("factorisations")

    def solve(self, conjugated_loads: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve for each row of a block that holds conj(f), and may be overwritten."""
        conjugated_loads[:, self._fixed_nodes] = 0
        with ledger.phase("solves"):
            waves = self._solver.solve(
                conjugated_loads.view(float), transposed and not self._symmetric
            )
        ledger.count("solves", len(waves))
        return waves.view(complex)

    def destroy(self) -> None:
        if self._matrix is not None:
            self._solver.destroy()
            self._matrix = None

    def _start_afresh(self, parts: list[Rows | None]) -> None:
        self.destroy()
        self._matrix = ComplexMatrix(self._space, parts, self._fixed)
        self._symmetric = self._matrix.is_symmetric()
        self._matrix.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        self._matrix.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        defaults = {**_DIRECT, "pc_type": "cholesky" if self._symmetric else "lu", **self._fallback}
        options = merged_options(defaults, self._options)
        self._solver = BlockSolver(self._matrix.matrix, options, self._prefix)
