"""The elimination's inner loops in C++, compiled and cached as Firedrake's own kernels are."""

import ctypes
import weakref
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy.linalg import cython_blas, cython_lapack

from ...errors import SolverError, TooLargeError
from ...internals.compiled import blas_integer_bits, compiled, routine_address

_SOURCES = ("small", "dense", "tree", "factors", "sweeps")
# The test for a failed elimination has to see NaN.
_FLAGS = ("-std=c++17", "-fno-finite-math-only")
_UNSTABLE, _NO_MEMORY = 1, 2


class Handle:
    """An object of the compiled code, which lives as long as this one. It keeps its `parent`."""

    def __init__(self, parent: "Handle | None" = None) -> None:
        self._as_parameter_, self._parent = ctypes.c_void_p(), parent


class Native:
    """Compiling is collective over `comm`. Arrays are passed as they lie, and must be C-ordered."""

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
            raise TooLargeError("the direct solver ran out of memory")

    def create(self, name: str, kind: str, parent: Handle | None, *arguments: object) -> Handle:
        handle = Handle(parent)
        self.call(name, *arguments, ctypes.byref(handle._as_parameter_))
        weakref.finalize(handle, getattr(self.library, f"free_{kind}"), handle._as_parameter_)
        return handle


def require_32_bit_blas() -> None:
    """dense.hpp passes C's `int`, and a wider BLAS would read and write beyond it."""
    if (bits := blas_integer_bits()) != 32:
        raise SolverError(f"SciPy's BLAS has {bits}-bit integers, and the wave solver needs 32")


def _passed(argument: object) -> object:
    if isinstance(argument, np.ndarray):
        assert argument.flags.c_contiguous
        return ctypes.c_void_p(argument.ctypes.data)
    if isinstance(argument, np.integer):
        return int(argument)
    return ctypes.c_double(argument) if isinstance(argument, float) else argument


def _routines(kind: str) -> ctypes.Array:
    wanted = (cython_blas, "gemm"), (cython_lapack, "getrf")
    return (ctypes.c_void_p * 2)(*(routine_address(module, kind + name) for module, name in wanted))
