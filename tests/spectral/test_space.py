"""The public parts of the paper's loop, against dense linear algebra."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from firedrake.adjoint import MinimizationProblem, ReducedFunctional, TAOSolver, stop_annotating
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from support import bump, field, relative_error

from asi_firedrake import InputError, SpectralControl, SpectralSpace, decompose, spectral_form

seeds, few = st.integers(0, 10**6), settings(max_examples=10)


@pytest.fixture(scope="module")
def u():
    return field(fd.UnitSquareMesh(6, 6), lambda x, y: bump(x, y) + x * y**2)


def dense(form):
    return fd.assemble(form).petscmat[:, :]


def mass_of(V):
    return dense(fd.TrialFunction(V) * fd.TestFunction(V) * fd.dx)


def rows(functions):
    return np.array([function.dat.data_ro for function in functions])


def random_functions(u, count, seed):
    V = u.function_space()
    return [
        fd.Function(V, val=v) for v in np.random.default_rng(seed).normal(size=(count, V.dim()))
    ]


def gram_schmidt(functions):
    """By Householder's QR, with a positive diagonal."""
    root = scipy.linalg.cholesky(mass_of(functions[0].function_space()))
    Q, R = np.linalg.qr(root @ rows(functions).T)
    return np.linalg.solve(root, Q * np.sign(np.diag(R))).T


@few
@given(seeds, st.integers(2, 8))
def test_own_functions_are_orthonormalised_in_order_without_the_dependent(u, seed, count):
    a, b, *rest = independent = random_functions(u, count, seed)
    V = u.function_space()
    space = SpectralSpace(u, [a, fd.Function(V), b, fd.Function(V).assign(a - 3 * b), *rest])
    assert rows(space) == pytest.approx(gram_schmidt(independent))
    assert np.isnan(space.eigenvalues).tolist() == [True] * count
    assert rows([SpectralControl(space).medium()]) == pytest.approx(rows([u]))


def test_chosen_modes_keep_their_eigenvalues_background_and_start(u):
    space = decompose(u, 5, eps=0.1)
    for index in (
        slice(2),
        slice(None, None, -2),
        [3, 0],
        space.eigenvalues > space.eigenvalues[1],
    ):
        part = space[index]
        assert np.array_equal(rows(part), rows(space)[index])
        assert np.array_equal(part.eigenvalues, space.eigenvalues[index])
        assert np.asarray(SpectralControl(part).coefficients()) == pytest.approx(
            space.coefficients(u)[index]
        )
    assert np.array_equal(rows([space[np.int64(-1)]]), rows(space)[-1:])
    assert np.array_equal(rows([space[:0].filter(u, 0.1)]), rows([space.background]))
    assert len(space[[]].truncate(u, 0.1)[0]) == 0


@few
@given(seeds)
def test_merging_orders_the_new_modes_the_change_of_background_and_the_old(u, seed):
    first, second, *modes = random_functions(u, 9, seed)
    old, new = SpectralSpace(first, modes[:3]), SpectralSpace(second, modes[3:])
    change, merged = fd.Function(u.function_space()).assign(second - first), old + new
    assert rows(merged) == pytest.approx(gram_schmidt([*modes[3:], change, *modes[:3]]))
    assert rows([merged.project(first + modes[0])])[0] == pytest.approx(
        sum(rows([first, modes[0]]))
    )
    assert np.array_equal(rows([merged.background]), rows([second]))
    rounded = fd.Function(u.function_space()).assign(first + 1e-14 * second)
    assert len(old.merge(SpectralSpace(rounded, old))) == 3


@few
@given(seeds, st.floats(0.01, 0.6))
def test_the_filter_meets_the_conditions_for_a_constrained_minimum(u, seed, tolerance):
    background, v, *modes = random_functions(u, 8, seed)
    space, V = SpectralSpace(background, modes), u.function_space()
    w = fd.Function(V).assign(v - background)
    laplacian = fd.inner(fd.grad(fd.TrialFunction(V)), fd.grad(fd.TestFunction(V)))
    papers = laplacian / fd.sqrt(fd.grad(w) ** 2 + 1e-16) * fd.dx
    basis, mass = rows(space), mass_of(V)
    target = basis @ mass @ w.dat.data_ro
    for form in (None, laplacian * fd.dx):
        found = space.filter(v, tolerance, form=form).dat.data_ro - background.dat.data_ro
        gap, pull = target - basis @ mass @ found, basis @ dense(form or papers) @ found
        assert np.linalg.norm(gap) == pytest.approx(tolerance * np.linalg.norm(target))
        assert pull / np.linalg.norm(pull) == pytest.approx(gap / np.linalg.norm(gap), abs=1e-6)


@pytest.mark.parametrize(
    ("tolerance", "dimension", "kept", "following"),
    [(0.01, None, 3, 0.01), (0.01, 3, 3, 0.01), (0.01, 2, 3, 0.02), (0.01, 6, 5, 0.005)],
)
def test_truncation_keeps_the_largest_coefficients(u, tolerance, dimension, kept, following):
    space = SpectralSpace(u, random_functions(u, 6, 0))
    v = SpectralControl(space).medium([1e-3, -3, 0.02, 0.5, 0, -1])
    smaller, next_tolerance = space.truncate(v, tolerance, dimension=dimension)
    assert np.array_equal(rows(smaller), rows(space)[[1, 5, 3, 2, 0][:kept]])
    assert next_tolerance == following
    assert space.truncate(u + sum(space), 0.6, dimension=1)[1] == 0.6


@pytest.mark.parametrize(
    ("element", "options"),
    [(("CG", 1), {}), (("CG", 2), {"weight": "lorentzian"}), (("DG", 0), {"eps": 0.1, "q": 1})],
)
def test_the_form_has_the_eigenvalues_that_decompose_finds(u, element, options):
    w = fd.Function(fd.FunctionSpace(u.function_space().mesh(), *element)).interpolate(u)
    found = decompose(w, 4, known_boundary=None, **options).eigenvalues
    form = spectral_form(w, **options)
    w.assign(0)
    exact = scipy.linalg.eigvalsh(dense(form), mass_of(w.function_space()))
    assert found[1:] == pytest.approx(exact[1:4], rel=1e-5)


@pytest.mark.parallel([1, 2])
def test_a_whole_step_is_that_of_one_rank_and_touches_neither_tape_nor_inputs(tape):
    answers = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        with stop_annotating():
            mesh = fd.UnitSquareMesh(6, 6, comm=comm)
            u = field(mesh, lambda x, y: bump(x, y) + x * y**2)
            own = [field(mesh, lambda x, y, k=k: fd.sin(k * x + y)) for k in (2, 5)]
        old, new = SpectralSpace(u, own), decompose(u, 4, eps=0.1)
        before = rows([u, *own, *old, *new, old.background, new.background])
        merged = old + new
        indicator = merged.filter(u, 0.1, form=spectral_form(u, eps=0.1))
        space, _ = merged.truncate(indicator, 0.05)
        assert not tape.get_blocks()
        assert np.array_equal(rows([u, *own, *old, *new, old.background, new.background]), before)
        assert np.array_equal(merged.eigenvalues[:4], new.eigenvalues)
        answers.append([len(merged), *abs(np.asarray(SpectralControl(space).coefficients()))])
    assert answers[0] == pytest.approx(answers[1], rel=1e-6)


def test_a_list_of_functions_keeps_the_controls_medium_as_well_as_it_can(u):
    old, others = decompose(u, 3), random_functions(u, 2, 0)
    control = SpectralControl(old)
    control.update([0.3, -0.2, 0.1])
    present = control.medium()
    control.space = others + list(old)
    assert len(control.space) == 5
    assert relative_error(control.medium(), present) < 1e-12
    control.space = others
    lost = (rows([present]) - rows([control.medium()]))[0]
    assert rows(others) @ mass_of(u.function_space()) @ lost == pytest.approx(0, abs=1e-12)


def test_a_tao_solver_serves_again_in_a_space_that_is_no_larger(u, tape):
    control, other = SpectralControl(decompose(u, 3)), SpectralSpace(u, random_functions(u, 4, 0))
    Jhat = ReducedFunctional(fd.assemble((control.medium() - 3) ** 2 * fd.dx), control)
    solver = TAOSolver(MinimizationProblem(Jhat), {"tao_type": "lmvm", "tao_gatol": 1e-7})
    for space in (control.space, other[:2], other[:3]):
        control.space = space
        assert np.asarray(solver.solve()) == pytest.approx(space.coefficients(3), abs=1e-6)
    control.space = other
    with pytest.raises((InputError, fd.PETSc.Error)) as raised:
        solver.solve()
    assert "new TAOSolver" in str(raised.value.__cause__ or raised.value)


def test_bad_input_is_named(u):
    V, space = u.function_space(), decompose(u, 3)
    elsewhere, trial, test = (
        field(fd.UnitSquareMesh(2, 2), 1),
        fd.TrialFunction(V),
        fd.TestFunction(V),
    )
    nan = fd.Function(V).assign(np.nan)
    for message, call in [
        ("background must be a Firedrake Function", lambda: SpectralSpace(2.0, [u])),
        ("list of Functions, not Function", lambda: SpectralSpace(u, u)),
        ("list of Functions, not int", lambda: SpectralSpace(u, 3)),
        ("mode 1 must be on the background's mesh", lambda: SpectralSpace(u, [u, elsewhere])),
        ("mode 0 holds NaN", lambda: SpectralSpace(u, [nan])),
        ("at least one mode", lambda: SpectralSpace(u, [])),
        ("at least one mode", lambda: SpectralSpace(u, [fd.Function(V)])),
        ("names each once", lambda: space[[0, -3]]),
        ("merges with a SpectralSpace", lambda: space.merge([u])),
        ("same mesh", lambda: space + SpectralSpace(elsewhere, [elsewhere])),
        ("is a share", lambda: space.filter(u, 5)),
        ("scalar Function", lambda: space.truncate(np.ones(3), 0.1)),
        ("v holds NaN", lambda: space.truncate(nan, 0.1)),
        ("whole number", lambda: space.truncate(u, 0.1, dimension=0)),
        ("rho_0 <= 1", lambda: space.truncate(u, 0.1, rho_0=2)),
        ("bilinear", lambda: space.filter(u, 0.1, form=test * fd.dx)),
        ("symmetric", lambda: space.filter(u, 0.1, form=trial.dx(0) * test * fd.dx)),
        ("never negative", lambda: space.filter(u, 0.1, form=-trial * test * fd.dx)),
        ("eps must be positive", lambda: spectral_form(u, eps=0)),
        ("weight must be positive", lambda: spectral_form(u, weight=fd.Constant(-1))),
        ("weight must be a scalar", lambda: spectral_form(u, weight=fd.grad(u))),
    ]:
        with pytest.raises(InputError, match=message):
            call()
