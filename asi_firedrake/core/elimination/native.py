"""The elimination's inner loops in C++, compiled and cached as Firedrake's own kernels are."""

import ctypes
import weakref
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike
from scipy.linalg import cython_blas, cython_lapack

from ...errors import SolverError
from ...internals.compiled import blas_integer_bits, compiled, routine_address
from ..failures import too_large

_SOURCES = ("small", "dense", "tree", "cells", "factors", "sweeps")
# The test for a failed elimination has to see NaN. From GCC 15 on PyOP2 asks for -O2, which takes
# twice the time.
_FLAGS = ("-std=c++17", "-fno-finite-math-only", "-O3")
_UNSTABLE, _NO_MEMORY = 1, 2
_INT = np.iinfo(np.intc)


class Handle:
    """An object of the compiled code, which lives as long as this one. It keeps its `parent`."""

    def __init__(self, parent: "Handle | None" = None) -> None:
        self._as_parameter_, self._parent = ctypes.c_void_p(), parent


class Native:
    """Compiling is collective over `comm`. Arrays go through `read`, `written` or `indices`."""

    def __init__(self, comm: MPI.Comm) -> None:
        require_32_bit_blas()
        code = "\n".join((Path(__file__).parent / f"{name}.hpp").read_text() for name in _SOURCES)
        self.library = compiled(code, _FLAGS, comm)
        self.library.use_routines(*map(_routines, "dz"))

    def call(self, name: str, *arguments: object) -> None:
        status = getattr(self.library, name)(*map(_passed, arguments))
        if status == _UNSTABLE:
            raise SolverError("the matrix is singular, or nearly so on a patch of the mesh")
        if status == _NO_MEMORY:
            raise too_large("the direct solver ran out of memory")

    def create(self, name: str, kind: str, parent: Handle | None, *arguments: object) -> Handle:
        handle = Handle(parent)
        self.call(name, *arguments, ctypes.byref(handle._as_parameter_))
        weakref.finalize(handle, getattr(self.library, f"free_{kind}"), handle._as_parameter_)
        return handle


def require_32_bit_blas() -> None:
    """dense.hpp passes C's `int`, and a wider BLAS would read and write beyond it."""
    if (bits := blas_integer_bits()) != 32:
        raise SolverError(f"SciPy's BLAS has {bits}-bit integers, and the wave solver needs 32")


def read(array: np.ndarray, kind: DTypeLike, *shape: int) -> ctypes.c_void_p:
    """For the compiled code to read. It is copied only if its type or its layout differs."""
    if not np.can_cast(array.dtype, kind):
        raise TypeError(f"the direct solver needs {np.dtype(kind)} here, not {array.dtype}")
    return _pointer(np.require(array, kind, ["C", "A"]), shape)


def written(array: np.ndarray, kind: DTypeLike, *shape: int) -> ctypes.c_void_p:
    """For the compiled code to write to, so no copy will do."""
    flags = array.flags
    if array.dtype != kind or not (flags.c_contiguous and flags.aligned and flags.writeable):
        raise TypeError(f"the direct solver writes only to C-ordered arrays of {np.dtype(kind)}")
    return _pointer(array, shape)


def indices(array: np.ndarray, least: int, end: int) -> np.ndarray:
    """As C's `int`, once they are known to lie in range(least, end)."""
    if not np.issubdtype(array.dtype, np.integer):
        raise TypeError(f"the direct solver needs whole numbers for nodes, not {array.dtype}")
    if array.size and not least <= array.min() <= array.max() < min(end, _INT.max):
        raise ValueError(f"the direct solver was given nodes outside range({least}, {end})")
    return np.ascontiguousarray(array, dtype=np.intc)


def _pointer(array: np.ndarray, shape: tuple[int, ...]) -> ctypes.c_void_p:
    if array.shape != shape:
        raise ValueError(f"the direct solver needs the shape {shape} here, not {array.shape}")
    # Unlike the bare address, this keeps the array alive.
    return array.ctypes.data_as(ctypes.c_void_p)


def _passed(argument: object) -> object:
    if isinstance(argument, int | np.integer):
        if not _INT.min <= argument <= _INT.max:
            raise too_large("the waves overflow the direct solver's indices: use more ranks")
        return int(argument)
    return ctypes.c_double(argument) if isinstance(argument, float) else argument


def _routines(kind: str) -> ctypes.Array:
    wanted = (cython_blas, "gemm"), (cython_lapack, "getrf")
    return (ctypes.c_void_p * 2)(*(routine_address(module, kind + name) for module, name in wanted))
