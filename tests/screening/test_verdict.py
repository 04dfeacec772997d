"""A run is fitted only if its residual is noise, and the noise is known from twins."""

import functools
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional
from support import denoising, field, one_inclusion, ring

from asi_firedrake import (
    Corrections,
    HelmholtzProblem,
    InputError,
    Parameter,
    PointSources,
    Receivers,
    Spectral,
    Stage,
    Survey,
    invert,
)
from asi_firedrake.helmholtz.misfit import Misfit
from asi_firedrake.helmholtz.screening import whiteness
from asi_firedrake.helmholtz.twins import counted_once
from asi_firedrake.inversion.history import Finding
from asi_firedrake.inversion.verdict import ranked

pytestmark = pytest.mark.filterwarnings("ignore::asi_firedrake.inversion.history.FindingWarning")
AS_STATED = Corrections(positions=False)


def plane(sources, receivers, noise=0.1):
    """A survey with noisy waves of a formula, and the clean ones."""
    survey = Survey.full([4, 6, 8], PointSources(sources), Receivers(receivers)).muted(0.01)
    clean = np.exp(4.4j * survey.frequency * survey.offsets()) / np.sqrt(survey.offsets())
    return survey.with_data(clean, noise=noise, seed=3), clean


def misfit_of(survey):
    return Misfit(survey, "source", "known")


def level(survey, predicted):
    noise = (misfit := misfit_of(survey)).of_incoherent_part(predicted)
    return noise and misfit.level_of(noise)


def test_reciprocal_and_repeated_measurements_give_the_noise_where_neighbours_cannot():
    survey, clean = plane(ring(11), ring(11))
    assert level(survey, 1.3 * clean) == pytest.approx(0.1, rel=0.15)
    half = survey.source < survey.receiver
    assert level(survey.select(half), clean[half]) is None
    rows = np.tile(np.flatnonzero(half), 2)
    again = survey.select(rows).with_data(clean[rows], noise=0.1)
    assert level(again, 1.3 * clean[rows]) == pytest.approx(0.1, rel=0.15)


def test_repeated_rows_count_once():
    survey, clean = plane(ring(8, 0.3), ring(200))
    rows = np.r_[np.arange(len(survey)), np.arange(0, len(survey), 2)]
    twice = counted_once(survey.select(rows))
    assert level(twice, clean[rows]) == pytest.approx(level(survey, clean))
    assert misfit_of(twice).value(clean[rows]) == pytest.approx(misfit_of(survey).value(clean))


@pytest.mark.parametrize("where", ["source", "offset", "frequency"])
def test_structure_in_one_part_is_found_though_the_size_passes(where):
    survey, clean = plane(ring(8, 0.3), ring(200))
    part = {
        "source": survey.source == 2,
        "offset": survey.offsets() < np.quantile(survey.offsets(), 0.12),
        "frequency": survey.frequency == 6,
    }[where]
    misfit, wrong = misfit_of(survey), clean * (1 + 0.1 * part)
    noise = misfit.of_incoherent_part(wrong)
    assert misfit.value(wrong) < 1.5 * noise
    assert whiteness.has_structure(survey, misfit, wrong, noise)
    assert not whiteness.has_structure(survey, misfit, clean, noise)
    assert not whiteness.has_structure(survey, misfit, wrong, misfit.of_noise(0.2))


def test_a_channel_is_blamed_only_if_it_stands_out_from_its_neighbours():
    survey, clean = plane(ring(8, 0.3), ring(200))
    side = np.exp(-20 * (survey.receivers.points[survey.receiver, 0] - 0.95) ** 2)
    smooth, one = (
        whiteness.diagnosis(survey, misfit_of(survey), clean * (1 + error)).message
        for error in (side, 3.0 * (survey.receiver == 7))
    )
    assert "no receiver stands out" in smooth
    assert "(1) check those receivers" in one


@functools.cache
def sound():
    survey = Survey.full([3, 5], PointSources(ring(8, 0.38), 0.03), Receivers(ring(80, 0.48)))
    truth = field(fd.UnitSquareMesh(31, 31), one_inclusion)
    return survey.with_data(HelmholtzProblem(survey, truth).predict(truth), noise=0.1)


def test_a_source_left_in_the_wrong_place_is_not_fitted():
    start, points = field(fd.UnitSquareMesh(24, 24), 2.0), ring(8, 0.38)
    points[1] -= 0.04
    quick = Spectral(iterations_per_stage=4, tolerance=0.02, rescue=False)
    right, wrong = (
        invert(HelmholtzProblem(survey, start).stages(corrections=AS_STATED), start, strategy=quick)
        for survey in (sound(), replace(sound(), sources=PointSources(points, 0.03)))
    )
    assert right.fitted and not right.findings
    assert right.residual == pytest.approx(0.1, rel=0.1)
    assert wrong.fitted is False
    assert "NOT fitted" in wrong.reason


def test_a_spot_that_hides_a_wrong_position_from_the_residual_is_a_trouble():
    """These data are so few and noisy that the medium can fit any one element's error."""
    start, points = field(fd.UnitSquareMesh(24, 24), 2.0), ring(8, 0.42)
    truth = field(fd.UnitSquareMesh(31, 31), one_inclusion)

    def on(points):
        return Survey.full([4, 6], PointSources(points, 0.02), Receivers(points)).muted(0.1)

    data = HelmholtzProblem(on(points), truth).predict(truth)
    moved = points.copy()
    moved[3] += 0.1 * (0.5 - points[3])
    problem = HelmholtzProblem(on(moved).with_data(data, noise=0.15), start)
    result = invert(problem.stages(), start, strategy=Spectral(rescue=False, tolerance=0.01))
    assert result.misfit < result.noise_misfit
    assert result.fitted is False
    assert [one.details["source"] for one in result.findings if one.kind == "imprint"] == [3]


def test_a_poor_start_does_not_overrule_a_given_noise():
    Jhat, start, truth, _ = denoising(fd.UnitSquareMesh(16, 16), 30.0)
    stage = Stage(Jhat, noise_misfit=Jhat(truth) / 6)
    result = invert(stage, Parameter(start, known_boundary=None))
    assert result.misfit < 1e-2 * Jhat(start)
    assert result.fitted is False


def test_a_level_that_drifts_unseen_is_a_trouble(tape):
    mesh = fd.UnitSquareMesh(12, 12)
    u, target = field(mesh, 0.0), field(mesh, lambda x, y: fd.exp(-9 * x))
    # The misfit barely sees the level, and falls a little as that rises.
    J = fd.assemble((fd.grad(u - target) ** 2 + 100 + 0.1 * (u - 3) ** 2) * fd.dx)
    Jhat = ReducedFunctional(J, Control(u))
    free, held = (
        invert(Jhat, Parameter(u, known_boundary=side), strategy=Spectral(penalty=1e-3))
        for side in (None, 2)
    )
    assert (free.fitted, free.findings[0].kind) == (False, "level")
    assert "level" not in [one.kind for one in held.findings]


def test_a_control_that_matters_only_where_it_is_held_is_refused(tape):
    u = field(fd.UnitSquareMesh(4, 4), 1.0)
    Jhat = ReducedFunctional(fd.assemble((u - 2) ** 2 * fd.ds), Control(u))
    with pytest.raises(InputError, match="only where that is held"):
        invert(Jhat, u)


def test_the_error_of_the_wave_mesh_is_allowed_for_while_it_is_small_and_else_named():
    survey, clean = plane(ring(8, 0.3), ring(200))
    misfit, wrong = misfit_of(survey), clean * (1 + 0.09 * (survey.frequency == 6))
    noise = misfit.of_incoherent_part(wrong)
    found = [whiteness.has_structure(survey, misfit, wrong, noise, e) for e in (0.01, 0.049, 0.2)]
    assert found == [True, False, True]
    assert "(1) the wave mesh" in whiteness.diagnosis(survey, misfit, wrong, 0.2).message


@pytest.mark.parametrize("kind", ["calibration", "quality", "sources", "positions"])
def test_a_correction_is_doubted_only_beside_a_trouble(kind):
    correction, trouble = Finding(kind, "corrected", {}), Finding("stuck", "stuck", {})
    assert ranked([correction]) == [correction]
    first, second = ranked([correction, trouble])
    assert first == trouble
    assert second.message.startswith("corrected (perhaps no fault")
