"""The tuned block against Taylor tests, plain taped solves, and itself in parallel."""

import weakref

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import (
    Control,
    MinimizationProblem,
    ReducedFunctional,
    minimize,
    stop_annotating,
    taylor_test,
    taylor_to_dict,
)
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import TAOSolver
from support import MESHES, bump, field, relative, ring

from asi_firedrake import (
    BoundaryReceivers,
    ExteriorReceivers,
    ExteriorSources,
    Guided,
    Helmholtz,
    HelmholtzProblem,
    InputError,
    PointSources,
    Receivers,
    Source,
    SpectralControl,
    Survey,
    decompose,
    invert,
)
from asi_firedrake.adjoint.tangents import Tangents
from asi_firedrake.core import ledger
from asi_firedrake.core.elimination import fronts
from asi_firedrake.helmholtz.discretisation import forms
from asi_firedrake.helmholtz.solver import reciprocity


def with_random_data(survey):
    return survey.with_data(
        0.1 * np.random.default_rng(0).normal(size=2 * len(survey)).view(complex)
    )


def point_survey(sources=3, frequencies=(1.5, 2.5)):
    survey = Survey.full(frequencies, PointSources(ring(sources, 0.3)), Receivers(ring(11)))
    return with_random_data(survey)


def ring_survey():
    """Six of seven elements send, and each is deaf to itself."""
    elements = ring(7)
    survey = Survey.full([1.5], PointSources(elements[:0:-1]), Receivers(elements))
    return with_random_data(survey.muted(0.1))


def hump(x, y):
    return 2 + 8 * x * (1 - x) * y * (1 - y)


def advected(u, y, v, omega):
    """Not symmetric, and not linear in the medium."""
    real = u**2 * fd.inner(fd.grad(y), fd.grad(v)) + (y.dx(0) - omega**2 * y / u) * v
    return real * fd.dx, -omega * u * y * v * fd.ds


def exterior():
    sources, receivers = ExteriorSources(ring(2, 3), 2.0), ExteriorReceivers(ring(7, 2), 2.0)
    return with_random_data(Survey.full([1.5], sources, receivers))


def on_the_boundary(mesh):
    source = Source(g=lambda x, omega: (x[1], x[1] ** 2), boundary=1)
    return with_random_data(Survey.full([1.5], [source], BoundaryReceivers(mesh, 4)))


CASES = {
    "default": lambda mesh: (point_survey(), Helmholtz(), {}),
    "walls": lambda mesh: (point_survey(), Helmholtz(neumann=4, dirichlet=(1, 3)), {}),
    "lossy": lambda mesh: (point_survey(), Helmholtz(constant_density=True, quality=9), {}),
    "layer": lambda mesh: (point_survey(), Helmholtz(pml=True), {}),
    "ring": lambda mesh: (ring_survey(), Helmholtz(pml=True, constant_density=True), {}),
    "exterior": lambda mesh: (exterior(), Helmholtz(pml=True, constant_density=True), {}),
    "boundary": lambda mesh: (on_the_boundary(mesh), Helmholtz(), {"normalise": "none"}),
    "each": lambda mesh: (point_survey(), Helmholtz(), {"source_strengths": "each"}),
    "shared": lambda mesh: (point_survey(), Helmholtz(), {"source_strengths": "shared"}),
    "refined": lambda mesh: (point_survey(), Helmholtz(), {"source_strengths": "refined"}),
    "own-form": lambda mesh: (point_survey(), Helmholtz(form=advected), {}),
}


def spectral_functional(case):
    with stop_annotating():
        mesh = fd.UnitSquareMesh(9, 9)
        u = field(mesh, hump)
        survey, equation, options = CASES[case](mesh)
        problem = HelmholtzProblem(survey, u, equation, **options)
        control = SpectralControl(decompose(u, 5, eps=1.0, known_boundary=None))
    return ReducedFunctional(problem.misfit(control.medium()), control), control


def check_taylor_rates(case):
    Jhat, control = spectral_functional(case)
    point, direction = control.coefficients(), control.coefficients([0.2, -0.1, 0.1, 0.2, 0.1])
    slope = np.asarray(Jhat.derivative()) @ direction
    assert float(Jhat.tlm(direction)) == pytest.approx(slope, rel=1e-8), case
    rates = taylor_to_dict(Jhat, point, direction)
    assert min(rates["R1"]["Rate"]) > 1.9, case
    assert min(rates["R2"]["Rate"]) > 2.85, case


@pytest.mark.parametrize("case", CASES)
def test_taylor_rates_through_control_transfer_solve_and_misfit(tape, case):
    check_taylor_rates(case)


@pytest.mark.parallel(3)
def test_taylor_rates_in_parallel(tape):
    for case in ("walls", "ring", "exterior", "boundary", "own-form"):
        check_taylor_rates(case)
        tape.clear_tape()


def test_second_order_taylor_rate_in_speed_and_attenuation_together():
    mesh = fd.UnitSquareMesh(9, 9)
    u, loss = field(mesh, hump), field(mesh, lambda x, y: 0.1 + 0.1 * x)
    problem = HelmholtzProblem(point_survey(), u, Helmholtz(constant_density=True))
    directions = [field(mesh, lambda x, y: x * y), field(mesh, lambda x, y: 0.3 * y)]
    rates = taylor_to_dict(problem.functional(u, attenuation=loss), [u, loss], directions)
    assert min(rates["R2"]["Rate"]) > 2.85


@pytest.mark.parametrize("strengths", ["known", "refined", "each"])
def test_gauss_newton_is_the_hessian_where_the_residual_vanishes(tape, strengths):
    with stop_annotating():
        mesh = fd.UnitSquareMesh(9, 9)
        u, direction = field(mesh, hump), field(mesh, bump)
        survey = point_survey().with_data(HelmholtzProblem(point_survey(), u).predict(u))
        problem = HelmholtzProblem(survey, u, source_strengths=strengths)
    full, partial = (
        ReducedFunctional(problem.misfit(u, gauss_newton=flag), Control(u))
        for flag in (False, True)
    )
    actions = []
    with stop_annotating(), ledger.recording() as work:
        for Jhat in (full, partial):
            Jhat.derivative()
            actions.append(Jhat.hessian(direction).dat.data_ro.copy())
        change = Tangents(partial).along([direction])
    assert relative(actions[1], actions[0]) < 1e-6
    assert change @ change == pytest.approx(actions[1] @ direction.dat.data_ro)
    assert "factorisations" not in work.counts


@pytest.mark.parametrize("method", ["scipy", "tao"])
def test_newton_methods_recover_a_medium_of_three_modes(tape, method):
    with stop_annotating():
        start = field(fd.UnitSquareMesh(9, 9), 2.0)
        control = SpectralControl(decompose(start, 3), bounds=(1, 4))
        exact = [0.1, -0.05, 0.08]
        clean = HelmholtzProblem(point_survey(), start).predict(control.medium(exact))
        problem = HelmholtzProblem(point_survey().with_data(clean), start)
    Jhat = ReducedFunctional(problem.misfit(control.medium()), control)
    with stop_annotating():
        if method == "tao":
            options = {"tao_type": "nls", "tao_gatol": 1e-9, "tao_max_it": 8}
            found = TAOSolver(MinimizationProblem(Jhat), options).solve()
        else:
            found = minimize(Jhat, "Newton-CG", options={"xtol": 1e-8, "maxiter": 12})
    assert np.asarray(found) == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("name", ["disc", "quadrilaterals"])
def test_taylor_rate_on_gmsh_meshes(name):
    mesh = fd.Mesh(str(MESHES / f"{name}.msh"))
    u, points = field(mesh, bump), ring(5, 0.15, (0.4, 0.4))
    survey = with_random_data(Survey.full([1.0], PointSources([[0.3, 0.5]]), Receivers(points)))
    Jhat = HelmholtzProblem(survey, u, wave_mesh=mesh).functional(u)
    assert taylor_test(Jhat, u, field(mesh, lambda x, y: x * y)) > 1.9


def test_the_block_agrees_with_plain_taped_solves(tape):
    mesh, omega = fd.UnitSquareMesh(12, 12), 2 * np.pi
    u, (x, z) = field(mesh, bump), fd.SpatialCoordinate(mesh)
    W = fd.VectorFunctionSpace(mesh, "CG", 3)
    y, v, plain = fd.TrialFunction(W), fd.TestFunction(W), 0
    a = (u * fd.inner(fd.grad(y), fd.grad(v)) - omega**2 * fd.inner(y, v)) * fd.dx
    a += omega * fd.sqrt(u) * (y[1] * v[0] - y[0] * v[1]) * fd.ds(degree=8)
    for load in (x * z, 1 - x):
        wave = fd.Function(W)
        fd.solve(a == load * v[0] * fd.dx, wave)
        plain += fd.assemble(0.5 * (wave - fd.as_vector([0.01 * x, 0.02])) ** 2 * fd.ds(4))
    plain = ReducedFunctional(plain, Control(u))

    receivers = BoundaryReceivers(mesh, 4)
    sources = [Source(f=lambda p, _: p[0] * p[1]), Source(f=lambda p, _: 1 - p[0])]
    survey = Survey.full([1.0], sources, receivers)
    survey = survey.with_data(0.01 * receivers.points[survey.receiver, 0] + 0.02j)
    tuned = HelmholtzProblem(survey, u, wave_mesh=mesh, normalise="none").functional(u)
    assert float(tuned(u)) == pytest.approx(float(plain(u)), rel=1e-9)
    assert relative(tuned.derivative().dat.data_ro, plain.derivative().dat.data_ro) < 1e-8


def test_a_form_that_is_symmetric_only_at_the_start():
    def form(u, y, v, omega):
        real = u * fd.inner(fd.grad(y), fd.grad(v)) + ((u - 2) * y.dx(0) - omega**2 * y) * v
        return real * fd.dx, -omega * y * v * fd.ds

    mesh = fd.UnitSquareMesh(8, 8)
    start, later = field(mesh, 2.0), field(mesh, hump)
    Jhat, afresh = (
        HelmholtzProblem(ring_survey(), start, Helmholtz(form=form)).functional(medium)
        for medium in (start, later)
    )
    assert taylor_test(Jhat, start, field(mesh, lambda x, y: x * y)) > 1.9
    assert float(Jhat(later)) == pytest.approx(float(afresh(later)))


def test_one_factorisation_serves_all_sources_and_the_adjoint():
    mesh = fd.UnitSquareMesh(8, 8)
    Jhat = HelmholtzProblem(point_survey(7), field(mesh, 2.0)).functional(field(mesh, 2.0))
    with ledger.recording() as work:
        Jhat(field(mesh, bump))
        Jhat.derivative()
    assert work.counts == {"factorisations": 2, "solves": 2 * 2 * 7}


@pytest.mark.parametrize(
    "equation",
    [Helmholtz(), Helmholtz(constant_density=True, spreading="point"), Helmholtz(form=advected)],
    ids=["default", "point", "not-symmetric"],
)
def test_reciprocity_does_not_change_the_derivative(monkeypatch, equation):
    u, found = field(fd.UnitSquareMesh(9, 9), hump), []
    for receivers_per_source in (1.5, 0):
        monkeypatch.setattr(reciprocity, "_MOST_RECEIVERS_PER_SOURCE", receivers_per_source)
        Jhat = HelmholtzProblem(ring_survey(), u, equation, sources_per_block=4).functional(u)
        with ledger.recording() as work:
            found.append((Jhat.derivative().dat.data_ro.copy(), work.counts))
    (squares, by_elements), (pairs, by_sources) = found
    assert relative(squares, pairs) < 1e-10
    assert by_elements["solves"] / by_sources["solves"] == (1 if equation.form else 7 / 6)


def test_a_fixed_stiffness_gives_what_the_kernels_give(monkeypatch):
    mesh, found = fd.UnitCubeMesh(2, 2, 2), []
    u = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(2 + fd.SpatialCoordinate(mesh)[0])
    points = np.random.default_rng(0).uniform(0.1, 0.9, (5, 3))
    survey = with_random_data(Survey.full([1.0], PointSources(points[:2]), Receivers(points[2:])))
    equation = Helmholtz(constant_density=True, neumann=6, dirichlet=1)
    for is_fixed in (True, False):
        monkeypatch.setattr(forms, "is_packed", lambda *_, is_fixed=is_fixed: is_fixed)
        Jhat = HelmholtzProblem(survey, u, equation, degree=2).functional(u)
        found.append(np.r_[float(Jhat(u)), Jhat.derivative().dat.data_ro])
    assert relative(*found) < 1e-10


def value_and_slope(comm, **options):
    mesh = fd.UnitSquareMesh(12, 12, comm=comm)
    u = field(mesh, bump)
    Jhat = HelmholtzProblem(point_survey(5), u, Helmholtz(dirichlet=1), **options).functional(u)
    return [float(Jhat(u)), fd.assemble(fd.action(Jhat.derivative(), field(mesh, hump)))]


@pytest.mark.parallel([3, 4])
def test_domains_ensembles_and_both_agree_with_one_rank():
    world = MPI.COMM_WORLD
    serial = value_and_slope(MPI.COMM_SELF)
    for size in (size for size in range(1, world.size + 1) if world.size % size == 0):
        ensemble = fd.Ensemble(world, size)
        assert value_and_slope(ensemble.comm, ensemble=ensemble) == pytest.approx(serial, rel=1e-9)


@pytest.mark.parallel(2)
def test_petsc_solves_what_the_ranks_leave_if_it_is_given_options():
    by_petsc = value_and_slope(MPI.COMM_WORLD, solver_parameters={"pc_type": "lu"})
    assert by_petsc == pytest.approx(value_and_slope(MPI.COMM_SELF), rel=1e-9)


@pytest.mark.parallel(4)
def test_members_may_partition_their_meshes_differently():
    def a_few_iterations(comm, partitioner="simple", **options):
        how = {"partitioner_type": partitioner}
        mesh = fd.UnitSquareMesh(12, 12, comm=comm, distribution_parameters=how)
        start = field(mesh, 2.0)
        stage = HelmholtzProblem(point_survey(5), start, **options).stages()[0]
        result = invert(stage, start, strategy=Guided(iterations_per_stage=1, inner_steps=1))
        return [result.misfit, fd.assemble(result.medium * field(mesh, hump) * fd.dx)]

    ensemble = fd.Ensemble(MPI.COMM_WORLD, 2)
    partitioner = ["simple", None][ensemble.ensemble_comm.rank]
    shared = a_few_iterations(ensemble.comm, partitioner, ensemble=ensemble)
    assert shared == pytest.approx(a_few_iterations(MPI.COMM_SELF), rel=1e-6)


def test_blocks_recomputation_and_a_resonant_patch_do_not_change_the_answer(monkeypatch):
    usual = pytest.approx(value_and_slope(MPI.COMM_SELF), rel=1e-9)
    assert value_and_slope(MPI.COMM_SELF, sources_per_block=2) == usual
    monkeypatch.setattr("asi_firedrake.helmholtz.memory.memory_limit", lambda comm: 0)
    monkeypatch.setattr(fronts, "_LARGEST_GROWTH", 0)
    with ledger.recording() as work:
        assert value_and_slope(MPI.COMM_SELF, sources_per_block=2) == usual
    assert work.counts["solves"] == 3 * 2 * 5


def test_short_memory_holds_the_factors_of_one_frequency_at_a_time(monkeypatch):
    usual = value_and_slope(MPI.COMM_SELF)
    monkeypatch.setattr("asi_firedrake.helmholtz.memory.memory_limit", lambda comm: 0)
    held, make = weakref.WeakSet(), fronts.Fronts.__init__

    def alone(self, dissection):
        assert not held
        held.add(self)
        make(self, dissection)

    monkeypatch.setattr(fronts.Fronts, "__init__", alone)
    with ledger.recording() as work:
        assert value_and_slope(MPI.COMM_SELF) == pytest.approx(usual, rel=1e-12)
    assert work.counts["factorisations"] == 2 * 2


@pytest.mark.parametrize("quadrilateral", [False, True])
def test_the_estimate_of_memory_knows_whether_the_matrices_are_packed(quadrilateral):
    mesh, equation = (
        fd.UnitSquareMesh(4, 4, quadrilateral=quadrilateral),
        Helmholtz(constant_density=True),
    )
    problem = HelmholtzProblem(ring_survey(), field(mesh, 2.0), equation, wave_mesh=mesh)
    problem.predict(field(mesh, 2.0))
    pool = problem._experiment.pool
    solver = next(iter(pool._solvers.values()))
    is_packed = solver.discretisation.assemble(solver._tone).real.ndim == 2
    assert pool.memory_model().is_packed == is_packed != quadrilateral


def test_petsc_options_reach_the_wave_solver():
    umfpack = {"pc_type": "lu", "pc_factor_mat_solver_type": "umfpack"}
    other = value_and_slope(MPI.COMM_SELF, solver_parameters=umfpack)
    assert other == pytest.approx(value_and_slope(MPI.COMM_SELF))
    PETSc.Options()["helmholtz_pc_type"] = "no_such_type"
    try:
        with pytest.raises(InputError, match="no_such_type"):
            value_and_slope(MPI.COMM_SELF, solver_parameters=umfpack)
    finally:
        del PETSc.Options()["helmholtz_pc_type"]
