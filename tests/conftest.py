import functools
import gc
import importlib
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import petsc4py
import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).parents[1]

# Tests start more ranks than a laptop has cores, all on one machine.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
os.environ.setdefault("OMPI_MCA_btl", "self,vader")
# Looking for a network takes a second of each start.
os.environ.setdefault("OMPI_MCA_pml", "ob1")
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# PETSc reads the command line, and would report the options of pytest as unused.
os.environ.setdefault("PETSC_OPTIONS", "-options_left 0")

# Some hundred processes import the package.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# Generating kernels makes millions of small objects, which the collector would go through often.
gc.set_threshold(50_000)

settings.register_profile(
    "quick",
    max_examples=40,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
    deadline=None,
    derandomize=True,
    database=None,
)
settings.load_profile("quick")


def pytest_configure():
    """Most kernels run on tiny meshes, for far less time than it takes to compile them.

    Half of that time goes to petsc.h, so it is compiled once. If that fails, or PyOP2's flags are
    other than these, the compiler reads the header as usual.
    """
    if "PYOP2_CFLAGS" in os.environ:
        return
    header, petsc = ROOT / ".kernel_cache" / "petsc_once.h", petsc4py.get_config()
    header.parent.mkdir(exist_ok=True)
    header.write_text("#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n")
    folders = Path(petsc["PETSC_DIR"]), Path(petsc["PETSC_DIR"], petsc["PETSC_ARCH"])
    flags = ["-fPIC", "-std=gnu11", "-march=native", "-ffast-math", "-O1"]
    flags += [f"-I{folder / 'include'}" for folder in folders]
    subprocess.run(["mpicc", *flags, "-c", header, "-o", f"{header}.gch"], capture_output=True)
    os.environ["PYOP2_CFLAGS"] = shlex.join(["-O1", "-include", str(header)])


def ranks_of(item):
    listed, mark = re.search(r"nprocs=(\d+)", item.name), item.get_closest_marker("parallel")
    return int(listed[1] if listed else mark.args[0] if mark else 1)


@functools.cache
def pass_together(ranks, *items):
    """By a plain `mpiexec -n`: mpi-pytest lists two programs, which crashes Open MPI 5.0.7."""
    tests = [f"{item.path}::{item.name}" for item in items]
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "pytest", "-qx", *tests]
    return subprocess.run(command).returncode == 0


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """One launch serves all the tests with as many ranks. If it fails, each gets its own."""
    if pyfuncitem.obj.__name__ != "parallel_callback":
        return None
    ranks = ranks_of(pyfuncitem)
    alike = [item for item in pyfuncitem.session.items if ranks_of(item) == ranks]
    assert pass_together(ranks, *alike) or pass_together(ranks, pyfuncitem)
    return True


@pytest.fixture(scope="session", autouse=True)
def mpiexec_can_be_launched():
    """Starting Open MPI sets variables behind Python's back, and a child mpiexec refuses them."""
    importlib.import_module("firedrake")
    for line in subprocess.check_output(["env"], text=True).splitlines():
        name = line.partition("=")[0]
        if name.startswith(("OMPI_", "PMIX_", "PRTE_", "ORTE_")) and name not in os.environ:
            os.unsetenv(name)


@pytest.fixture
def five_inclusion_tables():
    return ROOT / "tests" / "data" / "five_inclusions"


@pytest.fixture
def shared_data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data in ../shared/data are not on this machine")
    return folder


@pytest.fixture
def tape():
    """A tape of the test's own, recording."""
    from firedrake.adjoint import Tape, continue_annotation, pause_annotation, set_working_tape

    with set_working_tape(Tape()) as own:
        continue_annotation()
        yield own
        pause_annotation()


@pytest.fixture(autouse=True)
def global_tape_stays_clean():
    yield
    if pyadjoint := sys.modules.get("pyadjoint"):
        assert not pyadjoint.annotate_tape()
        assert not (pyadjoint.get_working_tape() and pyadjoint.get_working_tape().get_blocks())
