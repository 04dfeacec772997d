"""A small vector that pyadjoint can tape and optimise, with a whole copy on every rank."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike, DTypeLike
from pyadjoint import OverloadedType

from ..errors import InputError


class _AdmitsPlainArrays(type):
    # ReducedFunctional insists that a new value be an instance of the control's own type.
    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, np.ndarray) or super().__instancecheck__(instance)


class TapedArray(OverloadedType, NDArrayOperatorsMixin, metaclass=_AdmitsPlainArrays):
    """Read it with `numpy.asarray`. Arithmetic on it is not taped.

    Its inner product is the Euclidean one, so derivative and gradient coincide.
    """

    __hash__ = object.__hash__

    def __init__(self, values: ArrayLike, comm: MPI.Comm) -> None:
        super().__init__()
        self.values = np.array(values, dtype=float)
        self.comm = comm
        # Whether it came from arithmetic, and so has lost its link to the tape.
        self.is_derived = False

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: ArrayLike, **options: Any
    ) -> ArrayLike:
        if "out" in options:
            options["out"] = tuple(np.asarray(out) for out in options["out"])
        result = getattr(ufunc, method)(*(np.asarray(given) for given in inputs), **options)
        still_a_vector = np.shape(result) == self.values.shape and result.dtype == float
        if not still_a_vector:
            return result
        derived = self._like(result)
        derived.is_derived = True
        return derived

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: int | slice | np.ndarray) -> np.ndarray:
        return self.values[index]

    def __repr__(self) -> str:
        return f"TapedArray({self.values})"

    def _like(self, values: ArrayLike) -> "TapedArray":
        return TapedArray(values, self.comm)

    def _ad_init_object(self, values: ArrayLike) -> "TapedArray":
        return self._like(values)

    def _ad_init_zero(self, dual: bool = False) -> "TapedArray":
        return self._like(np.zeros_like(self.values))

    def _ad_convert_riesz(self, value: ArrayLike, riesz_map: object = None) -> "TapedArray":
        return self._like(value)

    def _ad_copy(self) -> "TapedArray":
        return self._like(self.values)

    _ad_create_checkpoint = _ad_copy

    def _ad_restore_at_checkpoint(self, checkpoint: "TapedArray") -> "TapedArray":
        return checkpoint

    def _ad_mul(self, factor: float) -> "TapedArray":
        return self._like(self.values * float(factor))

    def _ad_add(self, other: ArrayLike) -> "TapedArray":
        return self._like(self.values + np.asarray(other))

    def _ad_dot(self, other: ArrayLike, options: object = None) -> float:
        return float(self.values @ np.asarray(other))

    def _ad_dim(self) -> int:
        return len(self)

    @staticmethod
    def _ad_assign_numpy(
        target: "TapedArray", source: np.ndarray, offset: int
    ) -> tuple["TapedArray", int]:
        end = offset + len(target)
        return target._like(source[offset:end]), end

    @staticmethod
    def _ad_to_list(vector: ArrayLike) -> list[float]:
        return np.asarray(vector).tolist()

    def _ad_to_petsc(self, vec: PETSc.Vec | None = None) -> PETSc.Vec:
        if vec is not None and vec.getSize() < len(self):
            raise InputError(
                f"this TAOSolver was made for {vec.getSize()} coefficients, and the space now has "
                f"{len(self)}: make a new TAOSolver"
            )
        if vec is None:
            vec = PETSc.Vec().createMPI(len(self), comm=self.comm)
        # TAO sizes its vectors once. In a smaller space, their last entries stay at zero.
        padded = np.pad(self.values, (0, vec.getSize() - len(self)))
        vec.array_w[:] = padded[slice(*vec.getOwnershipRange())]
        return vec

    def _ad_from_petsc(self, vec: PETSc.Vec) -> None:
        self.values = np.concatenate(self.comm.allgather(vec.array_r.copy()))[: len(self)]
