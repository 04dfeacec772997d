"""The outer loop, mostly on denoising: the cheapest functional that has noise and edges."""

import firedrake as fd
import numpy as np
import pytest
from checkpoint_schedules import (
    MixedCheckpointSchedule,
    Revolve,
    SingleMemoryStorageSchedule,
    StorageType,
)
from firedrake.adjoint import Control, ReducedFunctional, set_working_tape, stop_annotating
from mpi4py import MPI
from support import MESHES, denoising, field, one_inclusion, relative_error

from asi_firedrake import (
    Guided,
    InputError,
    Parameter,
    Published,
    SolverError,
    Spectral,
    SpectralControl,
    Stage,
    decompose,
    invert,
)


@pytest.mark.parametrize(
    "make_mesh",
    [
        lambda: fd.UnitIntervalMesh(200),
        lambda: fd.UnitSquareMesh(24, 24),
        lambda: fd.UnitSquareMesh(24, 24, quadrilateral=True),
        lambda: fd.UnitCubeMesh(10, 10, 10),
        lambda: fd.Mesh(str(MESHES / "fitted_disc.msh")),
    ],
    ids=["interval", "triangles", "quads", "tetrahedra", "gmsh"],
)
def test_the_default_does_better_than_the_noise(make_mesh):
    Jhat, start, truth, noisy = denoising(make_mesh())
    result = invert(Jhat, start)
    assert relative_error(result.medium, truth) < 0.5 * relative_error(noisy, truth)
    assert relative_error(result.space.project(result.medium), result.medium) < 1e-10
    # The lowest mode alone is the inclusion, as the Laplacian's is not.
    inclusion = truth - 2
    assert abs(fd.assemble(result.space[0] * inclusion * fd.dx)) > 0.9 * fd.norm(inclusion)
    assert result.completed
    assert (start.dat.data_ro == 2).all()


def test_the_published_loop_converges_on_clean_data_and_adapts_its_dimension():
    Jhat, start, truth, _ = denoising(fd.UnitSquareMesh(24, 24), noise=0)
    result = invert(Jhat, start, strategy=Published(modes=20, eps_tol=1e-4, max_modes=45))
    dimensions = [record.dimension for record in result.history]
    assert relative_error(result.medium, truth) < 0.02
    assert dimensions[0] == 20
    assert 20 < max(dimensions) <= 45
    assert "below its tolerance" in result.reason


def test_a_sequence_is_taken_in_turn_and_the_error_only_watches():
    mesh = fd.UnitSquareMesh(16, 16)
    rough, start, truth, _ = denoising(mesh, noise=0.5)
    stages = [rough, Stage(denoising(mesh, noise=0.01)[0], frequency=7)]
    result = invert(stages, start, error=lambda medium: relative_error(medium, truth))
    assert {(record.stage, record.frequency) for record in result.history} == {(1, None), (2, 7)}
    assert result.history[-1].error < 0.005
    assert (invert(stages, start).medium.dat.data_ro == result.medium.dat.data_ro).all()


@pytest.mark.parametrize(
    "strategy",
    [Spectral(), Guided(), Published(modes=15, inner_steps=8)],
    ids=["spectral", "guided", "published"],
)
@pytest.mark.parametrize("log", [False, True])
def test_bounds_and_known_parts_hold_at_every_evaluation(strategy, log):
    mesh, seen = fd.UnitSquareMesh(16, 16), []
    Jhat, start, *_ = denoising(mesh)
    Jhat.eval_cb_pre = lambda medium: seen.append(medium.dat.data_ro.copy())
    water = fd.SpatialCoordinate(mesh)[1] > 0.7
    parameter = Parameter(start, bounds=(1.9, 2.6), log=log, known_boundary=1, known_region=water)
    result = invert(Jhat, parameter, strategy=strategy)
    x, y = mesh.coordinates.dat.data_ro.T
    assert np.min(seen) >= 1.9
    assert np.max(seen) == 2.6
    assert result.medium.dat.data_ro.max() == pytest.approx(2.6, abs=1e-3)
    assert np.array(seen)[:, (y > 0.7) | (x == 0)] == pytest.approx(2, abs=1e-12)


def test_a_positive_start_stays_positive_and_a_zero_one_may_change_sign():
    mesh = fd.UnitSquareMesh(12, 12)
    Jhat, start, truth, _ = denoising(mesh, lambda *x: 12 - 5 * one_inclusion(*x))
    for strategy in (
        Guided(iterations_per_stage=2),
        Published(modes=10, inner_steps=5, iterations_per_stage=3),
    ):
        assert invert(Jhat, start, strategy=strategy).medium.dat.data_ro.min() > 0
    signed = invert(Jhat, Parameter(field(mesh, 0.0), known_boundary=None))
    assert relative_error(signed.medium, truth) < 0.05


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_a_zero_start_finds_a_field_of_any_size(size):
    mesh = fd.UnitSquareMesh(12, 12)
    Jhat, _, truth, _ = denoising(mesh, lambda *x: size * (one_inclusion(*x) - 2), 0.05 * size)
    assert relative_error(invert(Jhat, field(mesh, 0.0)).medium, truth) < 0.1


@pytest.mark.parametrize("strategy", [Guided(), Published(modes=12)], ids=["guided", "published"])
def test_a_coarse_stage_hands_over_and_is_reported_on_the_starts_mesh(strategy):
    coarse = fd.UnitSquareMesh(8, 8)
    Jhat, start, truth, _ = denoising(fd.UnitSquareMesh(16, 16), noise=0.02)
    stages = [Stage(denoising(coarse, noise=0.02)[0], mesh=coarse), Jhat]
    history = invert(
        stages, start, strategy=strategy, error=lambda m: relative_error(m, truth)
    ).history
    on_coarse = [record.error for record in history if record.stage == 1]
    assert history[-1].error < on_coarse[-1] < 0.7 * relative_error(start, truth)


def test_the_tape_and_the_switch_are_left_as_they_were(tape):
    with stop_annotating():
        Jhat, start, truth, _ = denoising(fd.UnitSquareMesh(8, 8))
    value, derivative = Jhat(truth), Jhat.derivative().dat.data_ro.copy()
    blocks = list(Jhat.tape.get_blocks())
    invert(Jhat, start)
    assert fd.adjoint.annotate_tape()
    assert not tape.get_blocks()
    assert list(Jhat.tape.get_blocks()) == blocks
    assert Jhat.functional.block_variable.saved_output == value
    assert (Jhat.derivative().dat.data_ro == derivative).all()


def test_a_variational_solver_does_not_overwrite_the_start(tape):
    start = field(fd.UnitIntervalMesh(10), 2.0)
    V = start.function_space()
    y, v, solution = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V)
    problem = fd.LinearVariationalProblem(start * y * v * fd.dx, v * fd.dx, solution)
    fd.LinearVariationalSolver(problem).solve()
    Jhat = ReducedFunctional(fd.assemble((solution - 0.4) ** 2 * fd.dx), Control(start))
    result = invert(Jhat, start, strategy=Guided(iterations_per_stage=1))
    assert result.medium.dat.data_ro.max() > 2.3
    assert (start.dat.data_ro == 2).all()


def diffusion_with_schedule(schedule):
    """The coefficient is derived before the loop, and each step is nonlinear in the last."""
    with stop_annotating():
        mesh = fd.UnitIntervalMesh(20)
        u, initial = field(mesh, 2.0), field(mesh, lambda x: fd.sin(3 * x))
    with set_working_tape() as tape:
        if schedule:
            tape.enable_checkpointing(schedule)
        V, J = u.function_space(), 0
        coefficient = fd.Function(V).interpolate(u**2)
        old, new, v = fd.Function(V).assign(initial), fd.Function(V), fd.TestFunction(V)
        for _ in tape.timestepper(iter(range(4))):
            flux = 0.01 * coefficient * (1 + old**2) * new.dx(0)
            fd.solve(((new - old) * v + flux * v.dx(0)) * fd.dx == 0, new)
            old.assign(new)
            J += fd.assemble((old - 0.9 * initial) ** 2 * fd.dx)
        Jhat = ReducedFunctional(J, Control(u))
        strategy = Guided(iterations_per_stage=1, inner_steps=1, modes=2)
        return invert(Jhat, u, strategy=strategy).medium.dat.data_ro


def test_a_checkpoint_schedule_does_not_change_the_result(tape):
    plain = diffusion_with_schedule(None)
    assert np.ptp(plain) > 0.1
    for schedule in (
        Revolve(4, 2),
        SingleMemoryStorageSchedule(),
        MixedCheckpointSchedule(4, 2, storage=StorageType.RAM),
    ):
        assert diffusion_with_schedule(schedule) == pytest.approx(plain, rel=1e-7)


@pytest.mark.parallel(3)
def test_any_number_of_ranks_gives_the_result_of_one():
    for strategy in (
        Guided(iterations_per_stage=2),
        Published(modes=6, iterations_per_stage=3, eps=1e-3),
    ):
        outcomes = []
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
            Jhat, start, truth, _ = denoising(fd.RectangleMesh(14, 12, 1.1, 1, comm=comm))
            result = invert(Jhat, start, strategy=strategy)
            outcomes.append([result.misfit, relative_error(result.medium, truth)])
        assert outcomes[0] == pytest.approx(outcomes[1], rel=1e-5)


def test_the_noise_level_stops_a_run_and_judges_the_fit():
    Jhat, start, truth, _ = denoising(fd.UnitSquareMesh(16, 16))
    noise = float(Jhat(truth))
    unjudged = invert(Jhat, start)
    assert unjudged.fitted is None and "noise_misfit=...) for a verdict" in unjudged.reason
    assert invert(Stage(Jhat, noise_misfit=noise), start).fitted
    pieces = Parameter(start, prior="blocky")
    overfitting = invert(Stage(Jhat, noise_misfit=noise), pieces, strategy=Guided(penalty=1e-3))
    assert "below the noise level" in overfitting.reason
    unfitted = invert(Stage(Jhat, noise_misfit=noise / 10), start)
    assert unfitted.fitted is False
    assert "NOT fitted" in unfitted.reason


def test_a_start_that_fits_exactly_is_returned():
    Jhat, start, *_ = denoising(fd.UnitSquareMesh(6, 6), 2.0, noise=0)
    for strategy in (Guided(), Published(modes=5)):
        result = invert(Jhat, start, strategy=strategy)
        assert result.medium.dat.data_ro == pytest.approx(2)
        assert len(result.history) == 1


@pytest.mark.parametrize(
    "failing", [{3, 4, 9}, set(range(12, 10**4))], ids=["at-times", "for-good"]
)
def test_failed_solves_are_stepped_around_or_end_with_the_best_medium(failing):
    Jhat, start, truth, noisy = denoising(fd.UnitSquareMesh(16, 16))
    calls = iter(range(1, 10**4))

    def fail(medium):
        if next(calls) in failing and np.ptp(medium.dat.data_ro) > 0:
            raise fd.ConvergenceError("it diverged")

    Jhat.eval_cb_pre = fail
    result = invert(Jhat, start)
    assert result.completed == (len(failing) == 3)
    assert result.completed or "it diverged" in result.reason
    assert float(Jhat.functional.block_variable.saved_output) > result.misfit
    assert relative_error(result.medium, truth) < relative_error(noisy, truth)


def test_a_failed_eigensolve_is_survived(monkeypatch):
    def fail(*_):
        raise SolverError("no pairs")

    monkeypatch.setattr("asi_firedrake.inversion.steps.directions.refined_modes", fail)
    Jhat, start, truth, noisy = denoising(fd.UnitSquareMesh(16, 16))
    with pytest.warns(UserWarning, match="no pairs"):
        result = invert(Jhat, start)
    assert relative_error(result.medium, truth) < relative_error(noisy, truth)
    assert {one.in_modes for one in result.history} == {0}
    assert len(invert(Jhat, start, strategy=Guided()).space) == 0
    with pytest.raises(SolverError):
        invert(Jhat, start, strategy=Spectral(angle=0))


def test_bad_input_is_named(tape):
    mesh = fd.UnitSquareMesh(4, 4)
    Jhat, start, truth, _ = denoising(mesh)
    quadratic = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
    spectral = SpectralControl(decompose(start, 2))

    def of(integrand, control):
        return ReducedFunctional(fd.assemble(integrand * fd.dx), control)

    for message, attempt in {
        "but the functional's control in": lambda: invert(
            of(quadratic**2, Control(quadratic)), start
        ),
        "does not depend": lambda: invert(of(truth**2, Control(start)), start),
        "of the medium itself": lambda: invert(of(spectral.medium() ** 2, spectral), start),
        "NaN or infinite": lambda: invert(of(fd.ln(start - 3), Control(start)), start),
        "different meshes": lambda: invert(Jhat, field(fd.UnitSquareMesh(3, 3), 2.0)),
        "1 controls, but 2 starts": lambda: invert(Jhat, [start, start]),
        "outside the bounds": lambda: invert(Jhat, Parameter(start, bounds=(3, 4))),
        "only 9 unknowns": lambda: invert(Jhat, start, strategy=Guided(modes=10)),
        "needs a ReducedFunctional": lambda: invert(1.0, start),
        "rho_0": lambda: Published(rho_0=2),
    }.items():
        with pytest.raises(InputError, match=message):
            attempt()
