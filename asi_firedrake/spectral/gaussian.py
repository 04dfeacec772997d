"""Gaussian priors, as sparse precision matrices: the user's own, and those of Matérn fields."""

from dataclasses import dataclass

import numpy as np
import ufl
from firedrake import assemble
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from ..core.fields import Space
from ..core.linalg import chirp, multiply
from ..core.parallel import anywhere, dot
from ..errors import InputError
from .operator import WeightedOperator


@dataclass(frozen=True)
class Gaussian:
    """A prior of your own: the penalty is a(u - start, u - start) / 2, with weight 1.

    :param a: a symmetric, positive bilinear UFL form on the parameter's space.
    """

    a: ufl.Form

    def __post_init__(self) -> None:
        if not isinstance(self.a, ufl.Form) or len(self.a.arguments()) != 2:
            raise InputError("Gaussian needs a bilinear form, of a trial and a test function")

    @no_annotations
    def precision(self, space: Space) -> PETSc.Mat:
        if any(argument.function_space() != space for argument in self.a.arguments()):
            raise InputError("the form of a Gaussian prior must be on the space of the start")
        matrix = assemble(self.a, mat_type="aij").petscmat
        if anywhere(space.comm, not (matrix.getDiagonal().array_r > 0).all()):
            raise InputError("the form of a Gaussian prior must be positive at every node")
        rough = chirp(np.arange(*matrix.getOwnershipRange()))
        left, right = multiply(matrix, np.array([rough.real, rough.imag]))
        gap = dot(space.comm, left, rough.imag) - dot(space.comm, right, rough.real)
        if not abs(gap) <= 1e-9 * dot(space.comm, left, rough.real):
            raise InputError("the form of a Gaussian prior must be symmetric and positive")
        return matrix


class Matern:
    """The precisions K and K M^-1 K, of order 1 and 2, after Whittle and Lindgren.

    K = M + length^2 L, with the lumped mass M and the Laplacian L. It holds the known nodes.
    """

    def __init__(self, laplacian: WeightedOperator) -> None:
        self._laplacian = laplacian

    def precision(self, length: float, order: int) -> PETSc.Mat:
        laplacian = self._laplacian
        root = laplacian.stiffness.copy()
        root.scale(length**2)
        diagonal = root.createVecLeft()
        diagonal.array_w[:] = laplacian.volumes
        root.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        if order == 1:
            return root
        diagonal.array_w[:] = ~laplacian.known / np.sqrt(laplacian.volumes)
        root.diagonalScale(diagonal)
        return root.transposeMatMult(root)

    def solved(self, length: float, loads: np.ndarray, times: int = 1) -> np.ndarray:
        """The covariance of the order `times`, applied to each row."""
        laplacian = self._laplacian
        solver = laplacian.damped_solver(length**2, laplacian.volumes, "matern")
        for _ in range(times):
            fields = laplacian.with_known(solver.solve(loads[:, laplacian.free]))
            loads = laplacian.volumes * fields
        return fields

    def roughened(self, loads: np.ndarray) -> np.ndarray:
        """Fields with little but the finest scales of the rows."""
        share = ~self._laplacian.known / self._laplacian.volumes
        return share * multiply(self._laplacian.stiffness, share * loads)
