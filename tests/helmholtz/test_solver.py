"""The wave solver at resonances, under the user's options, and on meshes that move or wrap."""

import firedrake as fd
import numpy as np
import pytest
from support import bump, field, relative, ring

from asi_firedrake import Helmholtz, HelmholtzProblem, InputError, PointSources, Receivers, Survey
from asi_firedrake.core.fields import node_coordinates
from asi_firedrake.core.gather import node_order

# With its edges held, half of the unit square in 8 x 8 cubic cells resonates here.
RESONANCE = 8.885920299905 / (2 * np.pi)


def survey_at(frequency):
    survey = Survey.full([frequency], PointSources(ring(2, 0.2)), Receivers(ring(9, 0.35)))
    return survey.with_data(np.ones(len(survey), dtype=complex))


def predicted(medium, frequency=1.0, **options):
    return HelmholtzProblem(survey_at(frequency), medium, **options).predict(medium)


def test_the_resonance_of_a_patch_does_not_show_in_the_waves():
    mesh = fd.UnitSquareMesh(8, 8)
    medium = field(mesh, 1.0)
    below, at, above = (
        predicted(medium, RESONANCE + step, wave_mesh=mesh, equation=Helmholtz(dirichlet=(1, 3, 4)))
        for step in (-1e-5, 0, 1e-5)
    )
    assert relative(at, (below + above) / 2) < 1e-7


def test_a_preconditioner_alone_is_iterated_and_an_unused_option_reported():
    mesh = fd.UnitSquareMesh(4, 4)
    medium, options = field(mesh, bump), {"pc_type": "bjacobi", "ksp_rtoll": 1e-8}
    with pytest.warns(UserWarning, match="did not use helmholtz_ksp_rtoll:"):
        iterated = predicted(medium, wave_mesh=mesh, solver_parameters=options)
    assert relative(iterated, predicted(medium, wave_mesh=mesh)) < 1e-8


def test_a_periodic_mesh_is_refused():
    periodic = fd.PeriodicUnitSquareMesh(4, 4, direction="x")
    for mesh, wave_mesh in ((periodic, None), (fd.UnitSquareMesh(4, 4), periodic)):
        with pytest.raises(InputError, match="periodic"):
            HelmholtzProblem(survey_at(1.0), field(mesh, 1.0), wave_mesh=wave_mesh)


@pytest.mark.parametrize("is_refined", [False, True])
def test_a_problem_follows_a_mesh_that_has_moved_and_its_old_tape_is_refused(is_refined):
    mesh, wider = fd.UnitSquareMesh(4, 4), fd.RectangleMesh(4, 4, 1.5, 1)
    medium, stretched = field(mesh, bump), field(wider, lambda x, y: bump(x / 1.5, y))
    problem = HelmholtzProblem(survey_at(4.0), medium, wave_mesh=mesh if is_refined else None)
    Jhat = problem.functional(medium)
    mesh.coordinates.dat.data[:, 0] *= 1.5
    afresh = predicted(stretched, 4.0, wave_mesh=wider if is_refined else None)
    assert relative(problem.predict(medium), afresh) < 1e-9
    with pytest.raises(InputError, match="has moved"):
        Jhat(medium)


def test_the_order_of_nodes_and_the_waves_follow_a_medium_on_a_mesh_of_its_own():
    problem = HelmholtzProblem(survey_at(1.0), field(fd.UnitSquareMesh(4, 4), 2.0))
    mesh = fd.UnitSquareMesh(4, 4)
    medium, positions = field(mesh, bump), mesh.coordinates.dat.data
    V = medium.function_space()
    before, order = problem.predict(medium), node_order(V)
    assert node_order(V) is order
    positions[:, 0] = 1 - positions[:, 0] ** 2
    assert node_order(V).points[:, 0] == pytest.approx(np.sort(node_coordinates(V)[:, 0]))
    after = problem.predict(medium)
    assert relative(after, before) > 1e-3
    problem.predict(field(fd.UnitSquareMesh(4, 4), 2.0))
    assert relative(after, problem.predict(medium)) < 1e-12
