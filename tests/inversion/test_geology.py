"""Thick salt, layers and smooth media: the rescue of a stage, and the choice of the penalty."""

import functools
import shutil
from dataclasses import replace

import cases
import firedrake as fd
import geology
import numpy as np
import pytest
from appraisal import hill_and_hollow
from support import field

from asi_firedrake import Corrections, Guided, appraise, invert
from asi_firedrake.spectral.layering import Layering
from asi_firedrake.spectral.operator import WeightedOperator
from asi_firedrake.spectral.smoothing import Smoother

pytestmark = pytest.mark.filterwarnings("ignore::asi_firedrake.inversion.history.FindingWarning")


@pytest.fixture(autouse=True)
def data_are_kept_outside_the_checkout(monkeypatch, tmp_path):
    monkeypatch.setattr(cases, "OUTPUT", tmp_path)


@functools.cache
def thick_salt():
    return cases.model_case(geology.random_salt(1), across=70, frequencies=[0.5])


def rescues(result):
    return [finding for finding in result.findings if finding.kind == "rescue"]


def test_thick_salt_is_found_from_another_start_and_the_rescue_resumes(tmp_path):
    case, restart, quick = thick_salt(), tmp_path / "state.npz", Guided(iterations_per_stage=8)

    def run(strategy=quick, **options):
        result = invert(case.problem().stages(), case.parameter(), strategy=strategy, **options)
        return result, case.scorer()(result.medium) / case.scorer()(case.start)

    def keep(record, medium):
        shutil.copy(restart, tmp_path / f"{record.iteration}.npz")

    result, share = run(restart=restart, callback=keep)
    assert share < 0.45
    (finding,) = rescues(result)
    assert finding.details["after"] < 0.9 * finding.details["before"]
    # At the end of the first attempt, and within the second.
    for iteration in (8, 10):
        resumed = run(restart=tmp_path / f"{iteration}.npz", resume=True)
        assert resumed[1] == pytest.approx(share, rel=1e-3)
        assert len(rescues(resumed[0])) == 1

    assert run(replace(quick, rescue=False))[1] > 0.7


def test_where_no_start_helps_the_first_end_is_kept_and_later_stages_do_not_try():
    case = cases.square_case(lambda x: 2.0 + (np.linalg.norm(x - 0.5, axis=1) < 0.2), 0.2)
    case = replace(case, start=cases.on_box(2.0, cases.UNIT_SQUARE, [12, 12]))
    histories = []
    for is_stuck in (False, True):
        stages = case.problem().stages(corrections=Corrections.none())
        stages[0].reviewer.is_stuck = lambda *_, answer=is_stuck: answer
        result = invert(stages, case.parameter(), strategy=Guided(tolerance=0.01))
        histories.append([[r.misfit for r in result.history if r.stage == k] for k in (1, 2)])
        assert rescues(result) == []
        assert ("stuck" in [finding.kind for finding in result.findings]) == is_stuck
    plain, tried = histories
    assert len(tried[0]) > 2 * len(plain[0])
    assert len(tried[1]) < 1.5 * len(plain[1])
    assert [tried[0][-1], tried[1][-1]] == pytest.approx([plain[0][-1], plain[1][-1]], rel=0.02)


def test_beneath_strata_the_lowest_frequency_tries_other_starts_at_half_the_excess():
    case = cases.square_case(lambda x: 2.0 + (np.linalg.norm(x - 0.5, axis=1) < 0.2), 0.2)
    margins = []
    for start in (2.0, lambda x: 2 + 0.1 * x[:, 1]):
        case = replace(case, start=cases.on_box(start, cases.UNIT_SQUARE, [12, 12]))
        stages, asked = case.problem().stages(corrections=Corrections.none()), []
        stages[0].reviewer.is_stuck = lambda _, __, margin=1, asked=asked: bool(
            asked.append(margin)
        )
        invert(stages, case.parameter(), strategy=Guided(iterations_per_stage=1))
        margins.append((asked[0], asked[-1]))
    assert margins == [(1, 1), (0.5, 1)]


def test_a_smooth_medium_gets_the_smooth_prior_and_pieces_do_not():
    for medium, prior in ((cases.smooth_medium(7), "smooth"), (cases.random_medium(7), "blocky")):
        case, media = cases.square_case(medium, 0.05), []
        stages = case.problem().stages()
        result = invert(stages, case.parameter(), callback=lambda _, m, kept=media: kept.append(m))
        assert result.prior == prior
        assert result.prior_reason.startswith(f"The prior is {prior}, by cross-validation")
        assert ("smooth" in result.reason) == (prior == "smooth")
        if prior == "smooth":
            # TV ends at the first step below the tolerance.
            settled = next(h for h in result.history if h.stage == 2 and h.step < 0.004)
            assert case.scorer()(result.medium) < 0.6 * case.scorer()(media[settled.iteration - 1])


def test_a_terrace_on_a_smooth_hill_is_no_piece():
    case = cases.square_case(hill_and_hollow, 0.1, 7)
    stages = case.problem().stages()
    assert appraise(stages, invert(stages, case.parameter())).pieces == []


@pytest.mark.parametrize("normal", [(1, 0), (0.6, 0.8), (0, 0.6, -0.8)])
def test_the_metric_is_weak_across_layers_and_strong_along_them(normal):
    mesh = fd.UnitSquareMesh(24, 24) if len(normal) == 2 else fd.UnitCubeMesh(8, 8, 8)
    w = field(mesh, lambda *x: fd.sin(5 * sum(n * one for n, one in zip(normal, x, strict=True))))
    space, values = w.function_space(), w.dat.data_ro
    smoother = Smoother(WeightedOperator(space, np.zeros(len(values), bool)))
    layering = Layering(space)
    layering.follow(values, smoother.slope(values).mean(), smoother, 0.1)
    pairs = np.ndindex(*layering.metric.ufl_shape)
    mean = [fd.assemble(layering.metric[pair] * fd.dx(degree=1)) for pair in pairs]
    weights, directions = np.linalg.eigh(np.reshape(mean, layering.metric.ufl_shape))
    assert abs(directions[:, 0] @ normal) > 0.999
    assert 12 * weights[0] < weights[1] < 22 * weights[0]
