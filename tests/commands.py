"""Runs the command line in real processes, on a case that takes seconds."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from asi_firedrake.io.models import GridModel, write_model

ROOT = Path(__file__).parents[1]
_SET_BY_MPI = ("PMIX_", "ORTE_", "OMPI_MCA_ess", "OMPI_MCA_orte", "OMPI_MCA_pmix")
# Python announces these events to an audit hook before they happen.
CHANGES_TO_FILES = {
    "open",
    "os.mkdir",
    "os.link",
    "os.symlink",
    "os.rename",
    "os.remove",
    "os.rmdir",
}
_ANGLES = 2 * np.pi * np.arange(25) / 25
_RING = np.round(0.5 + 0.48 * np.c_[np.cos(_ANGLES), np.sin(_ANGLES)], 3)
CASE = f"""\
[domain]
box = [[0, 1], [0, 1]]
cells = [18, 18]

[medium]
start = 2.0
truth = "truth.npy"

[survey]
observations = "data.csv"
source_width = 0.05
noise = 0.05
frequencies = [2, 4]
sources = [[0.15, 0.2], [0.85, 0.2], [0.85, 0.8], [0.15, 0.8], [0.5, 0.1], [0.5, 0.9]]
receivers = {_RING.tolist()}

[inversion]
iterations_per_stage = 3
"""


def write_truth(path):
    axis = np.linspace(0, 1, 101)
    disc = np.hypot(axis[:, None] - 0.45, axis - 0.55) < 0.2
    write_model(path, GridModel(2.0 + disc, (axis, axis)), quantity="squared_speed")


def environment(**changes):
    # A worker of pytest-xdist inherits the variables that starting MPI set in its parent, and with
    # them a command would take itself for a rank under a launcher.
    plain = {name: value for name, value in os.environ.items() if not name.startswith(_SET_BY_MPI)}
    return plain | {"PYTHONPATH": str(ROOT)} | changes


def command(*arguments, ranks=1):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, "-m", "asi_firedrake", *map(str, arguments)]


def run(words, cwd, check=True, env=None, **options):
    done = subprocess.run(
        words,
        cwd=cwd,
        env=env or environment(),
        capture_output=True,
        text=True,
        timeout=400,
        **options,
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def asi(*arguments, cwd, ranks=1, **options):
    return run(command(*arguments, ranks=ranks), cwd, **options)


def medium_in(folder):
    return np.load(folder / "medium.npz")["values"]


def files_in(folder):
    """As any program would find them."""
    visible = (file for file in folder.iterdir() if file.is_file() and file.name[0] != ".")
    return {file.name: file.read_bytes() for file in visible}
