"""What `check`, the wave solver and an import say of a stack that will not do."""

import ctypes
import sys

import pytest
from commands import environment, run
from mpi4py import MPI
from scipy.linalg import cython_blas, cython_lapack

import asi_firedrake
from asi_firedrake import SolverError
from asi_firedrake.cli import check
from asi_firedrake.core.elimination.native import Native


@pytest.fixture
def missing(capsys):
    def lines():
        assert check.run(None) == 1
        return [line for line in capsys.readouterr().out.splitlines() if "MISSING" in line]

    return lines


@pytest.fixture
def replace_routine():
    """Among those that SciPy exports to compiled code."""
    types = ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p
    capsule, kept = ctypes.PYFUNCTYPE(*types)(("PyCapsule_New", ctypes.pythonapi)), []

    def replace(module, name, routine):
        kept.append(routine)
        patch.setitem(module.__pyx_capi__, name, capsule(routine, None, None))

    with pytest.MonkeyPatch.context() as patch:
        yield replace
    # The compiled solver is shared, and keeps the routines that it was last given.
    Native(MPI.COMM_SELF)


def test_a_failed_compile_is_reported_in_the_compilers_words(missing, monkeypatch):
    monkeypatch.setattr("asi_firedrake.core.elimination.native._FLAGS", ("--no-such-flag",))
    (line,) = missing()
    assert "the wave solver (compiling C++ failed" in line
    assert "error:" in line
    assert "--no-such-flag" in line


@pytest.mark.parametrize("name", ["dgemm", "zgemm"])
def test_a_wrong_answer_is_noticed(missing, replace_routine, name):
    replace_routine(cython_blas, name, ctypes.CFUNCTYPE(None)(lambda: None))
    (line,) = missing()
    assert "the wave solver (a known solution came out wrong" in line


def test_a_blas_of_wide_integers_is_refused(missing, replace_routine):
    @ctypes.CFUNCTYPE(None, *[ctypes.POINTER(ctypes.c_int64)] * 3)
    def wide_version(major, minor, patch):
        major[0], minor[0], patch[0] = 3, 12, 0

    replace_routine(cython_lapack, "ilaver", wide_version)
    with pytest.raises(SolverError, match="64-bit integers, and the wave solver needs 32"):
        Native(MPI.COMM_SELF)
    assert "32-bit BLAS (SciPy's BLAS has 64-bit integers" in missing()[0]


def labelled(version, folder):
    """An environment in which the installed Firedrake goes by that version."""
    (record := folder / f"firedrake-{version}.dist-info").mkdir()
    (record / "METADATA").write_text(f"Name: firedrake\nVersion: {version}\n")
    return environment(PYTHONPATH=f"{folder}:{environment()['PYTHONPATH']}")


@pytest.mark.parametrize(
    ("version", "verdict"),
    [("2026.4.2", "too old"), ("2027.4.0.dev0", "untested"), ("2026.10.3", None)],
)
def test_another_firedrake_gets_one_line_without_being_loaded(tmp_path, version, verdict):
    script = "import sys, asi_firedrake.core; assert 'firedrake' not in sys.modules"
    lines = run([sys.executable, "-c", script], tmp_path, env=labelled(version, tmp_path)).stderr
    expected = f"Firedrake {version} is {verdict}: asi_firedrake supports 2026.10"
    assert [line.partition("Warning: ")[2] for line in lines.splitlines()] == (
        [expected] if verdict else []
    )


def test_every_name_that_loads_firedrake_gives_that_line(tmp_path):
    script = """
import sys, warnings
names, sys.argv[1:] = sys.argv[1:], []
for name in names:
    for module in [one for one in sys.modules if one.startswith("asi_firedrake")]:
        del sys.modules[module]
    import asi_firedrake
    warnings.filterwarnings("error", "Firedrake 2026.4.2 is too old")
    try:
        getattr(asi_firedrake, name)
        print(name)
    except RuntimeWarning:
        pass
"""
    env = labelled("2026.4.2", tmp_path)
    silent = run([sys.executable, "-c", script, *asi_firedrake.__all__], tmp_path, env=env).stdout
    assert len(silent.split()) < len(asi_firedrake.__all__)
    script = f"import sys; from asi_firedrake import {', '.join(silent.split())}\n"
    run([sys.executable, "-c", script + "assert 'firedrake' not in sys.modules"], tmp_path)
