"""The weighted operator L_eps[w] and the mass matrix, with the known nodes taken out."""

import numpy as np
import ufl
from firedrake import Constant, Function, FunctionSpace, TestFunction, TrialFunction, assemble, dx
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from ..core import ledger
from ..core.elements import is_number
from ..core.fields import Space, node_coordinates, node_count, node_volumes
from ..core.linalg import BlockSolver, Options, multiply, secure_exit
from ..core.parallel import anywhere, dot, extremes, total
from ..errors import InputError
from .variation import Variation
from .weights import Weight, weight_expression

# How the names of SLEPc's options begin. They share their prefix with those of the factors.
SLEPC_OPTIONS = ("eps_", "st_", "bv_", "ds_", "rg_")


@no_annotations
def mass_matrix(space: Space) -> PETSc.Mat:
    if not is_number(space):
        return assemble(TrialFunction(space) * TestFunction(space) * dx).petscmat
    mass = PETSc.Mat().createAIJ([(node_count(space), 1)] * 2, nnz=1, comm=space.comm)
    for volume in node_volumes(space):
        mass[0, 0] = volume
    mass.assemble()
    return mass


def _add_diagonal(matrix: PETSc.Mat, values: np.ndarray) -> None:
    diagonal = matrix.createVecLeft()
    diagonal.array_w[:] = values
    matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
    diagonal.destroy()


class WeightedOperator:
    """L_eps[w] on one space. `update` follows a new w and keeps the symbolic factorisation.

    Vectors are arrays of all the nodes that this rank owns, known ones included. A number in "R"
    is a field of one node, on which L_eps is zero. `sides` are those of a `Variation`.
    """

    @no_annotations
    def __init__(
        self,
        space: Space,
        known: np.ndarray,
        weight: Weight = "power",
        q: float = 2,
        solver_parameters: Options | None = None,
        options_prefix: str = "spectral_",
        sides: np.ndarray | None = None,
    ) -> None:
        self.space, self.comm, self.known, self.sides = space, space.comm, known, sides
        secure_exit(self.comm)
        self.solver_parameters, self.options_prefix = solver_parameters, options_prefix
        self.free = np.flatnonzero(~known)
        self.unknowns = int(total(self.comm, np.array(len(self.free))))
        self.anchored = anywhere(self.comm, known.any())
        self.volumes = node_volumes(space)
        self.coordinates = node_coordinates(space)
        self.is_number = is_number(space)
        self.mass = mass_matrix(space)
        self._free_rows = PETSc.IS().createGeneral(
            (self.mass.getOwnershipRange()[0] + self.free).astype(PETSc.IntType), comm=self.comm
        )
        self.free_mass = self.without_known(self.mass)

        self.emphasis = Function(space).assign(1.0)
        if self.is_number:
            self.stiffness = self.mass.duplicate()
        else:
            self._weight, self._q, self._eps = weight, q, Constant(1.0)
            self._shared: Function | None = None
            self.measure_in(None)
            self._tensor = self._assembler.allocate()
            self.stiffness = self._tensor.petscmat
        self._solvers: dict[str, BlockSolver] = {}
        self._factorised = False
        self.shift = float(self.is_number)
        # What tells the matrix that stands in for L_eps, if one does.
        self.imposed: object = None

    @no_annotations
    def measure_in(self, metric: ufl.core.expr.Expr | None) -> None:
        """The gradients, from the next `update` on."""
        self._metric, self._w = metric, Variation(self.space, metric, self.sides)
        if self._shared is not None:
            self._w.slope = ufl.sqrt(self._w.slope**2 + self._shared)
        mu = weight_expression(self._weight, self._w, self._eps, self._q)
        self._assembler = get_assembler(self._w.stiffness(self.emphasis, mu))

    @no_annotations
    def share_edges(self, squares: np.ndarray) -> None:
        """Other fields' squared slopes, by cell, to add to its own from the next `update` on."""
        if self._shared is None:
            self._shared = Function(FunctionSpace(self.space.mesh(), "DG", 0))
            self.measure_in(self._metric)
        self._shared.dat.data_wo[:] = squares

    @no_annotations
    def update(self, w: np.ndarray, eps: float) -> None:
        if self.is_number:
            return
        if self.imposed is not None:
            self.destroy()
            self.stiffness, self.imposed = self._tensor.petscmat, None
        with ledger.phase("operator"):
            self._w.assign(w)
            self._eps.assign(eps)
            self._assembler.assemble(tensor=self._tensor)
        diagonal = self.stiffness.getDiagonal()
        sound = np.isfinite(diagonal.array_r).all() and (diagonal.array_r > 0).all()
        diagonal.destroy()
        if anywhere(self.comm, not sound):
            raise InputError("the weight must be positive and finite everywhere")
        self._factorised = False
        self.shift = 0.0 if self.anchored else 0.1 * self._second_eigenvalue_bound(w)

    def add_diagonal(self, values: np.ndarray) -> None:
        """Until the next `update`."""
        _add_diagonal(self.stiffness, values)
        self._factorised = False

    def impose(self, precision: PETSc.Mat, label: object) -> None:
        """Take a copy of a Gaussian prior's matrix in place of L_eps, until an `update`."""
        self.destroy()
        self.stiffness, self.imposed = precision.copy(), label
        # The shift needs room for the mass matrix.
        self.stiffness.axpy(0.0, self.mass, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        self.shift = 0.0 if self.anchored else 0.1 * self._second_eigenvalue_bound()

    def without_known(self, matrix: PETSc.Mat) -> PETSc.Mat:
        return matrix.createSubMatrix(self._free_rows, self._free_rows)

    def with_known(self, block: np.ndarray) -> np.ndarray:
        """Spread vectors of the unknown nodes over all nodes."""
        whole = np.zeros((len(block), len(self.known)))
        for target, vector in zip(whole, block, strict=True):
            target[self.free] = vector
        return whole

    def shifted_solver(self) -> BlockSolver:
        """Solves with L + shift M. The shift is zero unless no node is known and L is singular."""
        if not self._factorised:
            matrix = self.without_known(self.stiffness)
            if self.shift:
                matrix.axpy(self.shift, self.free_mass, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            self._factorise("shifted", matrix)
            self._factorised = True
        return self._solvers["shifted"]

    def damped_solver(
        self, factor: float, damping: np.ndarray, name: str = "damped"
    ) -> BlockSolver:
        """Solves with factor L + diag(damping), until the next solver of that `name` is made."""
        matrix = self.without_known(self.stiffness)
        matrix.scale(factor)
        _add_diagonal(matrix, damping[self.free])
        return self._factorise(name, matrix)

    def solve(self, solver: BlockSolver, load: np.ndarray) -> np.ndarray:
        with ledger.phase("spectral solves"):
            return self.with_known(solver.solve(load[None, self.free]))[0]

    def background(self, u: np.ndarray) -> np.ndarray:
        """phi_0: equal to u at the known nodes, with L phi_0 = 0. If none is known, u's mean."""
        if not self.anchored:
            return np.full_like(u, self.mean(u))
        # Only the departure from a constant needs a solve, and often there is none.
        level = extremes(self.comm, u[self.known])[0]
        lifted = np.where(self.known, u - level, 0.0)
        if not anywhere(self.comm, lifted.any()):
            return np.full_like(u, level)
        inside = self.solve(self.shifted_solver(), -multiply(self.stiffness, lifted))
        return np.where(self.known, u, level + inside)

    def mean(self, u: np.ndarray) -> float:
        return dot(self.comm, self.volumes, u) / dot(self.comm, self.volumes, np.ones_like(u))

    def norm(self, u: np.ndarray) -> float:
        return np.sqrt(dot(self.comm, u, multiply(self.mass, u)))

    def destroy(self) -> None:
        """Free the factors. The mass matrix lives on in the spaces made from it."""
        for solver in self._solvers.values():
            solver.destroy()
        self._solvers.clear()
        self._factorised = False

    def _second_eigenvalue_bound(self, *trials: np.ndarray) -> float:
        quotients = []
        for trial in (*trials, *self.coordinates.T):
            centred = trial - self.mean(trial)
            if (size := self.norm(centred)) > 1e-8 * self.norm(trial):
                energy = dot(self.comm, centred, multiply(self.stiffness, centred))
                quotients.append(energy / size**2)
        return min(quotients)

    def _factorise(self, name: str, matrix: PETSc.Mat) -> BlockSolver:
        if name in self._solvers:
            matrix.copy(self._solvers[name].matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.destroy()
        else:
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
            self._solvers[name] = self._new_solver(matrix)
        with ledger.phase("spectral factorisations"):
            self._solvers[name].factorise()
        return self._solvers[name]

    def _new_solver(self, matrix: PETSc.Mat) -> BlockSolver:
        prefix = self.options_prefix
        if self.is_number:
            division = {"ksp_type": "preonly", "pc_type": "jacobi"}
            return BlockSolver(matrix, division, f"{prefix}number_")
        serial = self.comm.size == 1 and PETSc.Sys.hasExternalPackage("cholmod")
        cholesky = {
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "cholmod" if serial else "mumps",
        }
        return BlockSolver(matrix, cholesky, prefix, self.solver_parameters, "cg", SLEPC_OPTIONS)
