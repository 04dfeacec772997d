"""Misfits stated with sum_of_squares: derivatives, Gauss-Newton steps, the verdict and spikes."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    stop_annotating,
    taylor_test,
    taylor_to_dict,
)
from mpi4py import MPI
from pyadjoint import AdjFloat, Block
from scipy.sparse.linalg import LinearOperator
from support import bump, field, one_inclusion, potential, relative, relative_error, ring

from asi_firedrake import (
    Guided,
    InputError,
    Parameter,
    Published,
    appraise,
    invert,
    numpy_model,
    sum_of_squares,
)
from asi_firedrake.adjoint.gauss_newton import GaussNewton
from asi_firedrake.adjoint.squares.taped import Squares
from asi_firedrake.core.fields import node_coordinates, node_volumes, values_of

CENTRES = np.stack(np.meshgrid(*[np.linspace(0.05, 0.95, 20)] * 2), axis=-1)


class Blur:
    """A NumPy model: gain times Gaussian averages of the medium about a 20 x 20 grid of points."""

    def __init__(self, comm=MPI.COMM_WORLD, form=np.asarray, cells=20):
        with stop_annotating():
            mesh = fd.RectangleMesh(cells, cells + 1, 1, 1, comm=comm)
            self.start, self.truth = field(mesh, 2.0), field(mesh, one_inclusion)
            self.gain = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1.0)
        V = self.start.function_space()
        squares = ((CENTRES.reshape(-1, 1, 2) - node_coordinates(V)) ** 2).sum(axis=2)
        self.matrix, self.form = 50 * np.exp(-squares / 0.08**2) * node_volumes(V), form
        noise = 0.01 * np.random.default_rng(0).normal(size=(20, 20))
        self.observed = self(self.truth, 1.1)[0] + noise

    def __call__(self, u, gain):
        blurred = u.comm.allreduce(self.matrix @ u.dat.data_ro).reshape(20, 20)
        return float(gain) * blurred, self.form(float(gain) * self.matrix), blurred

    def functional(self, **options):
        J = sum_of_squares(numpy_model(self, self.start, self.gain), self.observed, **options)
        return ReducedFunctional(J, [Control(self.start), Control(self.gain)])

    def inverted(self, functional, **options):
        with stop_annotating():
            result = invert(functional, [self.start, self.gain], **options)
            return result, relative_error(result.medium[0], self.truth)


def without_tangent(matrix):
    def refuse(direction):
        raise NotImplementedError

    return LinearOperator(matrix.shape, refuse, lambda values: values @ matrix, dtype=float)


def electrode_readings(conductivity, impedance, points):
    """A nonlinear solve with a Dirichlet side, read at points, and by two integrals."""
    V = fd.FunctionSpace(conductivity.function_space().mesh(), "CG", 1)
    y, v = fd.Function(V), fd.TestFunction(V)
    flux = conductivity * (1 + 0.1 * y**2) * fd.inner(fd.grad(y), fd.grad(v))
    F = flux * fd.dx + (y - 1) / impedance * v * fd.ds(2)
    fd.solve(F == 0, y, fd.DirichletBC(V, 0, 1), solver_parameters={"snes_rtol": 1e-13})
    at_points = fd.Function(fd.VectorFunctionSpace(points, "DG", 0)).interpolate(fd.grad(y))
    return at_points, [[fd.assemble(y * fd.ds(side)) for side in (2, 3)]]


def test_functions_and_numbers_have_the_right_value_derivative_hessian_and_gauss_newton(tape):
    with stop_annotating():
        mesh = fd.UnitSquareMesh(6, 6)
        u, points = field(mesh, bump), fd.VertexOnlyMesh(mesh, ring(7, 0.31))
        R = fd.FunctionSpace(mesh, "R", 0)
        z, changes = (
            fd.Function(R, val=0.5),
            [field(mesh, lambda x, y: x * y), fd.Function(R, val=0.2)],
        )
        exact, integrals = electrode_readings(field(mesh, 1.5), fd.Function(R, val=0.3), points)
    slopes, numbers = electrode_readings(u, z, points)
    J = sum_of_squares(slopes, exact, weights=3) + 2 * sum_of_squares(
        numbers, integrals, weights=[1, 4]
    )
    Jhat = ReducedFunctional(J, [Control(u), Control(z)])
    with stop_annotating():
        gaps = np.subtract(numbers, integrals)[0]
        expected = 1.5 * fd.assemble((slopes - exact) ** 2 * fd.dx) + gaps**2 @ [1, 4]
        assert float(J) == pytest.approx(expected)
        rates = taylor_to_dict(Jhat, [u, z], changes)
        assert min(rates["R1"]["Rate"]) > 1.9
        assert min(rates["R2"]["Rate"]) > 2.9

        # Where the residual vanishes, the Gauss-Newton matrix is the Hessian.
        misfit = float(Jhat([field(mesh, 1.5), fd.Function(R, val=0.3)]))
        Jhat.derivative()
        hessian, squares = Jhat.hessian(changes), Squares(Jhat)
        gauss_newton = GaussNewton(Jhat)
        assert gauss_newton.find(misfit)
        plain = gauss_newton.times(changes)
        assert squares.freeze()
        with squares.frozen.in_place():
            frozen = gauss_newton.times(changes)
        for action in (plain, frozen):
            for ours, theirs in zip(action, hessian, strict=True):
                assert ours == pytest.approx(values_of(theirs), rel=1e-7, abs=1e-11)


def test_only_an_integral_of_squares_has_a_gauss_newton_matrix(tape):
    with stop_annotating():
        mesh = fd.UnitSquareMesh(4, 4)
        u, change = field(mesh, bump), field(mesh, lambda x, y: x * y)
        observed = potential(u)
    gap = potential(u) - observed
    squares, quartic = fd.assemble(fd.grad(gap) ** 2 * fd.dx), fd.assemble((gap + 1) ** 4 * fd.dx)
    for J, is_of_squares in [(quartic, False), ((squares + 1) ** 2, False), (3 * squares, True)]:
        Jhat = ReducedFunctional(J, Control(u))
        Jhat.derivative()
        gauss_newton = GaussNewton(Jhat)
        assert gauss_newton.find(float(J)) == is_of_squares
    with stop_annotating():
        expected = values_of(Jhat.hessian(change))
        assert gauss_newton.times([change])[0] == pytest.approx(expected, rel=1e-6, abs=1e-11)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, without_tangent])
def test_a_numpy_model_is_inverted_with_any_kind_of_jacobian(form, tape):
    blur = Blur(form=form)
    Jhat = blur.functional()
    result, error = blur.inverted(Jhat)
    assert error < 0.3 * relative_error(blur.start, blur.truth)
    assert float(result.medium[1]) == pytest.approx(1.1, abs=0.003)
    assert result.fitted
    assert result.noise_misfit == pytest.approx(0.5 * 400 * 0.01**2, rel=0.2)
    assert not result.findings
    assert len(result.space[0]) == 50
    takes_newton_steps = result.history[-1].evaluations < 2 * len(result.history)
    assert takes_newton_steps == (form is not without_tangent)
    assert taylor_test(Jhat, [blur.start, blur.gain], [blur.truth, blur.gain]) > 1.9


@pytest.mark.parametrize(
    ("tangent", "words"), [(np.negative, "gives the slope"), (np.sum, "failed with")]
)
def test_a_faulty_tangent_is_reported_and_left_unused(tangent, words, tape):
    def faulty(matrix):
        return LinearOperator(
            matrix.shape, lambda v: tangent(matrix @ v), lambda v: v @ matrix, dtype=float
        )

    blur = Blur(form=faulty)
    with pytest.warns(UserWarning, match=words):
        error = blur.inverted(blur.functional(), strategy=Guided(tolerance=0.02))[1]
    assert error < 0.4 * relative_error(blur.start, blur.truth)


def test_gauss_newton_steps_get_as_far_with_a_fraction_of_the_evaluations(tape):
    blur = Blur()
    Jhat = blur.functional()
    (fast, error), (slow, slow_error) = (
        blur.inverted(Jhat, strategy=Guided(gauss_newton=on)) for on in (True, False)
    )
    assert fast.history[-1].evaluations < 0.25 * slow.history[-1].evaluations
    assert error < 1.05 * slow_error


@pytest.mark.parallel(2)
def test_two_ranks_give_the_derivatives_and_the_result_of_one(tape):
    test_functions_and_numbers_have_the_right_value_derivative_hessian_and_gauss_newton(tape)
    tape.clear_tape()
    outcomes = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        blur = Blur(comm, cells=12)
        Jhat = blur.functional(groups=np.arange(20))
        with stop_annotating():
            starts = [Parameter(blur.start, values=[3]), blur.gain]
            result = invert(Jhat, starts, strategy=Guided(tolerance=0.05))
            outcomes.append([result.misfit, relative_error(result.medium[0], blur.truth)])
        tape.clear_tape()
    assert outcomes[0] == pytest.approx(outcomes[1], rel=1e-4)


def test_spikes_are_set_aside_reported_and_resumed_and_the_tape_forgets_them(tape, tmp_path):
    blur, random = Blur(), np.random.default_rng(1)
    clean = blur.inverted(blur.functional())[1]
    spikes = np.unravel_index(np.sort(random.choice(400, 8, replace=False)), (20, 20))
    blur.observed[spikes] += random.choice([-3, 3], 8)
    blur.observed[0, 0] = np.nan
    weights = np.isfinite(blur.observed)
    Jhat = blur.functional(weights=weights)
    before = float(Jhat.functional)

    def crash(record, medium):
        if record.iteration == 3:
            raise ZeroDivisionError

    with pytest.warns(UserWarning, match="8 wild value"):
        result, error = blur.inverted(Jhat)
        with pytest.raises(ZeroDivisionError):
            blur.inverted(Jhat, restart=tmp_path / "state.npz", callback=crash)
        resumed = blur.inverted(Jhat, restart=tmp_path / "state.npz", resume=True)[1]
    assert error < 1.1 * clean
    assert resumed == pytest.approx(error, rel=1e-6)
    assert [one["index"] for one in result.findings[0].details["values"]] == np.transpose(
        spikes
    ).tolist()
    assert result.fitted
    (piece,) = appraise(Jhat, result).pieces
    assert abs(piece.value - 3) < 2 * piece.value_std < 0.5
    assert Jhat([blur.start, blur.gain]) == pytest.approx(before)
    assert blur.inverted(blur.functional(weights=weights, spikes=False))[1] > 2 * clean


def test_the_verdict_tells_a_wrong_model_and_is_silent_on_shuffled_data(tape):
    blur = Blur()
    Jhat = blur.functional()
    with stop_annotating(), pytest.warns(UserWarning, match="bound"):
        held = invert(Jhat, [Parameter(blur.start, bounds=(1.9, 2.4)), blur.gain])
    assert held.fitted is False
    order = np.random.default_rng(0).permutation(400)
    blur.matrix, blur.observed = blur.matrix[order], blur.observed.ravel()[order].reshape(20, 20)
    result, error = blur.inverted(blur.functional())
    assert result.fitted is None
    assert error < 0.3 * relative_error(blur.start, blur.truth)


def test_a_residual_that_the_tape_does_not_show_is_reported(tape):
    blur = Blur(cells=8)
    predicted = numpy_model(blur, blur.start, blur.gain)
    hidden = AdjFloat(0.0)

    class Opaque(Block):
        def recompute_component(self, inputs, *_):
            return AdjFloat(0.5 * np.sum((np.asarray(inputs[0]) - blur.observed) ** 2))

        def evaluate_adj_component(self, inputs, adj_inputs, *_):
            return adj_inputs[0] * (np.asarray(inputs[0]) - blur.observed)

    tape.add_block(block := Opaque())
    block.add_dependency(predicted)
    block.add_output(hidden.create_block_variable())
    Jhat = ReducedFunctional(hidden, [Control(blur.start), Control(blur.gain)])
    with pytest.warns(UserWarning, match="shows no residual.*sum_of_squares"):
        blur.inverted(Jhat, strategy=Guided(iterations_per_stage=1))


@pytest.mark.parametrize("form", [np.asarray, without_tangent])
def test_listed_values_are_taken_and_sharpen_the_result(form, tape, tmp_path):
    blur = Blur(form=form)
    Jhat = blur.functional()
    starts, restart = [Parameter(blur.start, values=(1, 3, 6)), blur.gain], tmp_path / "state.npz"

    def crash(record, medium):
        if record.iteration == len(result.history) - 8:
            raise ZeroDivisionError

    with stop_annotating():
        result = invert(Jhat, starts)
        values = result.medium[0].dat.data_ro
        between = ~np.isclose(values[:, None], [2, 3]).any(axis=1)
        radii = np.linalg.norm(node_coordinates(blur.start.function_space()) - (0.45, 0.55), axis=1)
        assert np.abs(radii[between] - 0.21).max() < 1.2 / 20
        assert [values.min(), values.max()] == pytest.approx([2, 3])
        assert relative_error(result.medium[0], blur.truth) < blur.inverted(Jhat)[1]
        with pytest.raises(ZeroDivisionError):
            invert(Jhat, starts, restart=restart, callback=crash)
        resumed = invert(Jhat, starts, restart=restart, resume=True)
        assert relative(resumed.medium[0].dat.data_ro, values) < 1e-5


@pytest.mark.parametrize("gauss_newton", [True, False])
def test_a_sign_keeps_the_medium_on_one_side_of_the_start(gauss_newton, tape):
    blur = Blur()
    Jhat, strategy = blur.functional(), Guided(gauss_newton=gauss_newton)
    with stop_annotating():
        above = invert(Jhat, [Parameter(blur.start, signs=1), blur.gain], strategy=strategy).medium[
            0
        ]
        below = invert(
            Jhat, [Parameter(blur.start, signs=-1), blur.gain], strategy=strategy
        ).medium[0]
        assert above.dat.data_ro.min() == below.dat.data_ro.max() == 2
        assert relative_error(above, blur.truth) < 0.3 * relative_error(blur.start, blur.truth)


def test_bad_statements_are_named(tape):
    blur = Blur(cells=4)
    u, gain = blur.start, blur.gain
    predicted, Jhat = numpy_model(blur, u, gain), blur.functional()
    mixed = fd.Function(u.function_space() * u.function_space())
    for message, attempt in {
        "not this ndarray": lambda: sum_of_squares(np.ones(3)),
        "not this list": lambda: sum_of_squares([1.0, 2.0]),
        "not this Sum": lambda: sum_of_squares(u - blur.truth),
        "one sum_of_squares for each": lambda: sum_of_squares([u, u]),
        "each subfunction": lambda: sum_of_squares(mixed),
        "is not taped": lambda: sum_of_squares(predicted - blur.observed),
        "in the space of predicted": lambda: sum_of_squares(u, u.dat.data_ro),
        r"fit the shape \(20, 20\)": lambda: sum_of_squares(predicted, np.ones(400)),
        "must be real": lambda: sum_of_squares(predicted, 1j),
        "weight of zero": lambda: sum_of_squares(predicted, np.nan),
        "not negative": lambda: sum_of_squares(predicted, weights=-1),
        "whole numbers": lambda: sum_of_squares(predicted, groups=0.5),
        "2 Jacobian": lambda: numpy_model(lambda *inputs: blur(*inputs)[:2], u, gain),
        r"shape \(3, 30\)": lambda: numpy_model(lambda u: (np.ones(3), np.ones((30, 3))), u),
        "Functions that it depends on": lambda: numpy_model(blur, u, 1.0),
        "finite numbers": lambda: Parameter(u, values=[]),
        "1, -1 or both": lambda: Parameter(u, signs="+"),
        "not both": lambda: Parameter(u, values=[3], signs=1),
        "within the bounds": lambda: invert(Jhat, [Parameter(u, bounds=(1, 3), values=[4]), gain]),
        "use Guided": lambda: invert(Jhat, [Parameter(u, values=[3]), gain], strategy=Published()),
    }.items():
        with pytest.raises(InputError, match=message):
            attempt()
