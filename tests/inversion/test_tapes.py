"""Tapes that lie are refused with their cause, and sound ones give the right result."""

from contextlib import contextmanager

import firedrake as fd
import numpy as np
import pytest
from checkpoint_schedules import (
    MixedCheckpointSchedule,
    NoneCheckpointSchedule,
    Revolve,
    StorageType,
)
from firedrake.adjoint import (
    Control,
    EnsembleReducedFunctional,
    ReducedFunctional,
    continue_annotation,
    set_working_tape,
    stop_annotating,
)
from mpi4py import MPI
from scipy.sparse.linalg import LinearOperator
from support import field, one_inclusion

from asi_firedrake import (
    BoundaryReceivers,
    Guided,
    HelmholtzProblem,
    InputError,
    Parameter,
    Published,
    Source,
    Spectral,
    Stage,
    Survey,
    appraise,
    invert,
    numpy_model,
    sum_of_squares,
)
from asi_firedrake.core.fields import node_coordinates

BRIEF = Guided(iterations_per_stage=1, inner_steps=2, modes=2)
DOUBT = "was .* when it was taped"
pytestmark = pytest.mark.filterwarnings(f"error:.*{DOUBT}")


@contextmanager
def taping():
    with stop_annotating(), set_working_tape() as tape:
        continue_annotation()
        yield tape


class Rod:
    """Three steps of heat flow, under a solver object."""

    def __init__(self, comm=MPI.COMM_WORLD):
        mesh = fd.UnitIntervalMesh(16, comm=comm)
        self.u, self.truth = field(mesh, 2.0), field(mesh, one_inclusion)
        self.R = fd.FunctionSpace(mesh, "R", 0)
        self.edge = fd.Function(self.R, val=0.1)
        self.data = [y.copy(deepcopy=True) for y in self.states(self.truth)]

    def states(self, k, time=None, edge=0.1, **options):
        V, time = k.function_space(), fd.Function(self.R) if time is None else time
        new, old, y, v = fd.Function(V), fd.Function(V), fd.TrialFunction(V), fd.TestFunction(V)
        a, L = (y * v + 0.1 * k * y.dx(0) * v.dx(0)) * fd.dx, (old + time) * v * fd.dx
        bc = fd.DirichletBC(V, edge, "on_boundary")
        problem = fd.LinearVariationalProblem(a, L, new, bc, constant_jacobian=True)
        solver = fd.LinearVariationalSolver(problem, solver_parameters=options or None)
        for step in range(3):
            time.assign(1.0 + step)
            solver.solve()
            old.assign(new)
            yield new

    def misfit(self, k, data=None, **options):
        pairs = zip(self.states(k, **options), data or self.data, strict=True)
        return sum(fd.assemble((y - d) ** 2 * fd.dx) for y, d in pairs)

    def functional(self, k=None, **options):
        k = self.u if k is None else k
        with taping():
            return ReducedFunctional(self.misfit(k, **options), Control(k))

    def through_dat(self):
        buffer = fd.Function(self.u.function_space())
        for one in self.data:
            buffer.dat.data[:] = one.dat.data_ro
            yield buffer


class Blur:
    """A NumPy model. `adjoint` and `tangent` are factors that make them wrong."""

    def __init__(self):
        mesh = fd.UnitIntervalMesh(40)
        self.u, truth = field(mesh, 2.0), field(mesh, one_inclusion)
        x = node_coordinates(self.u.function_space())
        self.matrix = np.exp(-2000 * (np.linspace(0, 1, 120)[:, None] - x.T) ** 2)
        noise = 0.05 * np.random.default_rng(0).normal(size=120)
        self.data = self.matrix @ truth.dat.data_ro + noise

    def functional(self, adjoint=1, tangent=1, **options):
        A = self.matrix
        jacobian = LinearOperator(A.shape, lambda v: tangent * A @ v, lambda v: adjoint * v @ A)
        with taping():
            predicted = numpy_model(lambda u: (A @ u.dat.data_ro, jacobian), self.u)
            return ReducedFunctional(
                sum_of_squares(predicted, self.data), Control(self.u), **options
            )


def values(medium):
    return medium.dat.data_ro.copy()


def assert_passes(functional, start):
    """A first stage that cannot be taped ends the run, once the second has been checked."""
    with pytest.raises(ZeroDivisionError):
        invert([Stage(lambda _: 1 / 0), functional], start, strategy=BRIEF)


def test_what_was_not_taped_is_refused_with_its_cause_before_any_step():
    rod, steps = Rod(), []
    for cause, options in {
        "Likely a Constant": {"time": fd.Constant(0.0)},
        "Likely a Function was changed through .dat": {"data": rod.through_dat()},
    }.items():
        stages = [rod.functional(), rod.functional(**options)]
        # The first refusal has run the tape, which must not hide the fault from the second.
        for start in (rod.u, rod.truth):
            with pytest.raises(InputError, match=f"stage 2 {DOUBT}.*{cause}"):
                invert(stages, start, callback=lambda *step: steps.append(step))
    assert not steps
    assert (values(rod.u) == 2).all()
    assert invert(stages[1], rod.u, strategy=BRIEF, check=False).completed


def test_a_stage_that_is_taped_in_its_turn_is_checked_too():
    rod = Rod()
    stages = [Stage(rod.functional), Stage(lambda k: rod.functional(k, time=fd.Constant(0.0)))]
    with pytest.raises(InputError, match=f"stage 2 {DOUBT}.*Constant"):
        invert(stages, rod.u, strategy=BRIEF)


def test_a_tape_whose_first_point_is_lost_is_only_doubted():
    rod = Rod()
    lying, other, sound = rod.functional(time=fd.Constant(0.0)), rod.functional(), rod.functional()
    lying(rod.truth)
    with pytest.warns(UserWarning, match=f"{DOUBT}.*Constant"):
        assert_passes(lying, rod.u)
    # This tape has never run, but shares its control with one that has.
    other(rod.u.assign(2.5))
    with pytest.warns(UserWarning, match="harmless if you also changed the control"):
        assert_passes(sound, rod.u)


def test_a_derivative_that_does_not_fit_is_refused_with_its_cause():
    rod, blur = Rod(), Blur()
    with taping():
        J = rod.misfit(rod.u, edge=rod.edge)
        Jhat = ReducedFunctional(J, [Control(rod.u), Control(rod.edge)])
    with pytest.raises(InputError, match=r"control 2 .*Likely a boundary value"):
        invert(Jhat, [rod.u, rod.edge])
    for factor in (-1, 0, 1.3):
        with pytest.raises(InputError, match="Likely the Jacobian of a numpy_model"):
            invert(blur.functional(adjoint=factor), Parameter(blur.u, signs=1))


def test_sound_tapes_are_neither_refused_nor_doubted():
    rod = Rod()
    u, truth = rod.u, rod.truth

    def integral(integrand, **options):
        with taping():
            return ReducedFunctional(fd.assemble(integrand * fd.dx), Control(u), **options)

    def masked(value, duals, controls):
        duals[0].dat.data[::2] = 0
        return duals

    loose = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-2}
    moved = rod.functional(u.copy(deepcopy=True))
    moved(truth)
    for Jhat, start in [
        (rod.functional(**loose), u),
        (rod.functional(truth, **loose), u),
        (rod.functional(truth), truth),
        (moved, Parameter(field(u.function_space().mesh(), 3.0), bounds=(2, 3))),
        (integral((u - truth) ** 2 + 5 * abs(u - 2)), u),
        (integral((u - truth) ** 2, derivative_cb_post=masked), u),
        (integral(1 + (u - 2) ** 3), u),
    ]:
        assert_passes(Jhat, start)


def test_the_built_in_waves_are_not_checked():
    mesh, evaluations = fd.UnitSquareMesh(4, 4), []
    u, source = field(mesh, 2.0), Source(f=lambda x, omega: fd.exp(-(x**2)))
    survey = Survey.full([0.5], [source], BoundaryReceivers(mesh))
    survey = survey.with_data(np.ones(len(survey.frequency), dtype=complex))
    Jhat = HelmholtzProblem(survey, u).functional(u)
    Jhat.eval_cb_pre = evaluations.append
    assert_passes(Jhat, u)
    # That one puts the tape back.
    assert len(evaluations) == 1


@pytest.mark.parallel(2)
def test_all_ranks_and_members_come_to_the_same_decision():
    u = field(fd.UnitIntervalMesh(16), 2.0)
    data = field(u.function_space().mesh(), 3.0)
    with taping():
        first = fd.assemble((u - data) ** 2 * fd.dx)
        data.dat.data[:] += MPI.COMM_WORLD.rank
        Jhat = ReducedFunctional(first + fd.assemble((u - data) ** 2 * fd.dx), Control(u))
    with pytest.raises(InputError, match=r"through \.dat"):
        invert(Jhat, u)
    ensemble = fd.Ensemble(MPI.COMM_WORLD, 1)
    rod, member = Rod(ensemble.comm), ensemble.ensemble_comm.rank

    def shared(**options):
        with taping():
            J = rod.misfit(rod.u, **options)
            return EnsembleReducedFunctional(J, Control(rod.u), ensemble, scale=1.0 + member)

    assert_passes(shared(), rod.u)
    with pytest.raises(InputError, match=r"through \.dat"):
        invert(shared(data=rod.through_dat() if member else None), rod.u)


def test_a_run_needs_no_working_tape_and_shows_the_start_unchanged():
    rod, seen = Rod(), []
    Jhat = rod.functional()
    # Under another working tape, this puts the solver out of step with its own.
    Jhat(rod.u)

    def look(*_):
        seen.append(values(rod.u))
        return 0.0

    watched = invert(Jhat, rod.u, strategy=BRIEF, callback=look, error=look)
    assert watched.misfit == pytest.approx(rod.misfit(watched.medium), rel=1e-8)
    assert watched.misfit < 0.1 * float(Jhat.functional)
    assert np.unique(seen).tolist() == [2]
    own = rod.functional(rod.u.copy(deepcopy=True))
    with set_working_tape(own.tape):
        unwatched = invert(own, rod.u, strategy=BRIEF, check=False)
    assert values(watched.medium) == pytest.approx(values(unwatched.medium), rel=1e-8)
    assert watched.history[-1].evaluations == unwatched.history[-1].evaluations


def test_neither_a_scale_nor_a_wrong_tangent_changes_the_deviation():
    blur = Blur()
    Jhat, scaled, wrong = (
        blur.functional(),
        blur.functional(scale=100.0),
        blur.functional(tangent=3),
    )
    result, of_scaled = invert(Jhat, blur.u), invert(scaled, blur.u)
    assert values(of_scaled.medium) == pytest.approx(values(result.medium), rel=1e-6)
    assert not of_scaled.findings
    std = values(appraise(Jhat, result).std)
    for functional in (scaled, wrong):
        assert values(appraise(functional, result).std) == pytest.approx(std, rel=0.02)


@pytest.mark.parametrize("squares", [False, True])
def test_a_schedule_changes_neither_the_verdict_nor_the_findings(squares):
    mesh = fd.UnitIntervalMesh(40)
    u, observed = field(mesh, 2.0), field(mesh, lambda x: 3 * (2 + fd.sin(np.pi * x)))
    observed.dat.data[:] += 0.1 * np.random.default_rng(0).normal(size=41)

    def outcome(schedule):
        with taping() as tape:
            if schedule:
                tape.enable_checkpointing(schedule)
            y, J = fd.Function(u.function_space()), 0
            for _ in tape.timestepper(iter(range(3))):
                y.assign(y + u)
                J += (
                    sum_of_squares(y, observed)
                    if squares
                    else fd.assemble((y - observed) ** 2 * fd.dx)
                )
            Jhat = ReducedFunctional(J, Control(u))
        strategy = Guided(iterations_per_stage=1, inner_steps=1, modes=2, gauss_newton=False)
        result = invert(Jhat, u, strategy=strategy)
        return result.misfit, result.noise_misfit, result.fitted, *(f.kind for f in result.findings)

    plain = outcome(None)
    assert (plain[1] is not None) == squares
    mixed = MixedCheckpointSchedule(3, 1, storage=StorageType.RAM)
    assert outcome(mixed if squares else Revolve(3, 1)) == pytest.approx(plain)
    with pytest.raises(InputError, match="allows no derivative"):
        outcome(NoneCheckpointSchedule())


@pytest.mark.parametrize("strategy", [Spectral(), Published(modes=8, iterations_per_stage=2)])
def test_controls_without_a_derivative_are_held(strategy):
    blur = Blur()
    u, A, mesh = blur.u, blur.matrix, blur.u.function_space().mesh()
    offset, gain = (
        field(mesh, lambda x: 0.01 * (1 + x)),
        fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1.0),
    )
    starts = [offset, u, gain]

    def model(offset, u, gain):
        blurred = A @ (offset.dat.data_ro + u.dat.data_ro)
        return float(gain) * blurred, float(gain) * A, float(gain) * A, blurred

    def moving(*places):
        with taping():
            J = sum_of_squares(numpy_model(model, *starts), blur.data)
            return ReducedFunctional(J, list(map(Control, starts)), derivative_components=places)

    first = invert(moving(1), starts, strategy=strategy)
    assert first.misfit < 0.05 * float(moving(1).functional)
    assert float(first.medium[2]) == 1
    both = invert([moving(1), moving(2)], starts, strategy=strategy)
    assert float(both.medium[2]) != 1
    assert values(both.medium[1]).max() > 2.8
    assert (values(first.medium[0]) == values(offset)).all()
    assert (values(both.medium[0]) == values(offset)).all()
    assert appraise(moving(1), first, parameter=1).holds == first.fitted
    with pytest.raises(InputError, match="parameter 0 was held"):
        appraise(moving(1), first)
    with pytest.raises(InputError, match="must rise"):
        invert(moving(2, 1), starts)
