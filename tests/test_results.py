"""Results and restart files come back whole: today's, and those of every earlier format."""

import json
import math
import shutil
from pathlib import Path

import firedrake as fd
import meshio
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional
from scipy.spatial import KDTree
from stored.make import inversion
from support import bump, denoising, field, relative_error

from asi_firedrake import (
    Guided,
    InputError,
    Published,
    Spectral,
    decompose,
    invert,
    load_result,
    save_result,
)
from asi_firedrake.core.fields import node_coordinates
from asi_firedrake.core.gather import node_order
from asi_firedrake.io.models import read_model
from asi_firedrake.results import plot
from asi_firedrake.results.exports import write_medium, write_vtu

STORED = sorted((Path(__file__).parent / "stored").glob("result*"))


@pytest.mark.parallel([1, 3])
def test_results_of_every_format_version_load_on_any_number_of_ranks():
    assert STORED
    for folder in STORED:
        result, summary = load_result(folder), json.loads((folder / "summary.json").read_text())
        Jhat, *_ = denoising(result.medium.function_space().mesh())
        assert float(Jhat(result.medium)) == pytest.approx(summary["misfit"])
        assert len(result.history) == summary["iterations"]
        with np.load(folder / "result.npz") as saved:
            nodes = KDTree(np.c_[saved["0/points/0"], saved["0/points/1"]])
            _, here = nodes.query(node_coordinates(result.medium.function_space()))
            names = ["0/fields/1", "0/basis/0", "0/basis/1", "0/basis/2"]
            for loaded, name in zip([result.space.background, *result.space], names, strict=True):
                assert np.array_equal(loaded.dat.data_ro, saved[name][here])
            eigenvalues = json.loads(str(saved["header"]))["eigenvalues"]
        assert [result.space.eigenvalues.tolist()] == eigenvalues
        assert relative_error(result.space.project(result.medium), result.medium) < 1e-12
        assert len(read_model(folder / "medium.npz").values) == 81


@pytest.mark.parametrize("folder", STORED, ids=lambda folder: folder.name)
def test_restart_files_of_every_format_version_resume(folder, tmp_path):
    resumed = inversion(shutil.copy(folder / "restart.npz", tmp_path), resume=True)
    stored = load_result(folder)
    assert resumed.history[:2] == stored.history[:2]
    _, start, truth, _ = denoising(resumed.medium.function_space().mesh())
    assert resumed.completed
    assert relative_error(resumed.medium, truth) < 0.5 * relative_error(start, truth)


@pytest.mark.parametrize(
    "strategy",
    [Spectral(), Guided(), Published(modes=8, inner_steps=4)],
    ids=["spectral", "guided", "published"],
)
def test_the_library_resumes_to_the_unbroken_result(strategy, tmp_path):
    mesh, restart = fd.RectangleMesh(10, 9, 1.1, 1), tmp_path / "state.npz"
    Jhat, start, *_ = denoising(mesh)

    def crash(record, medium):
        if record.iteration == 2:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        invert(Jhat, start, strategy=strategy, restart=restart, callback=crash)
    with pytest.raises(InputError, match="resume=True"):
        invert(Jhat, start, strategy=strategy, restart=restart)
    with pytest.raises(InputError, match="the data or the model differ"):
        invert(
            denoising(mesh, noise=0.3)[0], start, strategy=strategy, restart=restart, resume=True
        )
    unbroken = invert(Jhat, start, strategy=strategy)
    for _ in ("carries on", "finds it finished"):
        resumed = invert(Jhat, start, strategy=strategy, restart=restart, resume=True)
        assert relative_error(resumed.medium, unbroken.medium) < 1e-8
        assert len(resumed.space) == len(unbroken.space)
    with pytest.raises(InputError, match="the data or the model differ"):
        invert(
            denoising(mesh, noise=0.3)[0], start, strategy=strategy, restart=restart, resume=True
        )


@pytest.mark.parametrize(
    "make_mesh",
    [lambda: fd.UnitIntervalMesh(12), lambda: fd.UnitSquareMesh(5, 5, quadrilateral=True)],
    ids=["interval", "quads"],
)
def test_two_parameters_of_either_sign_are_saved_and_loaded(make_mesh, tmp_path, tape):
    mesh = make_mesh()
    starts, target = [field(mesh, 2.0), field(mesh, 0.0)], field(mesh, bump)
    J = fd.assemble(((starts[0] - target) ** 2 + (starts[1] + target) ** 2) * fd.dx)
    Jhat = ReducedFunctional(J, [Control(start) for start in starts])
    result = invert(Jhat, starts, strategy=Guided(iterations_per_stage=1))
    save_result(result, tmp_path)
    loaded = load_result(tmp_path, mesh)
    for index in (0, 1):
        assert (loaded.medium[index].dat.data_ro == result.medium[index].dat.data_ro).all()
        assert (loaded.space[index][3].dat.data_ro == result.space[index][3].dat.data_ro).all()
    if mesh.ufl_cell().is_simplex:
        assert fd.norm(load_result(tmp_path).medium[1]) == pytest.approx(fd.norm(result.medium[1]))
    saved = np.load(tmp_path / "medium.npz")
    corners = saved["points"][saved["cells"]]
    assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() == pytest.approx(
        corners.shape[2]
    )
    with pytest.raises(InputError, match="overwrite=True"):
        save_result(result, tmp_path)


@pytest.mark.parametrize(
    "make_mesh",
    [
        lambda: fd.UnitSquareMesh(3, 3, diagonal="crossed"),
        lambda: fd.UnitSquareMesh(3, 3, quadrilateral=True),
        lambda: fd.UnitCubeMesh(3, 3, 3),
    ],
    ids=["triangles", "quads", "tetrahedra"],
)
def test_every_exported_cell_is_positively_oriented(make_mesh, tmp_path):
    medium = field(make_mesh(), bump)
    order = node_order(medium.function_space())
    write_medium(tmp_path, "", medium, order)
    write_vtu(tmp_path, "", medium, decompose(medium, 1), order)
    saved, shown = np.load(tmp_path / "medium.npz"), meshio.read(tmp_path / "medium.vtu")
    assert np.array_equal(shown.cells[0].data, saved["cells"])
    dimension = saved["points"].shape[1]
    corners = shown.points[saved["cells"], :dimension]
    volumes = np.linalg.det(corners[:, 1:] - corners[:, :1]) / math.factorial(dimension)
    assert volumes == pytest.approx(1 / len(volumes))


def test_a_figure_gives_speeds_in_the_units_that_were_named(tmp_path, monkeypatch):
    labels = []
    monkeypatch.setattr(plot, "plot_fields", lambda *arguments: labels.append(arguments[3]))
    result = load_result(STORED[0])
    save_result(result, tmp_path / "seismic", length_unit="km")
    save_result(result, tmp_path / "ultrasound", length_unit="mm", time_unit="µs")
    assert list(filter(None, labels)) == ["speed (km/s)", "speed (mm/µs)"]


def test_damaged_newer_and_foreign_files_are_refused(tmp_path):
    with pytest.raises(InputError, match="another mesh"):
        load_result(STORED[0], fd.RectangleMesh(8, 8, 2, 1))
    (tmp_path / "result.npz").write_bytes((STORED[0] / "result.npz").read_bytes()[:2000])
    with pytest.raises(InputError, match="damaged"):
        load_result(tmp_path)
    np.savez(tmp_path / "result.npz", header=json.dumps({"kind": "result", "format_version": 99}))
    with pytest.raises(InputError, match="upgrade"):
        load_result(tmp_path)
