"""A streamer line from an independent time-domain code: with density, and with point sources.

    python benchmarks/marine.py FOLDER [marine marine_gardner marine_point taper]

FOLDER has `cases/`, `data/`, and the true speeds in `media.py`. Each case file gets the one key
that its data call for. "taper" compares the data with the truth's waves, tapered and not.
"""

import argparse
import json
import runpy
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from numpy.linalg import norm

from asi_firedrake.io.models import read_model

KEYS = {
    "marine": "",
    "marine_gardner": 'density = "gardner"',
    "marine_point": 'spreading = "point"',
}


def case_file(folder, name, out, survey=""):
    text = (folder / "cases" / f"{name}.toml").read_text().replace('"../', f'"{folder}/')
    text = text.replace("[physics]", f"[physics]\n{KEYS[name]}")
    (path := out / f"{name}.toml").write_text(text.replace("[survey]", f"[survey]\n{survey}"))
    return path


def inverted(folder, name, out, truth):
    command = ["invert", case_file(folder, name, out), "--out", out / name, "--overwrite"]
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "asi_firedrake", *command, "--no-appraisal"], check=True)
    seconds, summary = (
        time.perf_counter() - began,
        json.loads((out / name / "summary.json").read_text()),
    )
    x, depth = (one.ravel() / 100 for one in np.mgrid[200.5:900, 40.5:200])
    speeds = np.sqrt(read_model(out / name / "medium.npz").sample(np.c_[x, -depth]))
    error = 1000 * np.sqrt(np.mean((speeds - truth(x, depth)) ** 2))
    findings = ", ".join(one["kind"] for one in summary["findings"]) or "none"
    return (
        f"{name}: {error:.0f} m/s, residual {summary['residual']:.1%}, fitted {summary['fitted']}, "
        f"findings {findings}, {summary['factorisations']} factorisations, {seconds:.0f} s"
    )


def tapered(folder, out, truth):
    from firedrake import COMM_WORLD

    from asi_firedrake.case.build import Setup
    from asi_firedrake.case.reader import read_case
    from asi_firedrake.core.fields import as_function, node_coordinates

    lines = []
    for taper in ("0", '"auto"'):
        path = case_file(folder, "marine_gardner", out, f"taper = {taper}")
        path.write_text(path.read_text().replace("[200, 50]", "[800, 200]"))
        setup = Setup(read_case(path), COMM_WORLD)
        problem, space = setup.inverse_problem(), setup.start.function_space()
        x, height = node_coordinates(space).T
        survey = problem.survey
        residual = problem.fitted(as_function(space, truth(x, 1e-9 - height) ** 2)) - survey.data
        shares = [
            f"{norm(residual[rows]) / norm(survey.data[rows]):.1%} at {one:g} Hz"
            for one in survey.frequencies
            if (rows := survey.frequency == one).any()
        ]
        lines.append(f"taper = {taper}: the truth leaves {', '.join(shares)}")
    return "\n".join(lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=[*KEYS, "taper"])
    parser.add_argument("--out", type=Path, default=Path("output/marine_benchmark"))
    args = parser.parse_args()
    del sys.argv[1:]  # or PETSc would take them for its own
    args.out.mkdir(parents=True, exist_ok=True)
    folder = args.folder.resolve()
    truth = runpy.run_path(str(folder / "media.py"))["marine"]
    lines = [
        tapered(folder, args.out, truth)
        if name == "taper"
        else inverted(folder, name, args.out, truth)
        for name in args.names
    ]
    print(*lines, sep="\n")
