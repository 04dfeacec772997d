"""Real processes are killed, and must carry on to the result of an unbroken run."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from commands import ROOT, asi, command, environment, medium_in, run

from asi_firedrake import load_result

INVERT = ("invert", "case.toml", "--out", "out")


def stop_after(folder, iterations, number, delay=0.0, ranks=1):
    options = {"cwd": folder, "env": environment(), "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command(*INVERT, "--resume", ranks=ranks), **options) as process:
        for line in process.stdout:
            iterations -= line.split()[0].isdigit() and "/" in line
            if iterations == 0:
                time.sleep(delay)
                process.send_signal(number)
                break
        process.stdout.read()
    return process.returncode


@pytest.mark.launches_ranks
def test_kill_then_sigterm_then_ctrl_c_then_another_number_of_ranks(folder, unbroken):
    assert stop_after(folder, 1, signal.SIGKILL, delay=0.1) == -signal.SIGKILL
    assert stop_after(folder, 2, signal.SIGTERM) == 128 + signal.SIGTERM
    summary = json.loads((folder / "out" / "summary.json").read_text())
    assert not summary["completed"]
    assert "SIGTERM" in summary["reason"]
    assert stop_after(folder, 1, signal.SIGINT) == 128 + signal.SIGINT
    asi(*INVERT, "--resume", cwd=folder, ranks=2)
    assert medium_in(folder / "out") == pytest.approx(medium_in(unbroken), rel=1e-5)
    histories = [
        (one / "history.csv").read_text().count("\n") for one in (folder / "out", unbroken)
    ]
    assert histories[0] == histories[1]


@pytest.mark.launches_ranks
def test_the_batch_script_runs_a_case_and_takes_it_up_again(folder, unbroken):
    assert stop_after(folder, 2, signal.SIGUSR1) == 128 + signal.SIGUSR1
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    script = ["bash", ROOT / "demos" / "cluster.sbatch", "case.toml", "out"]
    run(script, folder, env=environment(SLURM_NTASKS="1", PATH=path))
    assert medium_in(folder / "out") == pytest.approx(medium_in(unbroken), rel=1e-5)


def test_a_full_disk_leaves_the_last_state_whole(folder, unbroken):
    # The state grows with the remembered steps, so the first fits within this and the third not.
    script = """
import resource, signal, sys
import firedrake
from asi_firedrake.cli import main
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (265_000, resource.RLIM_INFINITY))
sys.exit(main())
"""
    done = run([sys.executable, "-c", script, *INVERT], folder, check=False)
    assert done.returncode == 1
    assert "restart.npz" in done.stderr
    assert [file.name for file in (folder / "out").iterdir()] == ["restart.npz"]
    asi(*INVERT, "--resume", cwd=folder)
    assert medium_in(folder / "out") == pytest.approx(medium_in(unbroken), rel=1e-6)


def test_resuming_with_other_data_and_settings_is_refused(folder, unbroken):
    shutil.copytree(unbroken, folder / "out")
    case, data = folder / "case.toml", folder / "data.csv"
    case.write_text(case.read_text().replace("start = 2.0", "start = 2.1") + "penalty = 2\n")
    data.write_text(data.read_text().rpartition(",")[0] + ",0.5\n")
    done = asi(*INVERT, "--resume", cwd=folder, check=False)
    assert done.returncode == 2
    for name in ("penalty", "start", "observations"):
        assert name in done.stderr


def test_the_same_input_gives_the_same_result(folder, unbroken):
    asi(*INVERT, "--quiet", cwd=folder)
    assert (medium_in(folder / "out") == medium_in(unbroken)).all()


@pytest.mark.launches_ranks
def test_signals_to_a_launcher_leave_a_result_and_a_state(folder, unbroken):
    assert stop_after(folder, 1, signal.SIGUSR1, ranks=2) == 128 + signal.SIGUSR1
    assert "SIGUSR1" in load_result(folder / "out").reason
    assert (folder / "out" / "medium.png").exists()
    done = len(load_result(folder / "out").history)
    # Open MPI waits a second, passes it on, and kills the ranks a second later.
    assert stop_after(folder, 1, signal.SIGTERM, ranks=2) != 0
    assert len(load_result(folder / "out").history) > done
    assert json.loads((folder / "out" / "summary.json").read_text())["iterations"] > done
    asi(*INVERT, "--resume", cwd=folder)
    assert medium_in(folder / "out") == pytest.approx(medium_in(unbroken), rel=1e-5)
