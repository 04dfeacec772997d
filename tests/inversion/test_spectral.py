"""The default searches eigenfunctions, and the loop takes the directives that it is handed."""

import shutil
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from firedrake.adjoint import Control, ReducedFunctional, stop_annotating
from stored import waves
from support import denoising, field, relative, relative_error

from asi_firedrake import (
    Corrections,
    Guided,
    HelmholtzProblem,
    InputError,
    Parameter,
    Rescue,
    Spectral,
    SpectralControl,
    Stage,
    appraise,
    decompose,
    invert,
    load_result,
)

pytestmark = pytest.mark.filterwarnings("ignore::asi_firedrake.inversion.history.FindingWarning")
STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(scope="module")
def picture():
    return denoising(fd.UnitSquareMesh(16, 16))


def shares(result):
    return [one.in_modes for one in result.history]


def test_the_default_steps_in_the_eigenfunctions_and_loses_nothing(picture):
    Jhat, start, truth, _ = picture
    default, guided = invert(Jhat, start), invert(Jhat, start, strategy=Guided())
    assert np.mean(shares(default)) > 0.4
    assert set(shares(guided)) == {0}
    assert len(default.space) == 50 <= min(one.dimension for one in default.history)
    assert relative_error(default.medium, truth) < 1.05 * relative_error(guided.medium, truth)
    assert default.prior == "blocky"


def test_with_no_angle_the_medium_moves_in_the_eigenfunctions_alone(picture):
    """Under a constant weight they are the Laplacian's throughout, which SciPy finds too."""
    Jhat, start, *_ = picture
    V, inner = start.function_space(), ~np.isin(np.arange(17**2), boundary_nodes(start))
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    stiffness, mass = (
        fd.assemble(form * fd.dx).petscmat[:, :][np.ix_(inner, inner)]
        for form in (fd.inner(fd.grad(u), fd.grad(v)), u * v)
    )
    values, vectors = scipy.linalg.eigh(stiffness, mass)

    def beyond_the_lowest(result):
        coefficients = vectors.T @ mass @ np.log(result.medium.dat.data_ro[inner] / 2)
        return np.linalg.norm(coefficients[30:]) / np.linalg.norm(coefficients)

    settings = {"modes": 6, "weight": "constant", "sharpen": False, "penalty": 0.01}
    alone = invert(Jhat, start, strategy=Spectral(angle=0, **settings))
    joined = invert(Jhat, start, strategy=Spectral(angle=1, **settings))
    assert (set(shares(alone)), set(shares(joined))) == ({1}, {0})
    assert beyond_the_lowest(alone) < 0.05 < 0.2 < beyond_the_lowest(joined)
    found = joined.space.eigenvalues
    assert found[:4] / found[0] == pytest.approx(values[:4] / values[0], rel=1e-2)


def boundary_nodes(function):
    return fd.DirichletBC(function.function_space(), 0, "on_boundary").nodes


def test_an_angle_is_a_cosine():
    with pytest.raises(InputError, match="cosine from 0 to 1"):
        Spectral(angle=30)


def test_a_stored_run_resumes_under_the_strategy_that_began_it(tmp_path):
    Jhat, start, *_ = denoising(fd.UnitSquareMesh(8, 8))
    restart = shutil.copy(STORED / "result3_restart4" / "restart.npz", tmp_path)
    with pytest.raises(InputError, match="strategy was guided, and is spectral"):
        invert(Jhat, start, strategy=Spectral(modes=3, memory=3), restart=restart, resume=True)
    resumed = invert(Jhat, start, restart=restart, resume=True)
    assert shares(resumed)[:3] == [None, None, 0]
    assert len(resumed.space) == 3
    assert load_result(STORED / "result3_restart4").prior == "blocky"


def test_a_functional_of_waves_gets_the_penalty_of_the_stages():
    start = field(fd.UnitSquareMesh(8, 8), 2.0)
    data = np.load(waves.FOLDER / "run.npz")["data"]
    problem = HelmholtzProblem(waves.survey().with_data(data), start)
    strategy = Spectral(iterations_per_stage=1, rescue=False)
    stages = problem.stages(groups=[[2, 3]], corrections=Corrections.none())
    staged, plain = (
        invert(one, start, strategy=strategy) for one in (stages, problem.functional(start))
    )
    assert relative(plain.medium.dat.data_ro, staged.medium.dat.data_ro) < 1e-9
    assert stages[0].resolution == pytest.approx(2**0.5 / 3)


def test_a_model_of_ones_own_can_be_rescued_from_a_wrong_valley(tape):
    u = field(fd.UnitSquareMesh(8, 8), 2.0)
    J = fd.assemble((fd.sin(u - 5) ** 2 + 0.01 * (u - 5) ** 2) * fd.dx)
    Jhat, start = (
        ReducedFunctional(J, Control(u)),
        Parameter(u, bounds=(1, 14), known_boundary=None),
    )
    stuck, rescued = (
        invert(Stage(Jhat, noise_misfit=1e-4, directives=given), start)
        for given in ([], [Rescue()])
    )
    assert stuck.medium.dat.data_ro == pytest.approx(1.89, abs=0.02)
    assert rescued.medium.dat.data_ro == pytest.approx(5, abs=0.02)
    assert "rescue" in [one.kind for one in rescued.findings]
    with pytest.raises(InputError, match="directives must be a list"):
        Stage(Jhat, directives=Rescue())


def test_a_medium_that_the_user_found_is_appraised_through_either_control(picture, tape):
    nodal, start, _, noisy = picture
    found = invert(nodal, start).medium
    control = SpectralControl(decompose(found, 5))
    spectral = ReducedFunctional(fd.assemble((control.medium() - noisy) ** 2 * fd.dx), control)
    before = np.array(control.coefficients()), spectral(control.coefficients())
    with stop_annotating():
        ours, theirs = (appraise(Jhat, found) for Jhat in (nodal, spectral))
        assert np.array_equal(control.coefficients(), before[0])
        assert spectral(control.coefficients()) == pytest.approx(before[1])
    assert ours.holds is None
    (piece,), (same,) = ours.pieces, theirs.pieces
    assert abs(piece.value - 3) < 3 * piece.value_std < 0.5
    assert (same.value, same.value_std) == pytest.approx((piece.value, piece.value_std), rel=1e-6)
