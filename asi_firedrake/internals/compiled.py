"""The compiled insides of PyOP2, PETSc and SciPy."""

import ctypes
from collections.abc import Sequence
from types import ModuleType

import numpy as np
import petsc4py
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyop2 import compilation
from pyop2.exceptions import CompilationError
from scipy.linalg import cython_lapack

from ..errors import SolverError
from .compiler_log import cause_of


def compiled(code: str, flags: Sequence[str], comm: MPI.Comm) -> ctypes.CDLL:
    """C++, compiled and cached as Firedrake's own kernels are."""
    try:
        return compilation.load(code, "cpp", cppargs=flags, comm=comm)
    except CompilationError as error:
        raise SolverError(f"compiling C++ failed: {cause_of(error)}") from error


def routine_address(module: ModuleType, name: str) -> int:
    """SciPy exports its BLAS to compiled code as capsules, each named by its signature."""
    capsule, api = module.__pyx_capi__[name], ctypes.pythonapi
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return pointer(("PyCapsule_GetPointer", api))(capsule, signature(capsule))


def blas_integer_bits() -> int:
    """Seen from how much LAPACK writes for its version: a signature may hide it in a typedef."""
    words = np.full((3, 2), -1, dtype=np.int32)
    write_version = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)
    write_version(routine_address(cython_lapack, "ilaver"))(*(row.ctypes.data for row in words))
    return 32 * int((words[0] != -1).sum())


def stored_values(matrix: PETSc.Mat) -> np.ndarray:
    """Those of this rank's diagonal block, row by row. It is a view, which petsc4py lacks."""
    block, values = matrix.getDiagonalBlock(), ctypes.POINTER(ctypes.c_double)()
    if not (count := int(block.getInfo()["nz_used"])):
        return np.empty(0)
    library, arguments = ctypes.CDLL(petsc4py.PETSc.__file__), (ctypes.c_void_p(block.handle),)
    library.MatSeqAIJGetArrayRead(*arguments, ctypes.byref(values))
    view = np.ctypeslib.as_array(values, (count,))
    library.MatSeqAIJRestoreArrayRead(*arguments, ctypes.byref(type(values)(values.contents)))
    return view
