"""Controls in other spaces than CG1: they are recovered, saved, loaded and resumed."""

import json
import logging

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional, stop_annotating, taylor_test
from mpi4py import MPI
from support import ball, one_inclusion, relative_error

from asi_firedrake import (
    Guided,
    InputError,
    Parameter,
    Published,
    SpectralControl,
    Stage,
    appraise,
    decompose,
    invert,
    load_result,
    save_result,
)
from asi_firedrake.core.fields import as_function, node_coordinates
from asi_firedrake.core.gather import node_order


def square(cells, **options):
    return fd.UnitSquareMesh(cells, cells, **options)


def slab(cells):
    return fd.ExtrudedMesh(fd.UnitIntervalMesh(cells), cells)


SPACES = {
    "DG0": lambda: fd.FunctionSpace(square(20), "DG", 0),
    "KMV2": lambda: fd.FunctionSpace(square(10), "KMV", 2),
    "DG1": lambda: fd.FunctionSpace(square(12), "DG", 1),
    "extruded Q2": lambda: fd.FunctionSpace(slab(12), "CG", 2),
    "extruded DG0": lambda: fd.FunctionSpace(fd.ExtrudedMesh(square(8), 8), "DG", 0),
}


def noisy_picture(V, shape=one_inclusion, noise=0.2):
    """The truth and a noisy copy, which is the same on any number of ranks."""
    with stop_annotating():
        truth = fd.Function(V).interpolate(shape(*fd.SpatialCoordinate(V.mesh())))
        draws = np.random.default_rng(0).normal(size=V.dim())
        noisy = truth.copy(deepcopy=True)
        noisy.dat.data[:] += noise * node_order(V).scatter(draws)
    return truth, noisy


def distance_from(picture, **options):
    start = as_function(picture.function_space(), 2.0)
    J = fd.assemble((start - picture) ** 2 * fd.dx)
    return ReducedFunctional(J, Control(start, **options)), start


def stop_at_the_second(record, medium):
    if record.iteration == 2:
        raise ZeroDivisionError


@pytest.mark.parametrize("name", SPACES)
def test_a_picture_is_denoised_saved_loaded_and_resumed(name, tape, tmp_path):
    V = SPACES[name]()
    truth, noisy = noisy_picture(V)
    Jhat, start = distance_from(noisy, riesz_map="H1" if "Q2" in name else "l2")
    strategy, restart = Guided(modes=4, tolerance=0.02), tmp_path / "restart.npz"
    with stop_annotating():
        result = invert(Jhat, start, strategy=strategy)
        assert result.medium.function_space() == V
        assert relative_error(result.medium, truth) < 0.5 * relative_error(noisy, truth)
        (piece,) = appraise(Jhat, result).pieces
        assert piece.value == pytest.approx(3, abs=0.15)
        assert piece.size == pytest.approx(fd.assemble((truth - 2) * fd.dx), rel=0.15)

        with pytest.raises(ZeroDivisionError):
            invert(Jhat, start, strategy=strategy, restart=restart, callback=stop_at_the_second)
        resumed = invert(Jhat, start, strategy=strategy, restart=restart, resume=True)
        assert relative_error(resumed.medium, result.medium) < 1e-6

        save_result(result, tmp_path)
        loaded = load_result(tmp_path, V.mesh())
        assert loaded.medium.function_space() == V
        assert (loaded.medium.dat.data_ro == result.medium.dat.data_ro).all()
        if not V.mesh().extruded:
            assert fd.norm(load_result(tmp_path).medium) == pytest.approx(fd.norm(result.medium))
        saved = np.load(tmp_path / "medium.npz")
        corners = saved["points"][saved["cells"]]
        sizes = np.linalg.det(corners[:, 1:] - corners[:, :1])
        assert sizes == pytest.approx(sizes[0])
        assert sizes.sum() == pytest.approx({2: 2, 3: 6}[corners.shape[2]])
        mean = fd.assemble(result.medium * fd.dx)
        assert saved["values"][saved["cells"]].mean() == pytest.approx(mean, rel=1e-2)
        assert np.load(tmp_path / "medium_grid.npy").mean() == pytest.approx(mean, rel=1e-2)


@pytest.mark.parametrize(
    ("make_space", "tolerance"),
    [
        (lambda: fd.FunctionSpace(square(8), "CG", 2), 2e-3),
        (lambda: fd.FunctionSpace(square(8), "KMV", 2), 2e-3),
        (lambda: fd.FunctionSpace(slab(8), "CG", 2), 2e-3),
        (lambda: fd.FunctionSpace(slab(32), "DG", 0), 4e-3),
        (lambda: fd.FunctionSpace(square(32, diagonal="crossed"), "DG", 0), 4e-3),
    ],
    ids=["CG2", "KMV2", "extruded Q2", "extruded DG0", "DG0"],
)
def test_a_uniform_medium_has_the_laplacians_eigenvalues(make_space, tolerance):
    space = decompose(fd.Function(make_space()).assign(1), 5, eps=1, known_boundary=None)
    assert space.eigenvalues / np.pi**2 == pytest.approx([0, 1, 1, 2, 4], rel=tolerance, abs=1e-8)


@pytest.mark.parametrize(
    "make_space",
    [
        lambda reorder: fd.FunctionSpace(square(4, reorder=reorder), "DG", 1, variant="equispaced"),
        lambda reorder: fd.FunctionSpace(fd.PeriodicUnitSquareMesh(5, 4, reorder=reorder), "CG", 1),
    ],
    ids=["nodes that coincide", "nodes on a seam"],
)
def test_stored_nodes_have_one_order_however_the_mesh_is_numbered(make_space):
    stored = []
    for V in map(make_space, (True, False)):
        x, y = fd.SpatialCoordinate(V.mesh())
        cells = fd.Function(fd.FunctionSpace(V.mesh(), "DG", 0)).interpolate(x + 3 * y**2)
        stored.append(
            node_order(V).gather(fd.assemble(cells * fd.TestFunction(V) * fd.dx).dat.data_ro)
        )
    assert stored[0] == pytest.approx(stored[1])


def test_on_boundary_takes_in_the_top_and_the_bottom():
    u = fd.Function(fd.FunctionSpace(slab(8), "CG", 2)).assign(1)
    for boundary, eigenvalue in (("on_boundary", 2), ("top", 0.25), ((1, "bottom"), 0.5)):
        found = decompose(u, 1, eps=1, known_boundary=boundary).eigenvalues[0]
        assert found == pytest.approx(eigenvalue * np.pi**2, rel=1e-3)


def test_two_modes_hold_two_pieces_exactly_in_dg0_and_pass_a_taylor_test(tape):
    V = fd.FunctionSpace(square(20), "DG", 0)
    truth, _ = noisy_picture(V, lambda *x: 2 + ball(x, (0.3, 0.3), 0.15) - ball(x, (0.7, 0.6), 0.2))
    space = decompose(truth, 3)
    assert space.eigenvalues[2] > 5 * space.eigenvalues[1]
    control = SpectralControl(decompose(truth, 2))
    Jhat = ReducedFunctional(fd.assemble(control.medium() ** 3 * fd.dx), control)
    with stop_annotating():
        assert relative_error(control.medium(), truth) < 1e-6
    assert taylor_test(Jhat, control.coefficients(), control.coefficients([0.1, 0.05])) > 1.9


def gain_and_offset(comm=MPI.COMM_WORLD):
    """Two pictures of one medium: one with an unknown gain, and one with an unknown offset."""
    mesh = fd.RectangleMesh(12, 11, 1.1, 1, comm=comm)
    V, R = fd.FunctionSpace(mesh, "DG", 0), fd.FunctionSpace(mesh, "R", 0)
    truth, noisy = noisy_picture(V, noise=0.02)
    starts = [fd.Function(R, val=1.0), as_function(V, 2.0), fd.Function(R, val=0.0)]
    gain, u, offset = starts
    J = fd.assemble(((gain * u - 1.3 * noisy) ** 2 + (u + offset - noisy + 0.4) ** 2) * fd.dx)
    return ReducedFunctional(J, [Control(start) for start in starts]), starts, truth


@pytest.mark.parallel(2)
def test_numbers_are_recovered_beside_a_field(tape, tmp_path):
    folder = MPI.COMM_WORLD.bcast(tmp_path)
    Jhat, starts, truth = gain_and_offset()
    with stop_annotating():
        with pytest.raises(ZeroDivisionError):
            invert(Jhat, starts, restart=folder / "restart.npz", callback=stop_at_the_second)
        result = invert(Jhat, starts, restart=folder / "restart.npz", resume=True)
        published = invert(Jhat, starts, strategy=Published(modes=12, iterations_per_stage=4))
        save_result(result, folder)
        for gain, _, offset in (result.medium, published.medium, load_result(folder).medium):
            assert [float(gain), float(offset)] == pytest.approx([1.3, -0.4], abs=0.02)
        assert relative_error(result.medium[1], truth) < 0.01
        assert [float(starts[0]), float(starts[2])] == [1, 0]
        numbers = json.loads((folder / "summary.json").read_text())["numbers"]
        assert numbers == {"medium": float(result.medium[0]), "medium_3": float(result.medium[2])}


def test_a_coarse_stage_hands_over_cells_and_numbers(tape):
    def stage(cells):
        mesh = square(cells)
        V, R = fd.FunctionSpace(mesh, "DG", 0), fd.FunctionSpace(mesh, "R", 0)
        truth, noisy = noisy_picture(V, noise=0.02)
        starts = [as_function(V, 2.0), fd.Function(R, val=1.0)]
        J = fd.assemble((starts[1] * starts[0] - 1.3 * noisy) ** 2 * fd.dx)
        return ReducedFunctional(J, [Control(one) for one in starts]), starts, truth

    (coarse, (u, _), _), (fine, starts, truth) = stage(8), stage(16)
    with stop_annotating():
        result = invert([Stage(coarse, mesh=u.function_space().mesh()), fine], starts)
        assert float(result.medium[1]) == pytest.approx(1.3, abs=0.01)
        assert relative_error(result.medium[0], truth) < 0.01


@pytest.mark.parametrize(
    "make_mesh",
    [lambda: fd.UnitIcosahedralSphereMesh(2), lambda: fd.PeriodicUnitSquareMesh(12, 12)],
    ids=["sphere", "torus"],
)
def test_a_mesh_without_a_boundary_gives_no_warning(make_mesh, tape, caplog, recwarn):
    V = fd.FunctionSpace(make_mesh(), "CG", 1)
    truth, noisy = noisy_picture(V, lambda *x: 2 + ball(x, (0.5, 0.5, 0.7), 0.35))
    Jhat, start = distance_from(noisy)
    logging.getLogger("firedrake").addHandler(caplog.handler)
    with stop_annotating():
        result = invert(Jhat, start, strategy=Guided(modes=4))
        assert relative_error(result.medium, truth) < 0.6 * relative_error(noisy, truth)
    logging.getLogger("firedrake").removeHandler(caplog.handler)
    assert not caplog.records
    assert not result.findings


def test_a_known_region_holds_the_vertices_of_cg2():
    V = fd.FunctionSpace(square(4), "CG", 2)
    x = fd.SpatialCoordinate(V.mesh())[0]
    left = fd.Function(fd.FunctionSpace(V.mesh(), "DG", 0)).interpolate(
        fd.conditional(x < 0.5, 1, 0)
    )
    mode = decompose(fd.Function(V), 1, known_boundary=None, known_region=left)[0]
    assert ((mode.dat.data_ro == 0) == (node_coordinates(V)[:, 0] < 0.51)).all()


def test_bad_controls_are_named(tape):
    mesh = square(3)
    number = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1.0)
    Jhat = ReducedFunctional(fd.assemble(number**2 * fd.dx), Control(number))
    moments = fd.FunctionSpace(mesh, "DG", 1, variant="integral")
    for message, attempt in {
        "must be scalar": lambda: Parameter(fd.Function(fd.FunctionSpace(mesh, "RT", 1))),
        "point values": lambda: Parameter(fd.Function(moments)),
        "numbers alone": lambda: invert(Jhat, number),
        "has no known_boundary": lambda: Parameter(number, known_boundary=1),
        "has no modes": lambda: decompose(number, 1),
    }.items():
        with pytest.raises(InputError, match=message):
            attempt()
