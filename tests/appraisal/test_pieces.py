"""Pieces and error bars, on noisy pictures of media whose pieces are known exactly."""

import dataclasses

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional
from mpi4py import MPI
from scipy.spatial import KDTree
from support import ball, bump, denoising, field, one_inclusion, relative, ring

from asi_firedrake import (
    Guided,
    HelmholtzProblem,
    InputError,
    Parameter,
    PointSources,
    Receivers,
    Stage,
    Survey,
    appraise,
    invert,
    load_result,
    save_result,
)
from asi_firedrake.appraisal.graph import Graph
from asi_firedrake.appraisal.report import Appraisal, Piece
from asi_firedrake.appraisal.watershed import cut_into_regions
from asi_firedrake.core import ledger
from asi_firedrake.inversion.history import FindingWarning
from asi_firedrake.results.appraisal import table_of
from asi_firedrake.results.quantity import Quantity
from asi_firedrake.spectral.operator import WeightedOperator


def appraised(mesh, truth, noise=0.1, **options):
    Jhat, start, *_ = denoising(mesh, truth, noise)
    return appraise(Jhat, invert(Jhat, Parameter(start, prior="blocky", **options)))


def box(x, y, left, right, bottom, top):
    return fd.conditional(fd.And(fd.And(x > left, x < right), fd.And(y > bottom, y < top)), 1, 0)


def nested(*x):
    return 2 + ball(x, (0.5, 0.5), 0.33) + ball(x, (0.5, 0.5), 0.15)


def touching(x, y):
    return 2 + box(x, y, 0.19, 0.51, 0.29, 0.71) - 0.8 * box(x, y, 0.51, 0.79, 0.29, 0.71)


def on_layers(x, y):
    layers = 2 + fd.conditional(y < 0.66, 0.7, 0) + fd.conditional(y < 0.34, 0.7, 0)
    return fd.conditional(ball((x, y), (0.4, 0.62), 0.16) > 0, 4.5, layers)


@pytest.mark.parametrize(
    ("truth", "values", "sizes"),
    [
        (nested, [3, 4], [np.pi * (0.33**2 - 0.15**2), np.pi * 0.15**2]),
        (touching, [3, 1.2], [0.325 * 0.425, 0.275 * 0.425]),
        (on_layers, [4.5], [np.pi * 0.16**2]),
    ],
    ids=["nested", "touching", "on-layers"],
)
def test_pieces_have_their_values_and_sizes(truth, values, sizes):
    pieces = appraised(fd.UnitSquareMesh(40, 40), truth, known_boundary=None).pieces
    assert [piece.value for piece in pieces] == pytest.approx(values, rel=0.02)
    assert [piece.size for piece in pieces] == pytest.approx(sizes, rel=0.05)
    for piece, value in zip(pieces, values, strict=True):
        assert abs(piece.value - value) < 3 * piece.value_std < 0.15 * value
        assert fd.assemble(piece.indicator * fd.dx) == pytest.approx(piece.size)


@pytest.mark.parametrize(
    ("make_mesh", "size"),
    [
        (lambda: fd.UnitIntervalMesh(200), 0.42),
        (lambda: fd.UnitCubeMesh(13, 13, 13), 4 / 3 * np.pi * 0.21**3),
    ],
    ids=["1-D", "3-D"],
)
def test_a_ball_is_one_piece_and_is_saved(make_mesh, size, tmp_path):
    Jhat, start, *_ = denoising(make_mesh(), noise=0.1)
    result = invert(Jhat, start)
    appraisal = appraise(Jhat, result)
    (piece,) = appraisal.pieces
    assert piece.value == pytest.approx(3, rel=0.03)
    assert piece.size == pytest.approx(size, rel=0.1)
    assert piece.centre == pytest.approx((0.45, 0.55, 0.5)[: len(piece.centre)], abs=0.02)
    save_result(result, tmp_path, appraisal=appraisal)
    table = np.genfromtxt(tmp_path / "pieces.csv", delimiter=",", names=True)
    assert table.tolist() == (1, piece.value, piece.value_std, piece.size, *piece.centre)
    assert (tmp_path / "appraisal.png").exists()
    save_result(result, tmp_path, overwrite=True)
    assert not (tmp_path / "pieces.csv").exists()


@pytest.mark.parametrize(
    ("truth", "noise"), [(2.0, 0.2), (2.0, 0.0), (bump, 0.0), (bump, 0.02), (bump, 0.1)]
)
def test_uniform_and_smooth_media_have_no_pieces(truth, noise):
    appraisal = appraised(fd.UnitSquareMesh(32, 32), truth, noise, known_boundary=None)
    assert appraisal.pieces == []
    assert np.isfinite(appraisal.std.dat.data_ro).all()


def test_the_error_of_a_mean_is_the_textbook_one():
    """n independent values fix their mean to noise / sqrt(n). The bar is widened, but not much."""
    (piece,) = appraised(fd.UnitSquareMesh(40, 40), one_inclusion, 0.2).pieces
    assert 1 < piece.value_std / (0.2 / np.sqrt(piece.size * 40**2)) < 5


def test_samples_of_pieces_spread_as_the_deviations_say():
    Jhat, start, truth, _ = denoising(fd.UnitSquareMesh(20, 20))
    appraisal = appraise(Jhat, result := invert(Jhat, Parameter(start, prior="blocky")))
    drawn = np.array([one.dat.data_ro for one in appraisal.samples(400)])
    stds, medium = appraisal.std.dat.data_ro, result.medium.dat.data_ro
    assert relative(drawn.std(axis=0), stds) < 0.06
    assert np.mean(np.abs(medium - truth.dat.data_ro) <= 2 * stds) > 0.9
    assert (appraisal.samples(1)[0].dat.data_ro == drawn[0]).all()
    assert (appraisal.samples(1, seed=1)[0].dat.data_ro != drawn[0]).any()


def test_where_nothing_is_measured_nothing_is_resolved(tape):
    with fd.adjoint.stop_annotating():
        mesh = fd.UnitSquareMesh(32, 32)
        _, start, truth, noisy = denoising(mesh, lambda *x: 2 + ball(x, (0.25, 0.5), 0.15), 0.05)
        measured = field(mesh, lambda x, y: fd.conditional(x < 0.5, 1, 0))
    Jhat = ReducedFunctional(fd.assemble(measured * (start - noisy) ** 2 * fd.dx), Control(start))
    # The empty half would lower the weight that the data choose.
    result, blocks = invert(Jhat, start, strategy=Guided(penalty=20)), len(tape.get_blocks())
    before = result.medium.dat.data_ro.copy()
    appraisal = appraise(Jhat, result)
    x, y = mesh.coordinates.dat.data_ro.T
    seen, unseen = ((abs(x - at) < 0.15) & (abs(y - 0.5) < 0.4) for at in (0.25, 0.8))
    resolved, std = appraisal.resolved.dat.data_ro, appraisal.std.dat.data_ro
    assert resolved[unseen].max() < 0.05 < 0.8 < resolved[seen].min()
    assert std[unseen].min() > 5 * np.median(std[seen & (abs(y - 0.5) > 0.3)])
    assert (std[x == 0] == 0).all()
    assert np.mean(np.abs(before - truth.dat.data_ro) <= 2 * std) > 0.95
    assert (result.medium.dat.data_ro == before).all()
    assert (Jhat.controls[0].tape_value().dat.data_ro == 2).all()
    assert len(tape.get_blocks()) == blocks


def test_the_bars_of_an_unfitted_run_say_that_they_do_not_hold(tmp_path):
    Jhat, start, *_ = denoising(fd.UnitSquareMesh(16, 16))
    result = invert(Stage(Jhat, noise_misfit=1e-6), start)
    save_result(result, tmp_path)
    loaded = load_result(tmp_path, start.function_space().mesh())
    with pytest.warns(FindingWarning, match="do not hold"):
        assert appraise(Jhat, loaded).holds is False
    assert appraise(Jhat, dataclasses.replace(loaded, fitted=True)).holds
    with pytest.raises(InputError, match="number of a field"):
        appraise(Jhat, result, parameter=1)
    with pytest.raises(InputError, match="Result"):
        appraise(Jhat, result.space)


@pytest.mark.parallel(3)
def test_any_number_of_ranks_finds_the_same_pieces():
    outcomes = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        appraisal = appraised(fd.UnitSquareMesh(24, 24, comm=comm), nested)
        numbers = [(one.value, one.value_std, one.size, *one.centre) for one in appraisal.pieces]
        outcomes.append([*np.ravel(numbers), fd.norm(appraisal.std), fd.norm(appraisal.resolved)])
        outcomes[-1].append(fd.norm(appraisal.samples(1)[0]))
    assert len(outcomes[0]) == 13
    assert outcomes[0] == pytest.approx(outcomes[1], rel=1e-2)


def test_a_small_piece_on_exactly_flat_ground_is_cut_out():
    space = fd.FunctionSpace(fd.UnitSquareMesh(100, 100), "CG", 1)
    graph = Graph.gathered(WeightedOperator(space, np.zeros(space.dim(), bool)))
    radius = np.linalg.norm(graph.points - 0.3, axis=1)
    w, slope = 1.0 * (radius < 0.04), 100.0 * (np.abs(radius - 0.04) < 0.01)
    regions = cut_into_regions(graph, w, slope)
    assert sorted(regions.values) == pytest.approx([0, 1])


def lattice(count):
    axis = (np.arange(count) + 0.5) / count
    return np.array([(x, y) for x in axis for y in axis])


def appraised_as_it_is(cells, medium):
    """`medium` is a function of the points, and serves as the result of denoising its picture."""
    with fd.adjoint.stop_annotating(), fd.adjoint.set_working_tape():
        found = field(fd.UnitSquareMesh(cells, cells), 0.0)
        found.dat.data[:] = medium(found.function_space().mesh().coordinates.dat.data_ro)
        noisy = found.copy(deepcopy=True)
        noisy.dat.data[:] += 0.05 * np.random.default_rng(0).normal(size=(cells + 1) ** 2)
        fd.adjoint.continue_annotation()
        Jhat = ReducedFunctional(fd.assemble((found - noisy) ** 2 * fd.dx), Control(found))
    return appraise(Jhat, found).pieces


def assert_one_piece_at_each(centres, pieces):
    assert len(pieces) == len(centres)
    assert KDTree([piece.centre for piece in pieces]).query(centres)[0].max() < 0.01


def test_a_hundred_discs_are_all_listed():
    def discs(points):
        distances, nearest = KDTree(lattice(10)).query(points)
        return 2 + np.where(nearest % 3, 1, -0.7) * (distances < 0.028)

    assert_one_piece_at_each(lattice(10), appraised_as_it_is(80, discs))


def test_beyond_the_limit_the_strongest_are_listed_with_a_warning(monkeypatch):
    def discs(points):
        distances, nearest = KDTree(lattice(3)).query(points)
        return 2 + (0.5 + 0.1 * nearest) * (distances < 0.09)

    monkeypatch.setattr("asi_firedrake.appraisal.partition._MOST_REGIONS", (5, 5))
    with pytest.warns(UserWarning, match="10 regions, and only the 5 strongest"):
        assert_one_piece_at_each(lattice(3)[5:], appraised_as_it_is(36, discs))


def test_discs_on_a_gradient_are_listed_though_they_have_its_mean_value():
    centres = np.array([[0.3, 0.25], [0.7, 0.75]])

    def discs(points):
        return np.where(KDTree(centres).query(points)[0] < 0.11, 3, 2 + 2 * points[:, 1])

    assert_one_piece_at_each(centres, appraised_as_it_is(40, discs))


def test_a_stretch_of_a_layer_between_two_pieces_is_not_a_piece():
    centres = np.array([[0.25, 0.5], [0.75, 0.5]])

    def discs(points):
        layers = 2 + 0.5 * np.digitize(points[:, 1], [0.41, 0.59])
        return np.where(KDTree(centres).query(points)[0] < 0.16, 4.5, layers)

    assert_one_piece_at_each(centres, appraised_as_it_is(40, discs))


def test_centres_far_from_the_origin_are_printed_in_full():
    pieces = [Piece(4.0, 0.1, 1e5, (432100.2 + east, 5700250.0), None) for east in (0, 700)]
    table = table_of(Appraisal(pieces, None, None, True, 0, None), Quantity("medium"))
    assert "(432100, 5700250)" in table and "(432800, 5700250)" in table


def test_a_sample_of_many_sources_gives_the_error_bars_of_all(monkeypatch):
    mesh = fd.UnitSquareMesh(24, 24)
    truth, points = field(mesh, one_inclusion), ring(72)
    survey = Survey.full([4], PointSources(points), Receivers(points)).muted(0.2)
    survey = survey.with_data(HelmholtzProblem(survey, truth).predict(truth), noise=0.1, seed=0)
    Jhat, found = HelmholtzProblem(survey, truth).functional(truth), []
    for thinned_from in (16, 72):
        monkeypatch.setattr("asi_firedrake.helmholtz.solver.model._ALL_UP_TO", thinned_from)
        with ledger.recording() as work:
            found.append((*appraise(Jhat, truth).pieces, work.counts["solves"]))
    (sampled, few), (whole, many) = found
    assert few < 0.65 * many
    assert sampled.value == pytest.approx(whole.value, abs=0.2 * whole.value_std)
    assert sampled.value_std == pytest.approx(whole.value_std, rel=0.25)
