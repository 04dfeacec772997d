"""Whole runs of the command with its defaults, mostly on surveys from a time-domain code.

Usage: whole_runs.py FOLDER CASE ... [--beside CHECKOUT]

FOLDER has `cases/`, `data/`, and the true speeds in `media.py`. A case file gets the one key that
its data call for. "ring_all" is "ring_water" with the positions and the delays both wrong.
"five-paper" and "salt-paper" are our own cases, and need no FOLDER's files.
"""

import argparse
import json
import os
import runpy
import shutil
import subprocess
import sys
import time
from pathlib import Path

import cases
import numpy as np
import scipy.linalg

from asi_firedrake.io.models import read_model

ROOT = Path(__file__).parents[1]
OUTPUT = ROOT / "output" / "benchmarks" / "whole_runs"
KEYS = {"marine_gardner": 'density = "gardner"', "marine_point": 'spreading = "point"'}
# The ring's lower frequency, and its wavelength in water.
FREQUENCY, WAVELENGTH = 3e5, 5e-3


PAPER = {
    "five-paper": """
[domain]
box = [[0, 1], [0, 1]]
cells = [400, 400]
diagonal = "crossed"
[medium]
start = 2.0
truth = {truth}
[survey]
observations = "{tables}/noisy.csv"
source_width = 0.02
""",
    "salt-paper": """
[domain]
box = [[0, 24.4], [-9, 0]]
cells = [488, 180]
diagonal = "crossed"
[medium]
start = {start}
truth = {truth}
bounds = [1.96, 25]
known_region = [[0, 24.4], [-0.749, 0]]
[survey]
observations = "salt-paper.npz"
[physics]
neumann = ["top"]
""",
}


def paper_case_file(name):
    is_salt, path = name == "salt-paper", OUTPUT / f"{name}.toml"
    (left, right), (low, high) = cases.SALT_BOX if is_salt else cases.UNIT_SQUARE
    points = np.moveaxis(np.mgrid[left:right:1953j, low:high:1441j], 0, -1)
    medium = cases.two_salt_bodies if is_salt else cases.five_inclusions
    truth = medium(points.reshape(-1, 2)).reshape(points.shape[:2])
    np.save(OUTPUT / f"{name}_truth.npy", truth)
    if is_salt and not path.exists():
        np.save(OUTPUT / f"{name}_start.npy", truth[[-1, -1]])
        survey = cases.salt_case().survey
        used = survey.select(np.flatnonzero(survey.weights))
        np.savez(
            OUTPUT / f"{name}.npz",
            frequency=used.frequency,
            source=used.sources.points[used.source],
            receiver=used.receivers.points[used.receiver],
            value=used.data,
        )
    grid = f'axes = ["x", "y"], box = {[[left, right], [low, high]]}, quantity = "squared_speed"'
    grid += ', units = "consistent"'
    models = {key: f'{{ file = "{name}_{key}.npy", {grid} }}' for key in ("start", "truth")}
    path.write_text(PAPER[name].format(tables=cases.TABLES, **models))
    return path


def case_file(folder, name, survey=""):
    if name in PAPER:
        return paper_case_file(name)
    text = (folder / "cases" / f"{name.replace('ring_all', 'ring_water')}.toml").read_text()
    if name == "ring_all":
        moved, late = (np.load(folder / "data" / f"ring_{k}.npz") for k in ("positions", "delays"))
        np.savez(OUTPUT / "ring_all.npz", **dict(moved) | {"value": late["value"]})
        text = text.replace("../data/ring_exact", "ring_all")
    text = text.replace('"../', f'"{folder}/').replace("[survey]", f"[survey]\n{survey}")
    path = OUTPUT / f"{name}.toml"
    path.write_text(text.replace("[physics]", f"[physics]\n{KEYS.get(name, '')}"))
    return path


def speed_error(folder, name, out):
    """Within 65 mm of the ring's centre, or where the line's shots see the rock."""
    if name in PAPER:
        return f"{np.genfromtxt(out / 'history.csv', delimiter=',', names=True)['error'][-1]:.2%}"
    truths, model = runpy.run_path(str(folder / "media.py")), read_model(out / "medium.npz")
    if name.startswith("ring"):
        x, y = (one.ravel() for one in np.mgrid[-64.87:65:0.4, -64.87:65:0.4])
        x, y = (one[np.hypot(x, y) < 65] for one in (x, y))
        errors = np.sqrt(model.sample(np.c_[x, y] / 1000)) / 1000 - truths["breast"](x, y)
    else:
        x, depth = (one.ravel() / 100 for one in np.mgrid[200.5:900, 40.5:200])
        errors = np.sqrt(model.sample(np.c_[x, -depth])) - truths["marine"](x, depth)
    return f"{1000 * np.sqrt(np.mean(errors**2)):.2f} m/s"


def geometry_errors(folder, out):
    """The worst: of a position but for a rigid motion, and of a delay but for a common one."""
    table = np.loadtxt(out / "geometry.csv", delimiter=",", skiprows=1, usecols=range(1, 6))
    true = np.load(folder / "data" / "ring_exact.npz")["source"]
    which = np.linalg.norm(table[:, None, :2] - true, axis=2).argmin(axis=1)
    placed, true = table[:, 2:4] - table[:, 2:4].mean(axis=0), true[which]
    gaps = placed @ scipy.linalg.orthogonal_procrustes(placed, true)[0] - true
    words = f"positions to {np.linalg.norm(gaps, axis=1).max() / WAVELENGTH:.3f} wavelengths"
    if table[:, 4].any():
        late = table[:, 4] - 1e-6 * np.loadtxt(folder / "data" / "ring_true_delays_us.txt")[which]
        words += f", delays to {np.abs(late - late.mean()).max() * FREQUENCY:.3f} periods"
    return words


def inverted(folder, name, checkout):
    case, out = case_file(folder, name), OUTPUT / name
    shutil.rmtree(out, ignore_errors=True)
    command, began = ["invert", case, "--out", out, "--quiet"], time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "asi_firedrake", *command],
        env=os.environ | {"PYTHONPATH": str(checkout)},
        cwd=OUTPUT,
        check=True,
    )
    seconds, summary = time.perf_counter() - began, json.loads((out / "summary.json").read_text())
    findings = ", ".join(one["kind"] for one in summary["findings"]) or "none"
    has_geometry = name.startswith("ring") and (out / "geometry.csv").exists()
    print(
        f"{name} by {checkout}: {speed_error(folder, name, out)}, {seconds:.0f} s, of which "
        f"{summary['appraisal']['seconds']:.0f} for the appraisal and "
        f"{sum(summary['seconds'].values()):.0f} for the inversion, misfit "
        f"{summary['misfit']:.3g}, fitted {summary['fitted']}, findings {findings}",
        geometry_errors(folder, out) if has_geometry else "",
        flush=True,
    )
    return seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="+")
    parser.add_argument("--beside", type=Path, help="another checkout, to time as well")
    args = parser.parse_args()
    OUTPUT.mkdir(parents=True, exist_ok=True)
    for name in args.names:
        theirs = args.beside and inverted(args.folder.resolve(), name, args.beside.resolve())
        ours = inverted(args.folder.resolve(), name, ROOT)
        if theirs:
            print(f"{name}: {theirs / ours:.2f} times as fast", flush=True)
