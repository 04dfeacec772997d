"""The paper's method: on waves with its defaults, and each of its settings on a noisy picture."""

import csv
import shutil
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from cases import five_inclusions, survey_from_table
from support import denoising, field, relative_error

from asi_firedrake import HelmholtzProblem, InputError, Published, Stage, invert, load_result
from asi_firedrake.cli import main
from asi_firedrake.core.grid import RelativeError
from asi_firedrake.spectral.adapt import filtered, most_sensitive

STORED = Path(__file__).parents[1] / "stored" / "published_restart1"


def inclusions(tables, highest, cells):
    survey = survey_from_table(tables / "noisy.csv")
    start = field(fd.UnitSquareMesh(cells, cells), 2.0)
    return HelmholtzProblem(survey.select(survey.frequency <= highest), start), start


def test_the_defaults_find_the_inclusions_in_a_space_that_grows_and_shrinks(five_inclusion_tables):
    problem, start = inclusions(five_inclusion_tables, 8, 48)
    stages = problem.published_stages()
    assert [one.identity["frequencies"] for one in stages] == [[4], [6], [8]]
    assert {one.identity["normalise"] for one in stages} == {"none"}
    result = invert(stages, start, strategy=Published(), error=RelativeError(five_inclusions))
    dimensions = [one.dimension for one in result.history]
    assert dimensions[-1] < dimensions[0] == 100 < max(dimensions)
    assert result.history[-1].error < 0.069
    assert result.fitted and not result.findings


def test_the_literal_loop_warns_when_it_runs_away(five_inclusion_tables):
    problem, start = inclusions(five_inclusion_tables, 4, 16)
    strategy = Published(literal=True, iterations_per_stage=3, inner_steps=80)
    with pytest.warns(Warning, match="running away") as warned:
        result = invert(problem.published_stages(), start, strategy=strategy)
    assert warned[0].category is RuntimeWarning
    assert "runaway" in [one.kind for one in result.findings]
    error = RelativeError(five_inclusions)
    assert error(result.medium) > 1.1 * error(start)


@pytest.mark.parametrize("literal", [False, True])
def test_a_misfit_far_below_the_given_noise_is_a_runaway(literal):
    Jhat, start, truth, _ = denoising(fd.UnitSquareMesh(8, 8))
    strategy = Published(literal=literal, modes=49, eps_psi=1e-4, iterations_per_stage=2)
    with pytest.warns(Warning, match="running away"):
        result = invert(Stage(Jhat, noise_misfit=Jhat(truth)), start, strategy=strategy)
    assert "runaway" in [one.kind for one in result.findings]


@pytest.fixture(scope="module")
def run():
    Jhat, start, truth, noisy = denoising(fd.RectangleMesh(18, 16, 1.1, 1), noise=0.1)

    def with_settings(**settings):
        result = invert(Jhat, start, strategy=Published(**{"modes": 20} | settings))
        assert relative_error(result.medium, truth) < 0.7 * relative_error(start, truth)
        return result

    with_settings.noise, with_settings.truth = relative_error(noisy, truth), truth
    return with_settings


def dimensions(result):
    return np.array([one.dimension for one in result.history])


def test_the_defaults_do_better_than_the_noise(run):
    result = run()
    assert relative_error(result.medium, run.truth) < 0.6 * run.noise
    assert "filter takes back" in result.reason


@pytest.mark.parametrize("literal", [False, True])
def test_the_settings_that_bound_the_dimension(run, literal):
    few = {"literal": literal, "iterations_per_stage": 4, "eps_tol": 1e-9}
    assert dimensions(run(modes=12, **few))[0] == 12
    assert dimensions(run(modes=40, max_modes=15, **few)).max() == 15
    assert dimensions(run(max_modes=22, **few))[1:].max() == 22
    assert dimensions(run(new_modes=3, **few))[1] <= 23
    assert (np.diff(dimensions(run(eps_psi=0.3, rho_0=1, **few))) >= 0).all()
    assert dimensions(run(eps_psi=0.3, rho_0=0, **few))[1] < 20
    doubled, kept = (dimensions(run(eps_psi=0.02, rho_1=rho, **few))[-1] for rho in (1, 100))
    assert doubled < kept


def test_the_new_modes_grow_with_the_space_only_from_a_start_that_is_not_uniform():
    mesh = fd.RectangleMesh(18, 16, 1.1, 1)
    Jhat, uniform, *_ = denoising(mesh, noise=0.1)
    bump = field(mesh, lambda x, y: 2 + x * (1.1 - x) * y * (1 - y))
    # So fine a truncation keeps every mode that it is offered.
    strategy = Published(modes=5, eps_psi=1e-6, iterations_per_stage=4, eps_tol=1e-9)
    fixed, grown = (dimensions(invert(Jhat, one, strategy=strategy)) for one in (uniform, bump))
    assert fixed.max() <= 2 * 5 + 1 < grown.max() <= 4 * 5 + 1


def test_the_settings_that_end_a_solve_and_a_stage(run):
    assert len(run(iterations_per_stage=2).history) == 2
    assert run(eps_tol=0.05).history[-1].step < 0.05 < run(eps_tol=1e3).history[-1].step
    short, loose, full = (
        run(iterations_per_stage=2, **settings).history[-1].evaluations
        for settings in ({"inner_steps": 2}, {"gradient_tolerance": 0.1}, {})
    )
    assert max(short, loose) < full
    Jhat, start, *_ = denoising(fd.UnitSquareMesh(8, 8))
    strategy = Published(modes=5, eps_nu=1e3, eps_tol=1e-30, iterations_per_stage=2)
    assert [one.stage for one in invert([Jhat] * 2, start, strategy=strategy).history] == [1, 2, 2]


@pytest.mark.parametrize(
    "setting",
    [
        {"eps": 3.0},
        {"subtract_background": True},
        {"start_from_filtered": False},
        {"sensitive": False},
        {"eigen_sweeps": 3},
        {"weight": "max"},
        {"q": 1},
    ],
    ids=lambda setting: next(iter(setting)),
)
def test_the_other_settings_change_the_course(setting):
    mesh = fd.RectangleMesh(18, 16, 1.1, 1)
    Jhat, _, truth, _ = denoising(mesh, noise=0.1)
    start = field(mesh, lambda x, y: 2 + x * (1.1 - x) * y * (1 - y))
    usual = {"modes": 20, "iterations_per_stage": 5, "inner_steps": 2, "rho_0": 0, "eps_tol": 1e-9}
    # A coarse truncation leaves modes for the selection to bring back.
    usual["eps_psi"] = 0.2
    plain, changed = (
        invert(Jhat, start, strategy=Published(**usual | more)).medium for more in ({}, setting)
    )
    assert 1e-6 < relative_error(changed, plain) < relative_error(start, truth) / 2
    with pytest.raises(InputError, match="only one"):
        Published(literal=True, sensitive=True)


def test_the_weighted_filter_and_the_angle_condition():
    random = np.random.default_rng(0)
    energy, weights = (root @ root.T for root in random.normal(size=(2, 6, 9)))
    target = random.normal(size=6)
    found, strength = filtered(energy, target, 0.2, weights)
    gap = found - target
    assert gap @ weights @ gap == pytest.approx(0.04 * target @ weights @ target)
    assert (weights + strength * energy) @ found == pytest.approx(weights @ target)
    assert most_sensitive(np.array([1.0, 9.0, 0.5, 4.0]), 2.0).tolist() == [1, 3]


def test_a_released_run_resumes_as_the_literal_loop_that_it_was(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "run")
    with open(STORED / "history.csv") as file:
        unbroken = [float(row["misfit"]) for row in csv.DictReader(file)]
    assert main(["invert", str(folder / "case.toml"), "--out", str(folder), "--resume"]) == 0
    assert [one.misfit for one in load_result(folder).history] == pytest.approx(unbroken, rel=1e-4)
