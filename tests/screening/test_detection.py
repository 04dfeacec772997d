"""One look at exact waves in a uniform medium, with faults that are known."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from support import field, ring

from asi_firedrake import (
    Corrections,
    HelmholtzProblem,
    InputError,
    PlaneWaves,
    PointSources,
    Receivers,
    Survey,
    invert,
)
from asi_firedrake.helmholtz.screening import preflight, report
from asi_firedrake.helmholtz.screening.faults import Faults
from asi_firedrake.helmholtz.screening.layout import Layout

SURVEY = Survey.full([3, 5], PointSources(ring(8, 0.35)), Receivers(ring(120, 0.49)))
ROWS, SEEDS = np.arange(len(SURVEY)), st.integers(0, 10**6)
few = settings(max_examples=8)


def waves(speed=1.0, loss=0.0):
    wavenumber = 2 * np.pi * SURVEY.frequency / speed * np.sqrt(1 + 1j * loss)
    return 0.25j * scipy.special.hankel1(0, wavenumber * SURVEY.offsets())


def noisy(seed=0, noise=0.1, **medium):
    return SURVEY.with_data(waves(**medium), noise=noise, seed=seed).data


@pytest.fixture(scope="module")
def start():
    return field(fd.UnitSquareMesh(12, 12), 1.0)


@pytest.fixture(scope="module")
def look(start):
    """The faults that are found beside the exact waves, and the misfit that allows for them."""
    problem = HelmholtzProblem(SURVEY, start)

    def review(data, settled=False, known=None, **switches):
        survey, known = SURVEY.with_data(data), known or Faults.none_in(SURVEY)
        review = problem.stages(corrections=Corrections(**switches))[0].reviewer.survey_review
        review.experiment.survey = survey
        faults = review.revised(known, Layout(survey, ROWS), waves(), settled)
        review.experiment.survey, misfit = SURVEY, review.misfit(faults, ROWS)
        return faults, misfit

    return review


@few
@given(SEEDS, st.sampled_from([0, 0.01, 0.2, 1.0]), st.booleans())
def test_sound_data_are_left_alone(look, seed, noise, settled):
    assert look(noisy(seed, noise), settled)[0].same_as(Faults.none_in(SURVEY))


def test_the_error_of_an_unsettled_medium_is_no_fault(look):
    assert look(noisy(speed=1.06))[0].same_as(Faults.none_in(SURVEY))


@few
@given(SEEDS, st.floats(5, 1e4))
def test_spikes_of_any_size_are_set_aside(look, seed, size):
    random, data = np.random.default_rng(seed), noisy(seed)
    hit = random.random(len(data)) < 0.05
    hit[200:210] = True
    data[hit] += size * np.abs(data).max() * np.exp(7j * random.random(hit.sum()))
    faults, misfit = look(data)
    assert (faults.value_weights[hit] == 0).all()
    assert (faults.value_weights[~hit] > 0.5).all()
    assert misfit.level_of(misfit.value(waves())) == pytest.approx(0.1, rel=0.03)


@few
@given(SEEDS)
def test_all_faults_at_once_are_told_apart(look, seed):
    random = np.random.default_rng(seed)
    gains = np.exp(0.2 * random.normal(size=240).view(complex))
    dead, turned = random.permutation(120)[:18].reshape(2, 9)
    gains[dead], gains[turned] = 0, -gains[turned]
    factors = 300 * np.exp(0.7j * SURVEY.frequency) * np.where(SURVEY.source == seed % 8, -1, 1)
    data = noisy(seed) * gains[SURVEY.receiver] * factors
    data[random.permutation(len(data))[:40]] += 20 * np.abs(data).max()
    faults, misfit = look(data)
    assert set(np.flatnonzero(faults.receiver_weights == 0)) == set(dead)
    assert np.flatnonzero(faults.free_sources) == [seed % 8]
    found = {one.kind: one.details for one in report.findings(SURVEY, faults, 0.0)}
    assert set(found["reversed_receivers"]["receiver"]) == set(turned)
    assert found["calibration"]["amplitude"] == pytest.approx([300, 300], rel=0.1)
    assert misfit.level_of(misfit.value(waves())) == pytest.approx(0.1, rel=0.1)

    step = 1e-6 * waves() * random.normal(size=2 * len(data)).view(complex)
    difference = misfit.value(waves() + step) - misfit.value(waves() - step)
    assert difference == pytest.approx(2 * np.vdot(misfit.derivative(waves()), step).real, rel=1e-3)

    restored = Faults.none_in(SURVEY)
    restored.restore(faults.stored())
    assert restored.same_as(faults)


def test_a_whole_stretch_of_reversed_receivers(look):
    faults, _ = look(noisy() * np.where(SURVEY.receiver < 30, -1, 1))
    assert (faults.free_receivers == (np.arange(120) < 30)).all()


def test_a_shot_near_the_limit_keeps_its_weight(look):
    def reviewed(known, noise):
        data = np.where(SURVEY.source == 2, noisy(noise=noise), noisy())
        return look(data, True, known)[0]

    sound = Faults.none_in(SURVEY)
    assert (reviewed(sound, 0.25).shot_weights == 1).all()
    marked = reviewed(sound, 0.4)
    assert (reviewed(marked, 0.25).shot_weights[:, 2] < 0.3).all()
    assert (reviewed(marked, 0.42).shot_weights == marked.shot_weights).all()
    assert (reviewed(marked, 0.1).shot_weights == 1).all()


def test_noisy_and_silent_shots_and_receivers_lose_their_weight(look):
    rough, data = noisy(1, noise=3.0), noisy()
    drowned = (SURVEY.frequency == 3) | (SURVEY.source == 2)
    data[drowned], data[SURVEY.source == 5] = rough[drowned], 0
    faults, _ = look(data)
    assert (faults.shot_weights[:, 5] == 0).all()
    assert np.flatnonzero(faults.shot_weights > 0.03).tolist() == [8, 9, 11, 12, 14, 15]
    assert faults.shot_weights[0, 0] == pytest.approx(0.011, rel=0.5)
    faults, _ = look(np.where(SURVEY.receiver == 7, rough, noisy()))
    assert np.flatnonzero(faults.receiver_weights < 0.02).tolist() == [7]


def test_small_faults_show_once_the_medium_has_settled(look):
    for data, name, expected in (
        (noisy() * np.exp(0.1j), "free_calibration", True),
        (noisy() * np.where(SURVEY.source == 3, 1.1, 1), "free_sources", np.arange(8) == 3),
    ):
        assert not np.any(getattr(look(data)[0], name))
        assert np.array_equal(getattr(look(data, settled=True)[0], name), expected)
    assert look(noisy(loss=0.02), settled=True)[0].loss == pytest.approx(0.02, rel=0.25)


@few
@given(SEEDS, st.sampled_from([0.01, 0.2, 0.5]))
def test_factors_that_a_wrong_start_freed_are_tied_again_at_any_noise(look, seed, noise):
    sound = Faults.none_in(SURVEY)
    suspected = replace(sound, free_sources=np.arange(8) < 4, free_calibration=True)
    assert look(noisy(seed, noise), True, suspected)[0].same_as(sound)
    faults, _ = look(noisy(seed, noise) * np.where(SURVEY.source == 3, 0.6, 1), True, suspected)
    assert np.flatnonzero(faults.free_sources).tolist() == [3]
    assert look(1.2 * noisy(seed, noise), True, suspected)[0].free_calibration


@pytest.mark.parametrize(
    ("switch", "data"),
    [
        ("spikes", noisy() + 30 * (ROWS == 50)),
        ("noise_levels", np.where(SURVEY.source == 1, noisy(noise=0.6), noisy())),
        ("receivers", noisy() * np.where(SURVEY.receiver == 4, 1.5, 1)),
        ("sources", noisy() * np.where(SURVEY.source == 1, 1.1, 1)),
        ("calibration", 1.02 * noisy(noise=0.01)),
        ("quality", noisy(loss=0.02)),
    ],
)
def test_each_correction_can_be_switched_off(look, switch, data):
    alone = vars(replace(Corrections.none(), **{switch: True}))
    assert not look(data, True, **alone)[0].same_as(Faults.none_in(SURVEY))
    assert look(data, True, **vars(Corrections.none()))[0].same_as(Faults.none_in(SURVEY))


@pytest.mark.parametrize(
    ("data", "speed", "message"),
    [
        (noisy().conj(), 1.0, r"conjugated.*convention = \"exp\(\+iwt\)\".*check = false"),
        (noisy(), 1000.0, r"travel at about 0.9.*metres and kilometres.*start = \{ speed"),
        (noisy(), 1 / 3.281, "metres and feet"),
        (noisy(), 2 * np.pi, "angular frequency"),
        (noisy(speed=1000.0), 1.0, "far faster"),
    ],
    ids=["conjugated", "kilometres", "feet", "radians", "slow"],
)
def test_wrong_conventions_and_units_are_named_whatever_the_calibration(data, speed, message):
    data = data * np.exp(2j * SURVEY.source) + 100 * (ROWS % 50 == 0)
    with pytest.raises(InputError, match=message):
        preflight.check_travel(SURVEY.with_data(data), speed, speed)


@few
@given(SEEDS, st.floats(0.6, 1.7), st.floats(0, 4, allow_subnormal=False), st.integers(1, 30))
def test_a_rough_start_few_receivers_or_much_noise_pass_the_check(seed, speed, noise, stride):
    survey = SURVEY.with_data(noisy(seed, noise)).select(SURVEY.receiver % stride == 0)
    coherence = preflight.check_travel(survey, speed, speed)
    preflight.check_noise(survey, noise, coherence)
    assert coherence > 0.5 or noise > 0.5 or stride > 10


@pytest.mark.parametrize("percent", [1, 2, 10, 40])
def test_a_noise_level_in_percent_is_refused(start, percent):
    problem = HelmholtzProblem(SURVEY.with_data(noisy(noise=percent / 100)), start)
    with pytest.raises(InputError, match=f"set noise = {percent / 100}"):
        invert(problem.stages(noise=percent), start)


def test_conjugated_plane_waves_are_refused(start):
    survey = Survey.full([2], PlaneWaves([[1, 0], [0, 1]], 1.0), Receivers(ring(40)))
    exact = np.exp(4j * np.pi * survey.receivers.points[survey.receiver, survey.source])
    assert "Time: about" in HelmholtzProblem(survey.with_data(exact), start).dry_run()
    with pytest.raises(InputError, match="conjugated"):
        HelmholtzProblem(survey.with_data(exact.conj()), start).dry_run()


def test_a_unit_that_would_exhaust_the_memory_is_named(start):
    slow = start.copy(deepcopy=True).assign(1e-7)
    with pytest.raises(InputError, match=r"travel at about 0\.9"):
        HelmholtzProblem(SURVEY.with_data(noisy()), slow).stages()
