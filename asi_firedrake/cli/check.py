"""`asi-firedrake check`: tries each part of the stack."""

import importlib
import importlib.metadata
import shutil
import sys
from argparse import Namespace
from collections.abc import Callable
from functools import partial

from ..internals.compiler_log import cause_of
from ..internals.version import TESTED_FIREDRAKE, release_of

_FROM_PIP = ("numpy", "scipy", "matplotlib", "h5py", "meshio", "msgspec", "tifffile", "imagecodecs")
_PIP = "pip install {}"
_FIREDRAKE = f"install Firedrake {TESTED_FIREDRAKE}, or run ./run demo in a checkout"


def run(options: Namespace) -> int:
    def imports(module: str) -> Callable[[], str]:
        return partial(_version, module)

    parts = [
        *((name, imports(name), _PIP.format(name)) for name in _FROM_PIP),
        ("segyio", _segyio, _PIP.format("segyio --upgrade")),
        ("pillow", imports("PIL"), _PIP.format("pillow")),
        ("firedrake", _firedrake, _FIREDRAKE),
        ("pyadjoint", imports("pyadjoint"), _FIREDRAKE),
        ("slepc4py", imports("slepc4py.SLEPc"), "install SLEPc and slepc4py on Firedrake's PETSc"),
        ("real scalars", _real_scalars, "use Firedrake's default build"),
        ("MUMPS", _mumps, "configure PETSc with MUMPS"),
        ("a decomposition", _decomposition, "mend the above; Firedrake also needs a C compiler"),
        ("32-bit BLAS", _blas, "install SciPy from PyPI or conda-forge"),
        ("the wave solver", _wave_solver, "mend the above; PETSc's C++ compiler must know C++17"),
    ]
    missing = 0
    for name, attempt, remedy in parts:
        try:
            print(f"ok       {name} {attempt()}".rstrip(), flush=True)
        except Exception as error:
            missing += 1
            print(f"MISSING  {name} ({cause_of(error)}): {remedy}", flush=True)
    if not shutil.which("mpiexec"):
        print("note     no mpiexec on the PATH, so runs are serial")
    print(f"{missing} missing in {sys.prefix}" if missing else "The stack is complete.")
    return 1 if missing else 0


def _version(module: str) -> str:
    importlib.import_module(module)
    return getattr(importlib.import_module(module.partition(".")[0]), "__version__", "")


def _segyio() -> str:
    # An old release imports well, but lacks header fields that this names.
    importlib.import_module("..io.formats.segy_fields", __package__)
    return importlib.metadata.version("segyio")


def _firedrake() -> str:
    importlib.import_module("firedrake")
    return judged_firedrake(importlib.metadata.version("firedrake"))


def judged_firedrake(version: str) -> str:
    """The version, with a remark if it is newer than the tested one. An older one is refused."""
    found, tested = release_of(version), release_of(TESTED_FIREDRAKE)
    if found < tested:
        raise RuntimeError(f"version {version} is too old")
    return version + f" (newer than {TESTED_FIREDRAKE}, which is tested)" * (found > tested)


def _real_scalars() -> str:
    from ..core.fields import require_real_build

    require_real_build()
    return ""


def _mumps() -> str:
    from firedrake.petsc import PETSc

    if not PETSc.Sys.hasExternalPackage("mumps"):
        raise RuntimeError("PETSc was built without it")
    return ""


def _decomposition() -> str:
    from firedrake import Function, FunctionSpace, UnitIntervalMesh

    from ..spectral.space import decompose

    flat = Function(FunctionSpace(UnitIntervalMesh(50), "CG", 1))
    if abs((lowest := decompose(flat, 1, eps=1.0).eigenvalues[0]) - 9.87) > 0.01:
        raise RuntimeError(f"the Laplacian's first eigenvalue came out as {lowest:g}, not pi^2")
    return ""


def _blas() -> str:
    from ..core.elimination.native import require_32_bit_blas

    require_32_bit_blas()
    return ""


def _wave_solver() -> str:
    """A real and a complex cell that overlap, both so large that their products go to BLAS."""
    import numpy as np
    from mpi4py import MPI

    from ..core.elimination.cells import CellMatrices
    from ..core.elimination.fronts import Dissection, Fronts, Solutions

    random, nodes, width = np.random.default_rng(0), np.arange(1200), 700
    cell_nodes, stays = np.array([nodes[:width], nodes[-width:]]), np.zeros(len(nodes), bool)
    parts = random.normal(size=(2, 2, width, width))
    real, imaginary = parts + parts.transpose(0, 1, 3, 2)
    real += width * np.eye(width)
    imaginary[0] = 0
    exact = random.normal(size=(len(nodes), 4)).view(complex)
    loads = np.zeros_like(exact)
    np.add.at(loads, cell_nodes, (real + 1j * imaginary) @ exact[cell_nodes])

    fronts = Fronts(Dissection(MPI.COMM_SELF, cell_nodes, np.array([[0.0], [1.0]]), stays, leaf=1))
    fronts.eliminate(CellMatrices(real, imaginary))
    gap = np.abs(Solutions(fronts, *fronts.reduce(nodes, loads)).at(nodes) - exact).max()
    if not gap < 1e-9:
        raise RuntimeError(f"a known solution came out wrong by {gap:.1g}")
    return ""
