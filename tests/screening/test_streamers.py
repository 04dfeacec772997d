"""Faults that follow a towed channel, and what the findings and the figures say."""

import numpy as np
import pytest
from support import ring

from asi_firedrake import PointSources, Receivers, Survey
from asi_firedrake.helmholtz.fit import Fit
from asi_firedrake.helmholtz.misfit import Misfit
from asi_firedrake.helmholtz.screening import factors, report, whiteness
from asi_firedrake.helmholtz.screening.faults import Faults
from asi_firedrake.helmholtz.screening.layout import Layout
from asi_firedrake.helmholtz.screening.robust import RobustFit
from asi_firedrake.results.fit_plot import Chart

SHOT, CHANNEL = (one.ravel() for one in np.indices((12, 60)))
SOURCES = np.c_[4 + 0.313 * np.arange(12), np.full(12, -0.01)]
PLACES = SOURCES[SHOT] - np.outer(0.5 + 0.05 * CHANNEL, [1, 0])
STREAMER = Survey(
    PointSources(SOURCES),
    Receivers(PLACES),
    np.full(720, 3.0),
    SHOT,
    np.arange(720),
    channel=101 + CHANNEL,
)


def waves(survey, speed=2.0):
    return np.exp(6j * np.pi * survey.offsets() / speed) / np.sqrt(survey.offsets())


def findings(data):
    survey = STREAMER.with_data(data, noise=0.05)
    faults = Faults.none_in(survey)
    fit = RobustFit(Layout(survey, np.arange(len(survey))), waves(survey))
    faults.receiver_weights[factors.free_receivers(fit, faults, False)] = 0
    return {one.kind: one.details["channel"] for one in report.findings(survey, faults, 0.0)}


def test_a_fault_follows_its_channel_though_no_position_is_visited_twice():
    gains = np.select([CHANNEL == 7, (CHANNEL >= 30) & (CHANNEL < 38)], [-1, 0.01], 1)
    expected = {"reversed_receivers": [108], "dead_receivers": list(range(131, 139))}
    assert findings(gains * waves(STREAMER)) == expected


def test_a_skipped_cycle_is_not_blamed_on_the_far_channels():
    assert findings(waves(STREAMER, 1.75)) == {}


def test_a_finding_of_attenuation_names_the_spreading():
    faults = Faults.none_in(STREAMER)
    faults.loss = 0.03
    for spreading, is_named in (("line", True), ("point", False)):
        (found,) = report.findings(STREAMER, faults, 0.0, spreading)
        assert ('spreading = "point"' in found.message) == is_named


@pytest.mark.parametrize(("size", "words"), [(3, "that hold most of it"), (0.5, "hold {:.2g}%")])
def test_receivers_are_said_to_hold_the_share_that_they_do(size, words):
    exact = waves(STREAMER)
    survey = STREAMER.with_data(exact * (1 + size * (CHANNEL == 50)), noise=0.1)
    misfit = Misfit(survey, "none", "known")
    squares = np.abs(survey.data - exact) ** 2
    share = 100 * squares[CHANNEL == 50].sum() / squares.sum()
    message = whiteness.diagnosis(survey, misfit, exact).message
    assert words.format(share) in message
    assert f"channel 151 with {share:.2g}%" in message


def test_each_shot_of_a_ring_is_charted_alike_and_beside_its_neighbours():
    points = np.random.default_rng(0).permutation(ring(15))
    survey = Survey.full([3], PointSources(points), Receivers(points)).muted(0.01)
    survey = survey.with_data(waves(survey))
    chart = Chart(Fit(survey, survey.data, survey.weights > 0, *[None] * 5), None)
    steps = np.linalg.norm(np.diff(points[np.argsort(chart.rank)], axis=0), axis=1)
    assert steps == pytest.approx(survey.offsets().min())
    rows = np.sort(chart.across.reshape(15, 14))
    assert rows == pytest.approx(np.tile(24 * np.arange(1, 15), (15, 1)))
