"""What a user can state of a medium: interfaces, shared edges, components, two surveys."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional, pause_annotation, stop_annotating
from support import ball, field, relative

from asi_firedrake import (
    Gaussian,
    Guided,
    InputError,
    Parameter,
    Published,
    Stage,
    appraise,
    invert,
    load_result,
    save_result,
    sum_of_squares,
)
from asi_firedrake.core.fields import node_coordinates

pytestmark = pytest.mark.filterwarnings("ignore::asi_firedrake.inversion.history.FindingWarning")


def noisy(truth, deviation, seed=0):
    """The same on any number of ranks."""
    with stop_annotating():
        picture, random = truth.copy(deepcopy=True), np.random.default_rng(seed)
        x, y = node_coordinates(truth.function_space()).T
        draws = random.normal(0, deviation, (101, 101))
        picture.dat.data[:] += draws[np.rint(100 * x).astype(int), np.rint(100 * y).astype(int)]
    return picture


def disc(*x):
    return ball(x, (0.45, 0.55), 0.27)


def error(medium, truth):
    return relative(medium.dat.data_ro, truth.dat.data_ro)


@pytest.mark.parametrize(
    ("family", "degree", "prior"), [("CG", 1, "blocky"), ("CG", 1, "smooth"), ("DG", 0, "blocky")]
)
def test_a_true_interface_lowers_the_error(family, degree, prior, tape, tmp_path):
    mesh = fd.UnitSquareMesh(16, 16)
    space, (x, y) = fd.FunctionSpace(mesh, family, degree), fd.SpatialCoordinate(mesh)
    below = y < 0.41 + 0.12 * fd.sin(6 * x)
    truth, u = fd.Function(space).interpolate(fd.conditional(below, 1, 0)), fd.Function(space)
    Jhat = ReducedFunctional(sum_of_squares(u, noisy(truth, 0.25)), Control(u))
    pause_annotation()
    plain, told = (
        invert(Jhat, Parameter(u, known_boundary=None, prior=prior, interface=one), check=False)
        for one in (None, below)
    )
    assert error(told.medium, truth) < 0.8 * error(plain.medium, truth)
    if prior == "smooth":
        save_result(told, tmp_path)
        stds = [appraise(Jhat, one).std for one in (told, load_result(tmp_path, mesh))]
        assert error(*stds) < 1e-6
        assert fd.norm(stds[0]) < 0.7 * fd.norm(appraise(Jhat, plain).std)


def test_a_faint_field_takes_its_edges_from_a_clear_one_in_any_units(tape):
    mesh = fd.UnitSquareMesh(16, 16)
    truth, clear, faint = field(mesh, disc), field(mesh, 0.0), field(mesh, 0.0)
    J = sum_of_squares(clear, noisy(field(mesh, lambda *x: 1e3 * disc(*x)), 50), weights=50**-2)
    J += sum_of_squares(faint, noisy(truth, 0.7, seed=1), weights=0.7**-2)
    Jhat = ReducedFunctional(J, [Control(clear), Control(faint)])
    pause_annotation()
    apart, together = (
        invert(Jhat, [Parameter(u, prior="blocky", shares_edges=on) for u in (clear, faint)]).medium
        for on in (False, True)
    )
    assert error(together[1], truth) < 0.5 * error(apart[1], truth)


@pytest.mark.parallel([1, 2])
def test_a_mixed_control_of_a_vector_and_a_number_is_inverted_saved_and_appraised(tape, tmp_path):
    folder = fd.COMM_WORLD.bcast(tmp_path)
    mesh = fd.UnitSquareMesh(12, 12)
    vectors = fd.VectorFunctionSpace(mesh, "CG", 1)
    control = fd.Function(vectors * fd.FunctionSpace(mesh, "CG", 1))
    truths = [field(mesh, lambda *x, height=height: height * disc(*x)) for height in (1, -2, 3)]
    pictures = fd.as_vector([noisy(one, 0.1, seed) for seed, one in enumerate(truths)])
    Jhat = ReducedFunctional(fd.assemble((control - pictures) ** 2 * fd.dx), Control(control))
    pause_annotation()
    seen = []
    result = invert(Jhat, Parameter(control, prior="blocky"), callback=lambda _, m: seen.append(m))
    assert result.medium.function_space() == seen[-1].function_space() == control.function_space()
    assert result.prior == ["blocky"] * 3
    assert fd.norm(result.medium - fd.as_vector(truths)) < 0.06 * fd.norm(fd.as_vector(truths))
    assert fd.norm(control) == 0
    save_result(result, folder)
    loaded = load_result(folder, mesh)
    assert fd.norm(loaded.medium - result.medium) == 0
    (piece,) = appraise(Jhat, loaded, parameter=1).pieces
    assert piece.value == pytest.approx(-2, abs=0.15)


def test_each_component_may_have_a_parameter_of_its_own(tape):
    mesh = fd.UnitSquareMesh(6, 6)
    control = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    J = fd.assemble((control - fd.Constant((1, 2))) ** 2 * fd.dx)
    Jhat = ReducedFunctional(J, Control(control))
    pause_annotation()
    starts = [
        Parameter(control.sub(k), known_boundary=None, bounds=(None, 1.5), prior="blocky")
        for k in (0, 1)
    ]
    first, second = invert(Stage(lambda _: Jhat), starts).medium
    assert first.dat.data_ro == pytest.approx(1, abs=0.01)
    assert second.dat.data_ro == pytest.approx(1.5)
    with pytest.raises(InputError, match="1 controls with 2 components, but 1 starts"):
        invert(Jhat, starts[0])


def test_what_cannot_be_stated_is_refused(tape):
    mesh = fd.UnitSquareMesh(4, 4)
    u, other, (x, _) = (
        field(mesh, 1.0),
        field(fd.UnitSquareMesh(3, 3), 1.0),
        fd.SpatialCoordinate(mesh),
    )
    Jhat = ReducedFunctional(
        sum_of_squares(u) + sum_of_squares(other), [Control(u), Control(other)]
    )
    own = Gaussian(
        fd.TrialFunction(u.function_space()) * fd.TestFunction(u.function_space()) * fd.dx
    )
    vector = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    for make, cause in [
        (lambda: [Parameter(u, interface=x > 2), other], "both of its sides"),
        (lambda: [Parameter(u, interface="top"), other], "edge of a region"),
        (lambda: [Parameter(u, interface=x > 0.5, prior=own), other], "make its form weak"),
        (lambda: [Parameter(u, shares_edges=True, prior="smooth"), other], "edges to share"),
        (lambda: [Parameter(one, shares_edges=True) for one in (u, other)], "on one mesh"),
        (lambda: Parameter(vector, prior=own), "each component"),
        (lambda: fd.Function(fd.FunctionSpace(mesh, "RT", 1)), "must be scalar"),
    ]:
        with pytest.raises(InputError, match=cause):
            invert(Jhat, make(), strategy=Guided())
    with pytest.raises(InputError, match="no interface"):
        invert(Jhat, [Parameter(u, interface=x > 0.5), other], strategy=Published(modes=2))
