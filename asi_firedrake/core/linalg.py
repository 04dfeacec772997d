"""PETSc on blocks of vectors.

A block is a C-ordered array with one vector per row and this rank's entries as columns. PETSc's
dense matrices are stored by column, so they wrap a block without a copy.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import SolverError
from .failures import failing_together, reading_options

Options = Mapping[str, Any]
# Wider blocks fall out of the cache, and the solvers copy each one several times.
_COLUMNS_AT_ONCE = 32
# These report on a block as a whole. Other solvers would report on its last column alone.
_BLOCK_METHODS = ("preonly", "none", "hpddm")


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


def has_options(options: Options | None, prefix: str) -> bool:
    """Whether the user has given PETSc any, here or on the command line."""
    return bool(options or PETSc.Options(prefix).getAll())


def merged_options(defaults: Options, overrides: Options | None) -> dict[str, Any]:
    return {
        **petsctools.flatten_parameters(defaults),
        **petsctools.flatten_parameters(overrides or {}),
    }


@contextmanager
def inserted(prefix: str, options: Options) -> Iterator[None]:
    """Put options into PETSc's database for a while. Those on the command line win."""
    database = PETSc.Options(prefix)
    ours = [key for key in options if not database.hasName(key)]
    for key in ours:
        database[key] = options[key]
    try:
        yield
    finally:
        for key in ours:
            del database[key]


class BlockSolver:
    """A PETSc solver for many right-hand sides. It keeps its symbolic factorisation.

    Whatever fails in it is raised as a SolverError on every rank.
    """

    def __init__(self, matrix: PETSc.Mat, options: Options, prefix: str) -> None:
        self.matrix, self._options, self._prefix = matrix, options, prefix
        self._comm = matrix.comm.tompi4py()
        self.ksp = self._new_ksp()

    def factorise(self) -> None:
        """Follow the matrix's present values."""
        what = f"the factorisation in {self._prefix}"
        try:
            with inserted(self._prefix, self._options):
                # A block can fail on one rank alone, which must be known before any solve.
                for set_up in (self.ksp.setUp, self.ksp.getPC().setUpOnBlocks):
                    with failing_together(self._comm, what):
                        set_up()
                        if reason := self.ksp.getPC().getFailedReason():
                            name = _name(PETSc.PC.FailedReason, reason)
                            raise SolverError(f"{what} failed (PETSc reason {name})")
        except SolverError:
            # Factors that were left half made are of no use to the next matrix.
            self.ksp.destroy()
            self.ksp = self._new_ksp()
            raise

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
        with inserted(self._prefix, self._options), reading_options(self._prefix):
            ksp.setFromOptions()
        return ksp

    @contextmanager
    def _converging(self) -> Iterator[None]:
        with failing_together(self._comm, f"the solver {self._prefix}"):
            yield
            if (reason := self.ksp.getConvergedReason()) < 0:
                name = _name(PETSc.KSP.ConvergedReason, reason)
                raise SolverError(f"the solver {self._prefix} diverged (PETSc reason {name})")


def _name(reasons: type, reason: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == reason), str(reason))
