"""Whole inversions of a small spoilt survey."""

import functools
import shutil

import attenuation
import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import taylor_test
from stored import waves
from support import bump, denoising, field, one_inclusion, relative_error, ring

from asi_firedrake import (
    Corrections,
    Guided,
    Helmholtz,
    HelmholtzProblem,
    InputError,
    Parameter,
    PointSources,
    Receivers,
    Survey,
    invert,
    load_result,
    save_result,
)
from asi_firedrake.inversion.restart import saved_progress

pytestmark = pytest.mark.filterwarnings("ignore::asi_firedrake.inversion.history.FindingWarning")
QUICK = Guided(tolerance=0.02, modes=4)


@functools.cache
def setting():
    mesh = fd.UnitSquareMesh(16, 16)
    truth = field(mesh, one_inclusion)
    survey = Survey.full([3], PointSources(ring(8, 0.4), 0.04), Receivers(ring(80, 0.49)))
    return survey.with_data(HelmholtzProblem(survey, truth).predict(truth), noise=0.05), truth


def run(factor=1, added=0, level=2.0, problem=None, stages=None, parameter=None, **options):
    """The result, and its error."""
    survey, truth = setting()
    start = field(truth.function_space().mesh(), level)
    spoilt = HelmholtzProblem(
        survey.with_data(factor * survey.data + added), start, **problem or {}
    )
    options = {"strategy": QUICK, **options}
    result = invert(spoilt.stages(**stages or {}), Parameter(start, **parameter or {}), **options)
    return result, relative_error(result.medium, truth)


@functools.cache
def sound():
    return run()


def kinds(result):
    return {finding.kind for finding in result.findings}


def test_sound_data_give_what_plain_least_squares_gives():
    result, error = sound()
    assert result.findings == []
    assert result.noise_level == pytest.approx(0.05, rel=0.15)
    assert error == run(stages={"corrections": Corrections.none()})[1]


def test_all_faults_are_survived_reported_saved_and_resumed(tmp_path):
    survey, random = setting()[0], np.random.default_rng(0)
    gains = np.exp(0.2 * random.normal(size=160).view(complex))
    gains[[3, 40, 41]], gains[[9, 60]] = 0, -1
    factor = 300j * gains[survey.receiver] * np.where(survey.source == 2, -1, 1)
    spikes = 6000 * np.abs(survey.data).mean() * (random.random(len(survey)) < 0.02) * (factor != 0)
    with pytest.warns(UserWarning, match="is reversed"):
        result, error = run(factor, spikes)
    assert error < 1.3 * sound()[1]
    assert result.fitted
    receivers = {"dead_receivers", "reversed_receivers", "receiver_gains"}
    assert kinds(result) == {"spikes", "calibration", "sources", *receivers}
    save_result(result, tmp_path)
    assert load_result(tmp_path).findings == result.findings
    assert (tmp_path / "findings.png").exists()

    def crash(record, medium):
        1 / (record.iteration - 2)

    with pytest.raises(ZeroDivisionError):
        run(factor, spikes, restart=tmp_path / "state.npz", callback=crash)
    assert run(factor, spikes, restart=tmp_path / "state.npz", resume=True)[1] == pytest.approx(
        error
    )


@pytest.mark.parametrize(
    ("kind", "fault"),
    [
        ("calibration", {"factor": np.exp(0.3j)}),
        ("quality", {"problem": {"equation": Helmholtz(quality=20)}}),
        ("background", {"level": 2.3}),
    ],
)
def test_model_error_is_estimated_away(kind, fault, tmp_path):
    records = []

    def keep_the_last_but_one(record, medium):
        records.append(shutil.copy(tmp_path / "state.npz", tmp_path / f"{record.iteration}.npz"))

    result, error = run(**fault, restart=tmp_path / "state.npz", callback=keep_the_last_but_one)
    assert kinds(result) == {kind}
    assert error < 1.25 * sound()[1]
    assert run(**fault, restart=records[-2], resume=True)[1] == pytest.approx(error)


def test_explicit_settings_hold_and_the_verdict_says_what_is_wrong():
    survey = setting()[0]
    result, _ = run(
        np.where(survey.source == 2, -1, 1),
        problem={"source_strengths": "known"},
        parameter={"bounds": (1.9, 3.5)},
        strategy=Guided(iterations_per_stage=1, modes=4),
    )
    messages = {finding.kind: finding.message for finding in result.findings}
    assert "sources" not in messages
    assert "NOT fitted to their noise of" in result.reason
    x, y = survey.sources.points[2]
    assert f"the sources that hold most of it are ({x:.6g}, {y:.6g})" in messages["residual"]
    assert "sits on its" in messages["bounds"]

    # A flexible prior fits the data all the same, and only the boundary shows the fault.
    result, _ = run(level=2.4, parameter={"known_boundary": "on_boundary", "prior": "layered"})
    assert kinds(result) == {"boundary"}
    assert result.fitted is False
    assert result.reason.endswith("NOT fitted, for what the findings say")
    assert result.medium.dat.data_ro[0] == 2.4


def test_a_held_boundary_that_hides_a_layer_is_reported_for_any_functional():
    Jhat, start, *_ = denoising(
        fd.UnitSquareMesh(24, 24), lambda x, y: 2 + fd.conditional(abs(y - 0.5) < 0.15, 1, 0)
    )
    with pytest.warns(UserWarning, match="leave that part out of known_boundary"):
        held = invert(Jhat, start, strategy=QUICK)
    assert held.findings[0].details["box"][1] == pytest.approx([0.35, 0.65], abs=0.06)
    assert invert(Jhat, Parameter(start, known_boundary=(3, 4)), strategy=QUICK).findings == []


def test_a_restart_file_of_version_one_goes_on_without_corrections(tmp_path):
    restart = shutil.copy(waves.FOLDER / "restart.npz", tmp_path)
    begun = saved_progress(restart, fd.COMM_WORLD).history
    for _ in ("resumes", "finds it finished, in the present format"):
        result = waves.inversion(restart=restart, resume=True)
        misfits = [record.misfit for record in result.history]
        assert misfits[: len(begun)] == [record.misfit for record in begun]
        assert misfits[-1] <= 1.01 * np.load(waves.FOLDER / "run.npz")["misfits"][-1]
        assert "sources" not in kinds(result)
    assert "sources" in kinds(waves.inversion())


@pytest.mark.parametrize(
    "equation", [{}, {"constant_density": True, "pml": True}], ids=["plain", "layer"]
)
def test_a_map_of_attenuation_agrees_with_q_and_has_the_right_derivative(equation):
    mesh = fd.UnitSquareMesh(8, 8)
    u, loss, survey = field(mesh, bump), field(mesh, 0.05), waves.survey()
    known = HelmholtzProblem(survey, u, Helmholtz(quality=20, **equation)).predict(u)
    problem = HelmholtzProblem(survey.with_data(1.2 * known), u, Helmholtz(**equation))
    assert problem.predict(u, attenuation=loss) == pytest.approx(known)
    Jhat, change = problem.functional(u, [2], attenuation=loss), field(mesh, lambda x, y: x * y)
    for direction in ([change, field(mesh, 0.0)], [field(mesh, 0.0), change]):
        assert taylor_test(Jhat, [u, loss], direction) > 1.9
    with pytest.raises(InputError, match="medium's mesh"):
        problem.predict(u, attenuation=field(fd.UnitSquareMesh(3, 3), 0.05))


def test_a_fast_and_an_absorbing_inclusion_stay_in_their_own_maps():
    _, shares = attenuation.recover(1, cells=24, frequencies=[4], strategy=QUICK)
    assert min(shares["speed found"], shares["attenuation found"]) > 0.7
    assert max(shares["leak into the speed"], shares["leak into the attenuation"]) < 0.1


def test_a_boundary_behind_a_known_region_is_not_blamed():
    mesh = fd.UnitSquareMesh(40, 40)
    Jhat, start, *_ = denoising(mesh, lambda x, y: fd.conditional(y < 0.96, 3, 2), noise=0.02)
    water = Parameter(start, known_boundary=None, known_region=fd.SpatialCoordinate(mesh)[1] > 0.96)
    assert invert(Jhat, water, strategy=QUICK).findings == []
