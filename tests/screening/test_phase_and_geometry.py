"""A ring in water around a slow disc: a start out of phase, and elements that are off or late."""

import functools
import logging
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from support import ball, field, ring

from asi_firedrake import (
    Corrections,
    Helmholtz,
    HelmholtzProblem,
    Parameter,
    PointSources,
    Receivers,
    Spectral,
    Survey,
    invert,
)
from asi_firedrake.helmholtz.screening.faults import Faults
from asi_firedrake.helmholtz.screening.phase import Phases

pytestmark = pytest.mark.filterwarnings("ignore::asi_firedrake.inversion.history.FindingWarning")

EQUATION, POINTS = Helmholtz(constant_density=True, pml=True), ring(32, 0.46)
FREQUENCIES, WAVELENGTH = (8, 9.6), 1 / 8
RANDOM = np.random.default_rng(25)
SHIFTS = WAVELENGTH * RANDOM.uniform(-0.15, 0.15, POINTS.shape)
DELAYS = RANDOM.uniform(-0.25, 0.25, len(POINTS)) / FREQUENCIES[0]


def disc(speed):
    return lambda *x: 1 + (speed**2 - 1) * ball(x, (0.52, 0.48), 0.28)


def survey_at(points):
    survey = Survey.full(FREQUENCIES, PointSources(POINTS), Receivers(POINTS)).muted(0.15)
    return replace(survey, sources=PointSources(points), receivers=Receivers(points))


@functools.cache
def data(speed):
    truth = field(fd.UnitSquareMesh(61, 61), disc(speed))
    clean = HelmholtzProblem(survey_at(POINTS), truth, EQUATION, degree=4).predict(truth)
    return survey_at(POINTS).with_data((0.5 - 2j) * clean, noise=0.05).data


def inverted(speed, points=POINTS, delays=0 * DELAYS, corrections=None, **options):
    """The result, its error over the start's, and its findings by kind."""
    survey, start = survey_at(points), field(fd.UnitSquareMesh(40, 40), 1.0)
    lags = np.exp(2j * np.pi * survey.frequency * (delays[survey.source] + delays[survey.receiver]))
    survey = survey.with_data(lags * data(speed))
    problem = HelmholtzProblem(survey, start, EQUATION, source_strengths="each")
    stages = problem.stages(corrections=corrections or Corrections())
    options = {"strategy": Spectral(tolerance=0.01, modes=12)} | options
    result = invert(stages, Parameter(start, prior="blocky"), **options)
    truth = field(start.function_space().mesh(), disc(speed))
    left = fd.errornorm(truth, result.medium) / fd.errornorm(truth, start)
    return result, left, {one.kind: one.details for one in result.findings}


@functools.cache
def sound():
    return inverted(0.96)


@pytest.mark.parametrize(("periods", "words"), [(0.9, "early"), (-1.4, "late"), (0.1, "early")])
def test_the_phase_error_is_unwrapped_along_the_offsets(periods, words):
    survey = survey_at(POINTS)
    survey = survey.select(survey.frequency == 8)
    clean, reach = np.exp(16j * np.pi * survey.offsets()), survey.offsets() / 0.92
    survey = survey.with_data(3j * clean * np.exp(2j * np.pi * periods * reach**4), noise=0.2)
    known = Faults.none_in(survey).allowance(survey, np.arange(len(survey)))
    error = Phases(survey, known).error(clean)
    assert error.periods[-1] == pytest.approx(periods, abs=0.12)
    assert error.is_out == (abs(periods) > 0.5)
    assert words in str(error)
    assert not Phases(survey.with_data(clean, noise=50), known).error(clean).is_out


def test_a_sound_survey_gets_no_correction_and_no_other_start():
    result, left, found = sound()
    assert result.fitted
    assert not found
    assert left < 0.3


@pytest.mark.parallel([1, 2])
def test_a_start_out_of_phase_is_announced_and_cured(caplog):
    with caplog.at_level(logging.WARNING, "asi_firedrake"):
        result, left, found = inverted(0.85)
    assert fd.COMM_WORLD.rank or "out of phase" in caplog.text
    assert found["phase"]["cured"]
    assert max(found["phase"]["before"]) > 0.5
    assert left < 0.3
    assert result.fitted


def test_without_the_cure_the_skipped_cycle_is_named_and_not_called_fitted():
    result, _, found = inverted(0.85, strategy=Spectral(rescue=False, iterations_per_stage=2))
    assert not found["phase"]["cured"]
    assert result.fitted is False


def test_positions_are_found_but_for_a_rigid_motion():
    _, left, found = inverted(0.96, POINTS + SHIFTS)
    assert set(found["positions"]["role"]) == {"element"}
    placed = found["positions"]["position"] - np.mean(found["positions"]["position"], axis=0)
    turn = scipy.linalg.orthogonal_procrustes(placed, POINTS - 0.5)[0]
    assert np.linalg.norm(placed @ turn - (POINTS - 0.5), axis=1).max() < 0.03 * WAVELENGTH
    assert left < 1.15 * sound()[1]


def test_delays_are_told_from_gains_and_a_run_with_them_resumes(tmp_path):
    def stop(record, medium):
        if record.stage == 2:
            raise ZeroDivisionError

    spoilt = functools.partial(inverted, 0.96, POINTS + SHIFTS, DELAYS, restart=tmp_path / "r.npz")
    with pytest.raises(ZeroDivisionError):
        spoilt(callback=stop)
    _, left, found = spoilt(resume=True)
    assert np.std(found["delays"]["delay"] - DELAYS) < 0.02 / FREQUENCIES[0]
    assert "receiver_gains" not in found
    assert left < 1.5 * sound()[1]


def test_switching_the_receivers_corrections_off_leaves_the_geometry_alone():
    quick = Spectral(iterations_per_stage=1, rescue=False)
    off = Corrections(receivers=False)
    found = inverted(0.96, POINTS + SHIFTS, DELAYS, off, strategy=quick)[2]
    assert not {"positions", "delays"} & set(found)


def test_one_source_in_the_wrong_place_is_moved_and_named():
    points = ring(8, 0.38)
    survey = Survey.full([3, 5], PointSources(points, 0.03), Receivers(ring(160, 0.48)))
    truth = field(fd.UnitSquareMesh(31, 31), lambda *x: 2 + ball(x, (0.45, 0.55), 0.15))
    survey = survey.with_data(HelmholtzProblem(survey, truth).predict(truth), noise=0.1)
    stated, start = (
        points + 0.04 * (np.arange(8) == 1)[:, None],
        field(fd.UnitSquareMesh(24, 24), 2),
    )
    problem = HelmholtzProblem(replace(survey, sources=PointSources(stated, 0.03)), start)
    before = problem.predict(start)
    result = invert(problem.stages(), Parameter(start, prior="blocky"))
    (found,) = result.findings
    assert result.fitted
    assert found.details["role"] == ["source"]
    assert found.details["position"][0] == pytest.approx(points[1], abs=0.005)
    assert np.array_equal(problem.predict(start), before)
