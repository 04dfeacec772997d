"""The lowest eigenpairs of L_eps, by SLEPc: exactly, or cheaply from a nearby basis."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import numpy as np
from firedrake.petsc import PETSc

from ..core import ledger
from ..core.failures import failing_together, reading_options
from ..core.linalg import EXACT_FACTORS, ITERATING, BlockSolver
from ..core.options import Options, UnusedOptions, imposed, inserted, merged_options
from ..core.parallel import total
from ..errors import InputError, SolverError
from .basis import orthonormalise, orthonormalise_in_place, products
from .operator import SLEPC_OPTIONS, WeightedOperator
from .starts import completed, unit_coordinates

if TYPE_CHECKING:
    from slepc4py.SLEPc import EPS

Eigenpairs = tuple[np.ndarray, np.ndarray]
# SLEPc takes in its start one vector at a time, at a cost that grows with their number squared.
_SWEPT_AT_ONCE = 13


def require_modes(operator: WeightedOperator, count: int) -> None:
    if not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"the number of modes must be a positive whole number, not {count!r}")
    if count > operator.unknowns and not operator.is_number:
        raise InputError(
            f"{count} modes were asked for, but the medium has only {operator.unknowns} unknowns: "
            "ask for fewer modes or use a finer mesh"
        )


def lowest_eigenpairs(operator: WeightedOperator, count: int) -> Eigenpairs:
    """Converged eigenvalues, ascending and with their multiplicities, and orthonormal vectors."""
    require_modes(operator, count)
    if operator.is_number:
        return np.zeros(1), _constant_mode(operator)
    nothing = np.empty((0, len(operator.free)))
    values, vectors = _krylov(operator, count, nothing)
    # A Krylov space holds one vector of each eigenspace, so a copy can be missed. Whatever is
    # missed is the lowest pair of the deflated problem.
    while len(values) < operator.unknowns:
        if len(values) == operator.unknowns - 1:
            # SLEPc needs a spare vector, unless it is asked for the whole spectrum.
            values, vectors = _krylov(operator, operator.unknowns, nothing)
            break
        more_values, more_vectors = _krylov(operator, 1, deflated=vectors)
        if more_values[0] >= values[count - 1] * (1 - 1e-8):
            break
        values, vectors = np.r_[values, more_values], np.r_[vectors, more_vectors]
        order = np.argsort(values, kind="stable")
        values, vectors = values[order], vectors[order]
    vectors = orthonormalise(operator.free_mass, vectors[:count])
    if len(vectors) < count:
        raise SolverError(f"SLEPc found only {len(vectors)} independent modes of {count}")
    return np.maximum(values[:count], 0), _with_fixed_signs(operator, operator.with_known(vectors))


def refined_modes(
    operator: WeightedOperator, count: int, start: np.ndarray, sweeps: int
) -> np.ndarray:
    """Approximate modes after `sweeps` of SLEPc's subspace iteration from the rows of `start`.

    Neither the partition nor a tolerance enters, so any number of ranks gives the same modes.
    """
    require_modes(operator, count)
    if operator.is_number:
        return _constant_mode(operator)
    block = start[:count].take(operator.free, axis=1)
    # Plane waves know nothing of the weight, and need a sweep before they can even be ordered.
    for _ in range(sweeps + (len(block) < count)):
        block = completed(operator, block, count)
        for part in np.array_split(block, -(-count // _SWEPT_AT_ONCE)):
            part[:] = _sweep(operator, part)
        block = orthonormalise_in_place(operator.free_mass, block)
    return _with_fixed_signs(operator, operator.with_known(completed(operator, block, count)))


def _constant_mode(operator: WeightedOperator) -> np.ndarray:
    """The only one that a number has, however many are asked for."""
    return operator.volumes[None] ** -0.5


def _sweep(operator: WeightedOperator, block: np.ndarray) -> np.ndarray:
    """L^-1 M times the Ritz vectors in the span of `block`, lowest first."""
    options = {"eps_type": "subspace", "eps_max_it": 1, "eps_ncv": len(block)}
    with _eigensolver(operator, len(block), options) as eps:
        with _as_vectors(operator.free_mass, block) as initial:
            eps.setInitialSpace(initial)
            _solve(eps)
        # SLEPc stops at the Ritz vectors. Their images, one iteration better, are combinations of
        # the solves that it made to find them.
        factors, ritz = eps.getAttr("factors"), eps.getBV()
        ritz.setActiveColumns(0, len(block))
        columns = ritz.getMat()
        vectors = columns.getDenseArray(True).T.copy()
        ritz.restoreMat(columns)
    if factors.blocks_solved != 1:
        return vectors
    with ledger.phase("dense products"):
        return total(operator.comm, vectors @ factors.loads.T) @ factors.solutions


def _krylov(operator: WeightedOperator, count: int, deflated: np.ndarray) -> Eigenpairs:
    room = operator.unknowns - len(deflated)
    options = {
        "eps_type": "krylovschur",
        "eps_tol": 1e-10,
        "eps_ncv": min(max(2 * count, count + 15), room),
    }
    mass = operator.free_mass
    with _eigensolver(operator, count, options) as eps, _as_vectors(mass, deflated) as found:
        if found:
            eps.setDeflationSpace(found)
        _solve(eps)
        if eps.getConverged() < count:
            raise SolverError(f"SLEPc converged only {eps.getConverged()} of {count} eigenpairs")
        vectors = np.empty((eps.getConverged(), len(operator.free)))
        with _as_vectors(mass, vectors) as targets:
            values = np.array([eps.getEigenpair(k, out).real for k, out in enumerate(targets)])
    order = np.argsort(values, kind="stable")
    return values[order], vectors[order]


@contextmanager
def _eigensolver(operator: WeightedOperator, count: int, defaults: Options) -> Iterator["EPS"]:
    """Shift-and-invert below the spectrum, on the factors that the operator already has."""
    try:
        from slepc4py import SLEPc
    except ImportError as error:
        raise InputError(
            "SLEPc is missing: install slepc4py, built on the same PETSc as Firedrake"
        ) from error
    solver = operator.shifted_solver()
    stiffness = operator.without_known(operator.stiffness)
    eps = SLEPc.EPS().create(operator.comm)
    eps.setOptionsPrefix(operator.options_prefix)
    eps.setOperators(stiffness, operator.free_mass)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setDimensions(count)
    eps.setTarget(-operator.shift)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    eps.setPurify(False)
    transform = eps.getST()
    transform.setType(SLEPc.ST.Type.SINVERT)
    # SLEPc would refactorise with a solver handed to it whole, so it gets only the action.
    transform.getKSP().setType(PETSc.KSP.Type.PREONLY)
    transform.getKSP().getPC().setType(PETSc.PC.Type.PYTHON)
    eps.setAttr("factors", _Factors(solver))
    transform.getKSP().getPC().setPythonContext(eps.getAttr("factors"))
    prefix, given = operator.options_prefix, operator.solver_parameters
    iterating = {f"st_{name}": value for name, value in ITERATING.items()}
    unused = UnusedOptions(given, prefix, lambda name: name.startswith(SLEPC_OPTIONS))
    try:
        with (
            inserted(prefix, merged_options({**iterating, **defaults}, given)),
            ledger.phase("eigenpairs"),
        ):
            with reading_options(prefix):
                eps.setFromOptions()
                _keep_the_problem(eps, prefix, -operator.shift)
            with failing_together(operator.comm, "the eigensolve"):
                yield eps
            unused.strike_used()
        unused.report(operator.comm)
    finally:
        # After an error of its own SLEPc may refuse this too, which must not hide that error.
        with suppress(PETSc.Error, SystemError):
            eps.destroy()
        stiffness.destroy()


def _keep_the_problem(eps: "EPS", prefix: str, shift: float) -> None:
    """Options may choose how the lowest pairs are found, but not have others found."""
    transform, which = eps.getST(), eps.Which
    ksp, kind = transform.getKSP(), transform.getType()
    nearest = which.TARGET_MAGNITUDE, which.TARGET_REAL
    smallest = which.SMALLEST_MAGNITUDE, which.SMALLEST_REAL
    is_above = max(eps.getTarget(), transform.getShift()) > 0
    if is_above or eps.getWhichEigenpairs() not in nearest + smallest:
        raise InputError(f"an option of {prefix} asks for other eigenpairs than the lowest")
    # A method that takes only a preconditioner needs no exact solves.
    if kind == "precond":
        return
    if ksp.getPC().getType() == PETSc.PC.Type.PYTHON:
        if kind != "sinvert" or eps.getTarget() != shift or transform.getShift() not in (0, shift):
            raise InputError(f"another transformation or shift needs its own {prefix}st_pc_type")
        transform.setShift(shift)
    elif ksp.getType() == "preonly" and ksp.getPC().getType() not in EXACT_FACTORS:
        with imposed(prefix, "st_ksp_type", "cg"):
            ksp.setFromOptions()


def _solve(eps: "EPS") -> None:
    factors = eps.getAttr("factors")
    factors.stop = lambda: eps.setTolerances(max_it=1)
    try:
        eps.solve()
    finally:
        del factors.stop
        if factors.failure:
            raise SolverError(factors.failure)


class _Factors:
    """The action of the shifted operator's inverse, as SLEPc calls it.

    An exception would leave SLEPc's vectors locked for good. So after a `failure` the identity
    takes its place, until SLEPc can `stop`.
    """

    stop: Callable[[], None]

    def __init__(self, solver: BlockSolver) -> None:
        self._solver, self.blocks_solved, self.failure = solver, 0, ""

    def apply(self, pc: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        if not self._succeeds(lambda: self._solver.solve_vector(load, solution)):
            load.copy(solution)

    def matApply(self, pc: PETSc.PC, loads: PETSc.Mat, solutions: PETSc.Mat) -> None:
        def solve() -> None:
            self.solutions = self._solver.solve(self.loads)

        # SLEPc pads its columns, which PETSc's interface to CHOLMOD does not allow for.
        self.loads = loads.getDenseArray(True).T.copy()
        solutions.getDenseArray().T[...] = self.solutions if self._succeeds(solve) else self.loads
        self.blocks_solved += 1

    def _succeeds(self, solve: Callable[[], None]) -> bool:
        if not self.failure:
            try:
                with ledger.phase("spectral solves"):
                    solve()
            except SolverError as error:
                self.failure = str(error)
                self.stop()
        return not self.failure


@contextmanager
def _as_vectors(matrix: PETSc.Mat, block: np.ndarray) -> Iterator[list[PETSc.Vec]]:
    sizes = matrix.getSizes()[0]
    vectors = [PETSc.Vec().createWithArray(row, sizes, comm=matrix.comm) for row in block]
    try:
        yield vectors
    finally:
        for vector in vectors:
            vector.destroy()


def _with_fixed_signs(operator: WeightedOperator, vectors: np.ndarray) -> np.ndarray:
    """Make each vector's sign independent of the start and of the number of ranks."""
    points = unit_coordinates(operator)
    lopsided = np.exp(points @ np.sqrt(np.arange(2, 2 + points.shape[1])))
    vectors *= np.where(products(operator.mass, vectors, lopsided) < 0, -1.0, 1.0)[:, None]
    return vectors
