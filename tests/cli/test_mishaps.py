"""Kills, signals, a full disk and a second run, while the command writes over an earlier result.

One process meets them all. Ahead of each change to a file it looks at the folder, and copies it if
it differs: that is what a kill would leave.
"""

import json
import os
import shutil
import sys

import numpy as np
import pytest
from commands import ROOT, environment, files_in, run
from mpi4py import MPI

from asi_firedrake import load_result
from asi_firedrake.results.run_folder import claimed

MISHAPS = """
import contextlib, io, json, os, resource, shutil, signal, sys
from pathlib import Path
from commands import CHANGES_TO_FILES
from firedrake import COMM_WORLD
from matplotlib.figure import Figure
from asi_firedrake.appraisal import appraise
from asi_firedrake.cli import main
from asi_firedrake.results.run_folder import claimed

out, outcomes, states, armed = Path("out"), {}, [], []

def hook(event, arguments):
    if armed and event in CHANGES_TO_FILES:
        mishap = armed.pop()
        mishap(str(arguments))
        armed.append(mishap)

def invert(name, case, flag, mishap=None):
    armed[:] = [mishap] if mishap else []
    with contextlib.redirect_stderr(io.StringIO()) as errors:
        status = main(["invert", case, "--out", "out", "--quiet", flag])
    armed.clear()
    limit(resource.RLIM_INFINITY)
    outcomes[name] = status, errors.getvalue()
    shutil.copytree(out, name, symlinks=True)

def limit(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

def snapshot(_):
    found = {file.name: file.stat() for file in out.iterdir() if file.exists()}
    state = {name: (one.st_ino, one.st_mtime_ns) for name, one in found.items() if name[0] != "."}
    if [state] != states[-1:]:
        shutil.copytree(out, f"killed/{len(states):04}", symlinks=True)
        states.append(state)

def terminate(arguments):
    if "asi_firedrake.writing" in arguments:
        os.kill(os.getpid(), signal.SIGTERM)

def appraise_with_a_signal(*arguments, appraise_fields=appraise.appraise_fields):
    os.kill(os.getpid(), signal.SIGUSR1)
    return appraise_fields(*arguments)

# Drawing would take most of the time.
Figure.savefig = lambda _, path, **options: path.write_bytes(os.urandom(200))
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
sys.addaudithook(hook)
with claimed(out, COMM_WORLD):
    invert("in use", "other.toml", "--overwrite")
invert("overwritten", "other.toml", "--overwrite", snapshot)
invert("full", "other.toml", "--resume", lambda arguments: ".vtu" in arguments and limit(100))
invert("signal in the writing", "other.toml", "--resume", terminate)
appraise.appraise_fields = appraise_with_a_signal
invert("signal in the appraisal", "other.toml", "--resume")
Path("outcomes.json").write_text(json.dumps(outcomes))
"""
APPRAISAL = {"pieces.csv", "uncertainty.npz", "appraisal.png"}


@pytest.fixture(scope="module")
def mishaps(simulated, unbroken, tmp_path_factory):
    folder = tmp_path_factory.mktemp("mishaps")
    shutil.copytree(unbroken, folder / "out")
    shutil.copy(simulated / "data.csv", folder)
    case = (simulated / "case.toml").read_text().replace('truth = "truth.npy"', "")
    case = case.replace("[2, 4]", "[2]").replace("stage = 3", "stage = 2")
    (folder / "other.toml").write_text(case)
    env = environment(PYTHONPATH=f"{ROOT}{os.pathsep}{ROOT / 'tests'}")
    run([sys.executable, "-c", MISHAPS], folder, env=env)
    return folder


def outcome(mishaps, name):
    status, errors = json.loads((mishaps / "outcomes.json").read_text())[name]
    lines = [line for line in errors.splitlines() if not line.startswith("warning: ")]
    return status, lines, files_in(mishaps / name)


def test_a_kill_at_any_step_of_overwriting_leaves_one_whole_run(mishaps, unbroken):
    old, (status, _, new) = files_in(unbroken), outcome(mishaps, "overwritten")
    assert status == 0
    assert sorted(os.listdir(mishaps / "overwritten")) == sorted(new)
    versions = []
    for folder in sorted((mishaps / "killed").iterdir()):
        versions.append(files := files_in(folder))
        summary = json.loads(files["summary.json"])
        assert set(files) == {*summary["files_of_this_run"], "restart.npz", "stdout"}
        state = json.loads(str(np.load(folder / "restart.npz")["header"]))["progress"]
        assert summary["misfit"] == load_result(folder).misfit == state["history"][-1]["misfit"]
        with claimed(folder, MPI.COMM_SELF):
            assert files_in(folder) == files
        assert sorted(os.listdir(folder)) == sorted(files)
    # The old run, one for each iteration, the whole result, and that with its appraisal.
    assert len(versions) == 3 + summary["iterations"]
    for files in versions[1:]:
        unchanged = {name for name, _ in files.items() & old.items()}
        assert unchanged <= {"stdout", "medium_grid.npy.json"}
    assert (versions[0], versions[-1]) == (old, new)
    assert set(new) - set(versions[-2]) == APPRAISAL
    assert not any(json.loads(one["summary.json"])["completed"] for one in versions[1:-2])


def test_a_second_run_is_refused(mishaps, unbroken):
    status, (line,), files = outcome(mishaps, "in use")
    assert (status, files) == (2, files_in(unbroken))
    assert "out is in use by another run" in line


def test_a_full_disk_changes_nothing(mishaps):
    status, (line,), files = outcome(mishaps, "full")
    assert (status, files) == (1, files_in(mishaps / "overwritten"))
    assert "out/medium.png" in line and "File too large" in line
    assert sorted(os.listdir(mishaps / "full")) == sorted(files)


@pytest.mark.parametrize(("where", "expected"), [("writing", 143), ("appraisal", 138)])
def test_a_late_signal_costs_only_the_appraisal(mishaps, where, expected):
    status, (line,), files = outcome(mishaps, f"signal in the {where}")
    assert status == expected and "--resume adds its appraisal" in line
    whole = files_in(mishaps / "overwritten")
    assert set(files) == set(whole) - APPRAISAL
    assert files["history.csv"] == whole["history.csv"]
    assert json.loads(files["summary.json"])["completed"]


@pytest.mark.launches_ranks
def test_memory_that_runs_out_on_some_ranks_ends_the_job_with_one_line(tmp_path):
    script = """
import sys
import numpy as np
from mpi4py import MPI
from asi_firedrake.cli import failure
failure._SECONDS_TO_WAIT = 2
MPI.COMM_WORLD.Barrier()
try:
    np.empty(2**55 if MPI.COMM_WORLD.rank else 1)
    MPI.COMM_WORLD.Iallreduce(MPI.IN_PLACE, np.zeros(1)).Wait()
except MemoryError as error:
    sys.exit(failure.report(error))
"""
    done = run(["mpiexec", "-n", "3", sys.executable, "-c", script], tmp_path, check=False)
    assert done.returncode == 1
    assert done.stderr.count("error: out of memory. Unable to allocate") == 1
