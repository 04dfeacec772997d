"""Priors, stated and chosen, beside exact dense solutions and `minimize`."""

import functools
import json
import shutil

import firedrake as fd
import numpy as np
import pytest
import smooth_fields
from commands import CASE
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    Tape,
    continue_annotation,
    minimize,
    pause_annotation,
    set_working_tape,
)
from support import bump, field, one_inclusion, ring

from asi_firedrake import (
    Gaussian,
    Guided,
    HelmholtzProblem,
    InputError,
    Parameter,
    PointSources,
    Published,
    Receivers,
    Spectral,
    Stage,
    Survey,
    appraise,
    invert,
    load_result,
    save_result,
    sum_of_squares,
)
from asi_firedrake.case.build import Setup
from asi_firedrake.case.reader import read_case
from asi_firedrake.core.gather import node_order
from asi_firedrake.inversion.priors.choice import Choice

NOISE = 0.002


def h1(space, level=1.0):
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    return (fd.inner(fd.grad(u), fd.grad(v)) + fd.Constant(level) * u * v) * fd.dx


def potential(charge):
    space = charge.function_space()
    return smooth_fields.source(charge, fd.TrialFunction(space), fd.TestFunction(space), space)


def rough(x, y):
    return 0.03 * np.sin(3 * x) * np.sin(3 * y) + NOISE * np.sin(900 * x * x + 700 * y)


def linear_problem(comm=fd.COMM_WORLD, cells=20, is_stated=True):
    """A charge from its potential at the nodes in a corner, with a start of one."""
    space = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells, comm=comm), "CG", 1)
    data = smooth_fields.on(space, lambda points: rough(*points.T))
    weights = smooth_fields.on(space, lambda points: (points.max(axis=1) < 0.61) / NOISE**2)
    start = fd.Function(space).assign(1.0)
    with set_working_tape(Tape()):
        continue_annotation()
        state = potential(start)
        if is_stated:
            J = sum_of_squares(state, data, weights=weights)
        else:
            J = fd.assemble(200 * weights * (state - data) ** 2 * fd.dx)
        pause_annotation()
        return ReducedFunctional(J, Control(start)), start, data, weights


def dense(form):
    return fd.assemble(form).petscmat[:, :]


@functools.cache
def exact_posterior(level, is_stated):
    """The mean and covariance, in the order of the nodes' positions."""
    _, start, data, weights = linear_problem(fd.COMM_SELF)
    space = start.function_space()
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    inside = np.setdiff1d(np.arange(space.dim()), fd.DirichletBC(space, 0, "on_boundary").nodes)
    forward = np.zeros((space.dim(),) * 2)
    stiffness = dense(h1(space, 0))[np.ix_(inside, inside)]
    forward[inside] = np.linalg.solve(stiffness, dense(u * v * fd.dx)[inside])
    noise = np.diag(weights.dat.data_ro) if is_stated else dense(400 * weights * u * v * fd.dx)
    covariance = np.linalg.inv(forward.T @ noise @ forward + dense(h1(space, level)))
    mean = 1 + covariance @ forward.T @ noise @ (data.dat.data_ro - forward.sum(axis=1))
    order = node_order(space).order
    return mean[order], covariance[np.ix_(order, order)]


def whole(field):
    return field.comm.bcast(node_order(field.function_space()).gather(field.dat.data_ro))


def gap(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize(("level", "is_stated"), [(1.0, True), (0.0, True), (1.0, False)])
def test_a_gaussian_prior_gives_the_exact_dense_posterior(level, is_stated):
    Jhat, start, *_ = linear_problem(is_stated=is_stated)
    result = invert(Jhat, Parameter(start, prior=Gaussian(h1(start.function_space(), level))))
    mean, covariance = exact_posterior(level, is_stated)
    assert result.prior == "gaussian"
    assert gap(whole(result.medium) - 1, mean - 1) < 0.01
    appraisal, stds = appraise(Jhat, result), np.sqrt(np.diag(covariance))
    assert whole(appraisal.std) == pytest.approx(stds, rel=0.05)
    drawn = np.array([whole(one) for one in appraisal.samples(1500)])
    assert gap(drawn.std(axis=0), stds) < 0.03
    assert drawn.sum(axis=1).std() == pytest.approx(np.sqrt(covariance.sum()), rel=0.05)
    assert np.abs((drawn.mean(axis=0) - mean) / stds).max() < 0.15


@pytest.mark.parallel(2)
def test_priors_and_samples_do_not_depend_on_the_ranks():
    found = []
    for comm in (fd.COMM_SELF, fd.COMM_WORLD):
        Jhat, start, *_ = linear_problem(comm, 12)
        for prior in ("smooth", Gaussian(h1(start.function_space()))):
            result = invert(Jhat, Parameter(start, prior=prior, bounds=(None, None)))
            appraisal = appraise(Jhat, result)
            found += [whole(one) for one in (result.medium, appraisal.std, *appraisal.samples(1))]
    for serial, parallel in zip(found[:6], found[6:], strict=True):
        assert gap(parallel, serial) < 0.01


@pytest.mark.parametrize("strategy", [Spectral(), Guided(gauss_newton=False)])
def test_the_result_is_the_minimum_that_minimize_finds(strategy, tape):
    pause_annotation()
    Jhat, start, _ = smooth_fields.case(smooth_fields.groundwater, 3, cells=12)
    a = h1(start.function_space())
    # A stated noise does not end the run above the minimum.
    stage = Stage(Jhat, noise_misfit=25)
    ours = invert(stage, Parameter(start, prior=Gaussian(a)), strategy=strategy).medium
    with set_working_tape(Jhat.tape):
        continue_annotation()
        J = Jhat.functional + fd.assemble(0.5 * a(start, start))
        pause_annotation()
        both = ReducedFunctional(J, Control(start, riesz_map="l2"))
        theirs = minimize(both, options={"maxiter": 500, "ftol": 1e-7})
    assert both(ours) < 1.002 * both(theirs)
    assert gap(ours.dat.data_ro, theirs.dat.data_ro) < 0.03


def test_a_smooth_field_is_found_as_well_as_by_tuned_h1_and_its_bars_hold(tmp_path):
    Jhat, start, truth = smooth_fields.case(smooth_fields.source, 4, cells=20)

    def run(prior="smooth", **options):
        return invert(Jhat, Parameter(start, known_boundary=None, prior=prior), **options)

    def keep(record, medium):
        shutil.copy(tmp_path / "state.npz", tmp_path / f"{record.iteration}.npz")

    result = run(restart=tmp_path / "state.npz", callback=keep)
    error = smooth_fields.left(result.medium, truth)
    assert (result.prior, result.fitted) == ("smooth", True)
    assert error < 1.15 * smooth_fields.tuned_h1(Jhat, start, truth)
    assert error < 0.7 * smooth_fields.left(run("blocky").medium, truth)
    assert result.hyperparameters[0]["dispersion"] == pytest.approx(1, abs=0.3)

    save_result(result, tmp_path / "result")
    appraisal = appraise(Jhat, load_result(tmp_path / "result", start.function_space().mesh()))
    errors, stds = np.abs(whole(result.medium) - whole(truth)), whole(appraisal.std)
    assert np.mean(errors < 2 * stds) > 0.9
    assert np.linalg.norm(stds) < 1.8 * np.linalg.norm(errors)

    resumed = run(restart=tmp_path / "3.npz", resume=True)
    assert gap(whole(resumed.medium), whole(result.medium)) < 1e-4
    with pytest.raises(InputError, match="differ: prior"):
        run("blocky", restart=tmp_path / "4.npz", resume=True)


def test_layers_are_continued_along_their_dip(tape):
    space = fd.FunctionSpace(fd.UnitSquareMesh(32, 32), "CG", 1)
    field = smooth_fields.random_field(5)
    truth = smooth_fields.on(space, lambda p: 1.4 * field(p @ [[0.3, -1.6], [0, 4]]))
    noise = np.random.default_rng(0).normal(0, 0.5, space.dim())
    start, picture = fd.Function(space), fd.Function(space, val=truth.dat.data_ro + noise)
    Jhat = ReducedFunctional(sum_of_squares(start, picture), Control(start))
    pause_annotation()
    smooth, layered = (
        smooth_fields.left(
            invert(Jhat, Parameter(start, known_boundary=None, prior=p)).medium, truth
        )
        for p in ("smooth", "layered")
    )
    assert layered < 0.9 * smooth


def test_the_data_choose_and_pieces_end_as_if_their_prior_were_named(tmp_path):
    def run(kind, prior=None, **options):
        Jhat, start, truth = smooth_fields.case(smooth_fields.source, 2, cells=20, kind=kind)
        result = invert(Jhat, Parameter(start, known_boundary=None, prior=prior), **options)
        return result, smooth_fields.left(result.medium, truth)

    def keep(record, medium):
        shutil.copy(tmp_path / "state.npz", tmp_path / f"{record.iteration}.npz")

    (chosen, error), (_, named) = (run(smooth_fields.blocky_field, p) for p in (None, "blocky"))
    assert (chosen.prior, error) == ("blocky", named)
    chosen, error = run(smooth_fields.random_field, restart=tmp_path / "state.npz", callback=keep)
    assert chosen.prior == "smooth"
    assert "if blocky" in chosen.prior_reason
    assert error < 0.2
    header = json.loads(str(np.load(tmp_path / "state.npz")["header"]))
    assert {"chosen_prior", "prior_reason", "smooth_slope"} <= header["numbers"][0].keys()
    # Just before the choice, and after it.
    settled = next(one.iteration for one in chosen.history if one.step < 0.004)
    for last in (settled, settled + 1):
        resumed = run(smooth_fields.random_field, restart=tmp_path / f"{last}.npz", resume=True)
        assert resumed[1] == pytest.approx(error, rel=1e-3)
        assert resumed[0].prior_reason[:40] == chosen.prior_reason[:40]


@pytest.mark.parametrize("prior", ["blocky", "layered"])
def test_a_level_that_the_data_cannot_see_stays_at_the_start(prior):
    """Heads do not change when the permeability is doubled everywhere."""
    Jhat, start, _ = smooth_fields.case(smooth_fields.groundwater, 3, cells=12)
    strategy = Guided(iterations_per_stage=4)
    result = invert(Jhat, Parameter(start, known_boundary=None, prior=prior), strategy=strategy)
    assert result.prior == prior
    assert abs(np.median(result.medium.dat.data_ro)) < 0.3 * result.medium.dat.data_ro.std()


def test_priors_that_cannot_serve_are_refused(tmp_path):
    Jhat, start, *_ = linear_problem(cells=6)
    space = start.function_space()
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    other = fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 1)
    for make, cause in [
        (lambda: Parameter(start, prior="tv"), "must be"),
        (lambda: Parameter(start, prior="smooth", values=[2]), "listed values"),
        (lambda: Parameter(start, prior=Gaussian(h1(space)), log=True), "medium itself"),
        (lambda: Parameter(start, prior=Gaussian(v * fd.dx)), "bilinear"),
        (lambda: Parameter(start, prior=Gaussian(h1(other))), "space of the start"),
        (lambda: Parameter(start, prior=Gaussian(h1(space, -1e4))), "positive"),
        (lambda: Parameter(start, prior=Gaussian(h1(space) + u.dx(0) * v * fd.dx)), "symmetric"),
    ]:
        with pytest.raises(InputError, match=cause):
            invert(Jhat, make())
    with pytest.raises(InputError, match="takes no prior"):
        invert(Jhat, Parameter(start, prior="smooth"), strategy=Published())
    prior = Gaussian(h1(space))
    save_result(result := invert(Jhat, Parameter(start, prior=prior)), tmp_path)
    loaded = load_result(tmp_path, space.mesh())
    with pytest.raises(InputError, match="pass it as prior="):
        appraise(Jhat, loaded)
    stds = [whole(appraise(Jhat, one, prior=prior).std) for one in (loaded, result.medium)]
    assert stds == [pytest.approx(whole(appraise(Jhat, result).std))] * 2


def test_a_gaussian_prior_goes_along_to_a_coarser_mesh():
    (coarse, there, *_), (fine, start, *_) = linear_problem(cells=10), linear_problem()
    stages = [Stage(coarse, mesh=there.function_space().mesh()), fine]
    found = []
    result = invert(
        stages,
        Parameter(start, prior=Gaussian(h1(start.function_space()))),
        callback=lambda record, medium: found.append(whole(medium)) if record.stage == 1 else None,
    )
    alone = invert(coarse, Parameter(there, prior=Gaussian(h1(there.function_space())))).medium
    alone = fd.Function(start.function_space()).interpolate(alone)
    assert gap(found[-1] - 1, whole(alone) - 1) < 0.05
    assert gap(whole(result.medium) - 1, exact_posterior(1.0, True)[0] - 1) < 0.01


def test_samples_allow_for_a_number_beside_a_positive_field_of_cells(tape):
    """Only the product of the gain and the field is seen, but for ten direct readings."""
    mesh, random = fd.UnitSquareMesh(12, 12), np.random.default_rng(0)
    cells, numbers = fd.FunctionSpace(mesh, "DG", 0), fd.FunctionSpace(mesh, "R", 0)
    x, y = fd.SpatialCoordinate(mesh)
    truth = fd.Function(cells).interpolate(2 + 0.5 * fd.sin(4 * x) * fd.cos(3 * y)).dat.data_ro
    seen, read = (
        fd.Function(cells, val=one * truth + random.normal(0, 0.1, len(truth))) for one in (1.5, 1)
    )
    few = fd.Function(cells, val=1.0 * (np.arange(len(truth)) % 29 == 0))
    u, gain = fd.Function(cells).assign(2), fd.Function(numbers, val=1.0)
    J = sum_of_squares(fd.Function(cells).interpolate(gain * u), seen)
    Jhat = ReducedFunctional(J + sum_of_squares(u, read, weights=few), [Control(u), Control(gain)])
    pause_annotation()
    result = invert(Jhat, [Parameter(u, known_boundary=None, prior="smooth"), gain])
    assert float(result.medium[1]) == pytest.approx(1.5, rel=0.05)
    means = [one.dat.data_ro.mean() for one in appraise(Jhat, result).samples(200)]
    assert np.std(means) == pytest.approx(0.1 / np.sqrt(10), rel=0.3)


def test_a_case_file_names_its_prior(tmp_path):
    case, path = CASE.replace('truth = "truth.npy"', 'prior = "{}"'), tmp_path / "case.toml"
    (tmp_path / "data.csv").write_text(
        "frequency,source_x,source_y,receiver_x,receiver_y,real,imag\n2,0.2,0.2,0.8,0.8,1,0\n"
    )
    case = case.partition("frequencies")[0]
    path.write_text(case.format("layered"))
    assert Setup(read_case(path), fd.COMM_WORLD).parameters().prior == "layered"
    path.write_text(case.format("tv"))
    with pytest.raises(InputError, match="prior"):
        read_case(path)


@pytest.mark.parametrize(("truth", "prior"), [(one_inclusion, "blocky"), (bump, "smooth")])
def test_a_sample_of_many_sources_is_enough_to_choose(truth, prior):
    survey = Survey.full([4], PointSources(ring(40, 0.42)), Receivers(ring(60, 0.48)))
    truth, start = field(fd.UnitSquareMesh(41, 41), truth), field(fd.UnitSquareMesh(32, 32), 2.0)
    survey = survey.with_data(HelmholtzProblem(survey, truth).predict(truth), noise=0.1)
    stages = HelmholtzProblem(survey, start).stages()
    assert invert(stages, Parameter(start, known_boundary=None)).prior == prior


@pytest.mark.parametrize(("truth", "prior"), [(one_inclusion, "blocky"), (bump, "smooth")])
def test_the_prior_is_chosen_once_before_the_last_stage_refines_the_mesh(
    monkeypatch, tmp_path, truth, prior
):
    survey = Survey.full([4], PointSources(ring(40, 0.42)), Receivers(ring(60, 0.48)))
    truth, start = field(fd.UnitSquareMesh(41, 41), truth), field(fd.UnitSquareMesh(64, 64), 2.0)
    survey = survey.with_data(HelmholtzProblem(survey, truth).predict(truth), noise=0.1)
    monkeypatch.setattr("asi_firedrake.helmholtz.schedule._FEWEST_NODES", 1000)
    nodes, contest = [], Choice._contest

    def counted(choice, attempt, unknown):
        nodes.append(unknown.space.dim())
        return contest(choice, attempt, unknown)

    def stop(iteration, _):
        if iteration.stage == len(stages):
            raise TimeoutError

    monkeypatch.setattr(Choice, "_contest", counted)
    stages = HelmholtzProblem(survey, start).stages()
    run = functools.partial(invert, stages, Parameter(start, known_boundary=None))
    with pytest.raises(TimeoutError):
        run(restart=tmp_path / "restart.npz", callback=stop)
    result = run(restart=tmp_path / "restart.npz", resume=True)
    assert (result.prior, result.fitted) == (prior, True)
    assert "cross-validation" in result.prior_reason
    assert nodes == [stages[-2].mesh.num_vertices()]
