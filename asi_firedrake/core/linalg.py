"""PETSc on blocks of vectors.

A block is a C-ordered array with one vector per row and this rank's entries as columns. PETSc's
dense matrices are stored by column, so they wrap a block without a copy.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import SolverError
from .failures import failing_together, reading_options
from .options import Options, UnusedOptions, imposed, inserted, merged_options, users_options
from .parallel import total

EXACT_FACTORS = ("lu", "cholesky")
# An iteration stands in for exact factors. On the way, a weight's contrast inflates its residual.
ITERATING = {"ksp_rtol": 1e-12, "ksp_divtol": 1e30, "ksp_gmres_restart": 200}
# Wider blocks fall out of the cache, and the solvers copy each one several times.
_COLUMNS_AT_ONCE = 32
_WITHOUT_ITERATION = ("preonly", "none")
# These report on a block as a whole. Other solvers would report on its last column alone.
_BLOCK_METHODS = (*_WITHOUT_ITERATION, "hpddm")


@contextmanager
def as_dense(block: np.ndarray, sizes: tuple[int, int], comm: PETSc.Comm) -> Iterator[PETSc.Mat]:
    """A block as a PETSc matrix with (local, global) row `sizes`."""
    dense = PETSc.Mat().createDense((sizes, (None, len(block))), array=block.ravel(), comm=comm)
    try:
        yield dense
    finally:
        dense.destroy()


def multiply(matrix: PETSc.Mat, vectors: np.ndarray) -> np.ndarray:
    """`matrix` times one vector, or times each row of a block."""
    rows, columns = matrix.getSizes()
    vectors = np.ascontiguousarray(vectors)
    if vectors.ndim == 1:
        return _apply(matrix.mult, vectors, columns, rows, matrix.comm)
    if len(vectors) == 0:
        return np.empty((0, rows[0]))
    product = np.empty((len(vectors), rows[0]))
    # Row by row is as fast as PETSc's product with a dense matrix, and needs no workspace.
    for vector, out in zip(vectors, product, strict=True):
        _apply(matrix.mult, vector, columns, rows, matrix.comm, out)
    return product


def multiply_transposed(matrix: PETSc.Mat, vector: np.ndarray) -> np.ndarray:
    rows, columns = matrix.getSizes()
    return _apply(matrix.multTranspose, np.ascontiguousarray(vector), rows, columns, matrix.comm)


def _apply(
    operation: Callable[[PETSc.Vec, PETSc.Vec], None],
    vector: np.ndarray,
    sizes_in: tuple[int, int],
    sizes_out: tuple[int, int],
    comm: PETSc.Comm,
    out: np.ndarray | None = None,
) -> np.ndarray:
    out = np.empty(sizes_out[0]) if out is None else out
    source = PETSc.Vec().createWithArray(np.require(vector, requirements="W"), sizes_in, comm=comm)
    target = PETSc.Vec().createWithArray(out, sizes_out, comm=comm)
    operation(source, target)
    source.destroy()
    target.destroy()
    return out


def secure_exit(comm: MPI.Comm) -> None:
    """Keep one PETSc object on the world for good, if `comm` spans it.

    At exit, a rank that still has any such object starts a collective clean-up, and one that has
    none does not. Python collects them in no fixed order, so the job could hang.
    """
    if comm.size == MPI.COMM_WORLD.size > 1:
        _hold_the_world()


@functools.cache
def _hold_the_world() -> None:
    PETSc.Vec().create(PETSc.COMM_WORLD).incRef()


class BlockSolver:
    """A PETSc solver for many right-hand sides. It keeps its symbolic factorisation.

    The options that the user has `given` go over the `defaults`. Any that PETSc does not use are
    reported, unless their names begin with one of `foreign`. A preconditioner that turns out not
    to be exact is put inside the `iteration`. Whatever fails is a SolverError on every rank.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        defaults: Options,
        prefix: str,
        given: Options | None = None,
        iteration: str = "gmres",
        foreign: tuple[str, ...] = (),
    ) -> None:
        self.matrix, self._prefix, self._iteration = matrix, prefix, iteration
        self._options = merged_options({**ITERATING, **_suited(defaults, given, prefix)}, given)
        self._unused = UnusedOptions(given, prefix, lambda name: not name.startswith(foreign))
        self._comm = matrix.comm.tompi4py()
        self.ksp = self._new_ksp()
        self._method = self.ksp.getType()

    @property
    def accuracy(self) -> float:
        """The relative residual that the solver is held to."""
        of_factors = largest_residual(self.matrix.size[0])
        if self.ksp.getType() in _WITHOUT_ITERATION:
            return of_factors
        # An iteration measures its residual through the preconditioner, which may flatter it.
        return max(of_factors, self.ksp.getTolerances()[0] ** 0.5)

    def factorise(self) -> None:
        """Follow the matrix's present values, and check a residual."""
        try:
            with self._with_options():
                self._use(self._method)
                self._set_up()
                self._check()
        except SolverError:
            # Factors that were left half made are of no use to the next matrix.
            self.ksp.destroy()
            self.ksp = self._new_ksp()
            raise
        self._unused.report(self._comm)

    def solve(self, loads: np.ndarray, transposed: bool = False) -> np.ndarray:
        loads = np.ascontiguousarray(loads)
        solutions = np.zeros_like(loads)
        sizes, comm = self.matrix.getSizes()[0], self.matrix.comm
        if self.ksp.getType() not in _BLOCK_METHODS:
            solve = self.ksp.solveTranspose if transposed else self.ksp.solve
            for load, solution in zip(loads, solutions, strict=True):
                with self._converging():
                    _apply(solve, load, sizes, sizes, comm, solution)
            return solutions
        solve = self.ksp.matSolveTranspose if transposed else self.ksp.matSolve
        for first in range(0, len(loads), _COLUMNS_AT_ONCE):
            part = slice(first, first + _COLUMNS_AT_ONCE)
            with (
                as_dense(loads[part], sizes, comm) as right,
                as_dense(solutions[part], sizes, comm) as left,
                self._converging(),
            ):
                solve(right, left)
        return solutions

    def solve_vector(self, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        with self._converging():
            self.ksp.solve(load, solution)

    def destroy(self) -> None:
        """Free the factors now: in parallel, PETSc would otherwise wait for a clean-up."""
        self.ksp.destroy()
        self.matrix.destroy()

    def _new_ksp(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self.matrix.comm)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(self.matrix)
        with self._with_options(), reading_options(self._prefix):
            ksp.setFromOptions()
        return ksp

    @contextmanager
    def _with_options(self) -> Iterator[None]:
        with inserted(self._prefix, self._options):
            yield
            self._unused.strike_used()

    def _use(self, method: str) -> None:
        if self.ksp.getType() != method:
            with imposed(self._prefix, "ksp_type", method), reading_options(self._prefix):
                self.ksp.setFromOptions()

    def _set_up(self) -> None:
        what = f"the factorisation in {self._prefix}"
        # A block can fail on one rank alone, which must be known before any solve.
        for set_up in (self.ksp.setUp, self.ksp.getPC().setUpOnBlocks):
            with failing_together(self._comm, what):
                set_up()
                if reason := self.ksp.getPC().getFailedReason():
                    name = _name(PETSc.PC.FailedReason, reason)
                    raise SolverError(f"{what} failed (PETSc reason {name})")

    def _check(self) -> None:
        residual = self._residual()
        if not residual <= self.accuracy and self._method in _WITHOUT_ITERATION:
            self._use(self._iteration)
            residual = self._residual()
        if not residual <= self.accuracy:
            raise SolverError(f"the solver {self._prefix} leaves a residual of {residual:.1g}")

    def _residual(self) -> float:
        """For the image of a rough vector. Exact factors leave only rounding, at any condition."""
        load = multiply(self.matrix, chirp(np.arange(*self.matrix.getOwnershipRange())).real)
        gap = multiply(self.matrix, self.solve(load[None])[0]) - load
        left, whole = total(self._comm, np.array([gap @ gap, load @ load]))
        return float(np.sqrt(left / (whole or 1)))

    @contextmanager
    def _converging(self) -> Iterator[None]:
        with failing_together(self._comm, f"the solver {self._prefix}"):
            yield
            if (reason := self.ksp.getConvergedReason()) < 0:
                name = _name(PETSc.KSP.ConvergedReason, reason)
                raise SolverError(f"the solver {self._prefix} diverged (PETSc reason {name})")


def largest_residual(unknowns: int) -> float:
    """That factors may leave, relative to its terms. Rounding grows with the size of a system."""
    return 1e-13 * max(unknowns, 1000)


def chirp(numbers: np.ndarray) -> np.ndarray:
    """Values of modulus one that look random, but follow from the numbers alone."""
    return np.exp(1j * numbers.astype(float) ** 2)


def _suited(defaults: Options, given: Options | None, prefix: str) -> Options:
    """Our choice of a package for the factors goes only with our choice of the factors."""
    chosen = users_options(given, prefix).get("pc_type")
    if chosen in (None, defaults.get("pc_type")):
        return defaults
    package = "mumps" if chosen in EXACT_FACTORS else "petsc"
    return {**defaults, "pc_factor_mat_solver_type": package}


def _name(reasons: type, reason: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == reason), str(reason))
