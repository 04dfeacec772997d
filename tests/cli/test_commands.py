import csv
import importlib.metadata
import json
import shutil
import sys

import meshio
import numpy as np
import pytest
from commands import ROOT, asi, medium_in, run
from PIL import Image

from asi_firedrake.cli.check import judged_firedrake
from asi_firedrake.io.models import read_model
from asi_firedrake.io.observations import read_observations


def test_invert_recovers_the_medium_and_writes_every_output(unbroken):
    summary = json.loads((unbroken / "summary.json").read_text())
    history = list(csv.DictReader((unbroken / "history.csv").read_text().splitlines()))
    assert summary["format_version"] == 1
    assert summary["error"] == float(history[-1]["error"]) < 0.046
    assert summary["fitted"]
    assert summary["settings"]["solver"]["degree"] == 3
    assert summary["versions"]["firedrake"]
    assert 0 < summary["factorisations"] < summary["solves"]
    assert summary["seconds"]["solves"] > 0
    assert len((unbroken / "stdout").read_text().splitlines()) > len(history)

    saved = np.load(unbroken / "medium.npz")
    assert (saved["points"].shape, saved["cells"].shape) == ((361, 2), (648, 3))
    assert (meshio.read(unbroken / "medium.vtu").point_data["medium"] == saved["values"]).all()
    for name in ("medium.npz", "medium_grid.npy", "medium_grid.sgy"):
        values = read_model(unbroken / name).sample([[0.45, 0.7], [0.65, 0.3]])
        assert values == pytest.approx([3, 2], abs=0.2)
    for name in ("medium", "basis", "history", "fit", "appraisal"):
        assert min(Image.open(unbroken / f"{name}.png").size) > 300


def pieces_in(folder):
    return np.genfromtxt(folder / "pieces.csv", delimiter=",", names=True, ndmin=1)


def test_invert_appraises_its_result_unless_told_not_to(unbroken, folder):
    (piece,) = pieces = pieces_in(unbroken)
    assert pieces.dtype.names == ("piece", "value", "value_std", "size", "centre_x", "centre_y")
    assert abs(piece["value"] - 3) < 2 * piece["value_std"] < 0.5
    heading, row = (unbroken / "stdout").read_text().splitlines()[-2:]
    assert "speed" in heading
    assert float(row.split()[1]) == pytest.approx(piece["value"] ** 0.5, abs=0.01)
    maps = np.load(unbroken / "uncertainty.npz")
    on_boundary = (np.load(unbroken / "medium.npz")["points"] % 1 == 0).any(axis=1)
    assert ((maps["std"] == 0) == on_boundary).all()
    assert np.median(maps["resolved"]) > 0.5
    assert maps["holds"] and maps["format_version"] == 1

    shutil.copytree(unbroken, folder / "out")
    asi("invert", "case.toml", "--out", "out", "--resume", "--no-appraisal", cwd=folder)
    assert not (folder / "out" / "uncertainty.npz").exists()


@pytest.mark.launches_ranks
@pytest.mark.parametrize(("ranks", "members"), [(3, 3), (4, 2)])
def test_mpiexec_gives_the_result_of_one_rank(folder, unbroken, ranks, members):
    with open(folder / "case.toml", "a") as case:
        case.write(f"[solver]\nensemble = {members}\n")
    done = asi("invert", "case.toml", "--out", "out", cwd=folder, ranks=ranks)
    assert done.stdout.count("Stopped after") == 1
    assert medium_in(folder / "out") == pytest.approx(medium_in(unbroken), rel=1e-5)
    found, expected = (pieces_in(one)[0].tolist() for one in (folder / "out", unbroken))
    assert found == pytest.approx(expected, rel=1e-2)


def test_simulate_adds_seeded_noise_and_petsc_options_pass_through(folder):
    done = asi(
        "simulate",
        "case.toml",
        "--out",
        "clean.npz",
        "--noise",
        0,
        "-helmholtz_ksp_view",
        cwd=folder,
    )
    assert "(helmholtz_)" in done.stdout
    asi("simulate", "case.toml", "--out", "again.csv", "--seed", 3, cwd=folder)
    clean, noisy, again = (
        read_observations(folder / n).value for n in ("clean.npz", "data.csv", "again.csv")
    )
    assert np.linalg.norm(noisy - clean) == pytest.approx(0.05 * np.linalg.norm(clean))
    assert (again == noisy).all()


def test_a_gmsh_domain_with_named_parts_and_the_published_strategy(folder):
    text = (folder / "case.toml").read_text()
    mesh = ROOT / "meshes" / "fitted_disc.msh"
    text = text.replace("box = [[0, 1], [0, 1]]\ncells = [18, 18]", f'mesh = "{mesh}"')
    text = text.replace("start = 2.0", 'start = 2.0\nknown_region = "background"')
    (folder / "case.toml").write_text(
        text + 'strategy = "published"\nmodes = 20\ninner_steps = 5\n'
    )
    asi("invert", "case.toml", "--out", "out", cwd=folder)
    saved = np.load(folder / "out" / "medium.npz")
    outside = np.linalg.norm(saved["points"] - 0.5, axis=1) > 0.249
    assert (saved["values"][outside] == 2).all()
    assert json.loads((folder / "out" / "summary.json").read_text())["error"] < 0.1


def test_decompose_takes_a_picture_or_a_model(folder):
    picture = np.zeros((40, 60), dtype=np.uint8)
    picture[5:15, 10:25], picture[20:35, 35:50] = 255, 120
    Image.fromarray(picture).save(folder / "picture.png")
    for name, modes in (("picture.png", 2), ("truth.npy", 1)):
        asi("decompose", name, "--modes", modes, "--out", modes, cwd=folder)
        summary = json.loads((folder / str(modes) / "summary.json").read_text())
        assert summary["error"] < 1e-4
        assert len(summary["eigenvalues"]) == modes
    assert read_model(folder / "2" / "medium.npz").sample([[15, 29]]) == pytest.approx(2, abs=1e-3)


def test_inspect_help_and_case_errors_do_not_load_firedrake(folder):
    (folder / "bad.toml").write_text("[domian]\n")
    script = """
import sys
from asi_firedrake.cli import main
assert main(["inspect", "data.csv"]) == 0
assert main(["invert", "bad.toml", "--out", "out"]) == 2
try:
    main(["--help"])
except SystemExit:
    assert not {"firedrake", "petsc4py", "mpi4py"} & set(sys.modules)
"""
    done = run([sys.executable, "-c", script], folder)
    assert "300" in done.stdout
    assert "decompose" in done.stdout


def test_check_says_what_is_missing(tmp_path):
    printed = asi("check", cwd=tmp_path).stdout
    assert "The stack is complete" in printed
    assert f"ok       firedrake {importlib.metadata.version('firedrake')}" in printed
    (tmp_path / "segyio.py").write_text("raise ImportError('broken')")
    done = asi("check", cwd=tmp_path, check=False)
    assert done.returncode == 1
    assert "MISSING  segyio (broken): pip install segyio" in done.stdout


def test_check_refuses_an_older_firedrake_and_remarks_on_a_newer():
    for older in ("2026.4.2", "2025.10.0", "0.14.dev0"):
        with pytest.raises(RuntimeError, match=f"version {older} is too old"):
            judged_firedrake(older)
    assert judged_firedrake("2026.10.3") == "2026.10.3"
    assert "newer than 2026.10" in judged_firedrake("2027.4.0.dev0")


@pytest.mark.launches_ranks
def test_an_error_on_one_rank_ends_the_job(folder):
    script = """
import sys
from mpi4py import MPI
from asi_firedrake.cli import main
from asi_firedrake.helmholtz.misfit import Misfit
def fail(*arguments):
    raise RuntimeError("only here")
if MPI.COMM_WORLD.rank == 1:
    Misfit.derivative = fail
sys.exit(main(["invert", "case.toml", "--out", "out"]))
"""
    done = run(["mpiexec", "-n", "2", sys.executable, "-c", script], folder, check=False)
    assert done.returncode != 0
    assert "only here" in done.stderr
