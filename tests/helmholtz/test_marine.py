"""Density, the seabed, point sources in 2-D and damping, against exact waves.

Degree 2 and few forms, since each new one takes seconds to compile.
"""

import firedrake as fd
import numpy as np
import pytest
import scipy.special
from firedrake.adjoint import taylor_to_dict
from support import field, relative

from asi_firedrake import (
    Helmholtz,
    HelmholtzProblem,
    InputError,
    PlaneWaves,
    PointSources,
    Receivers,
    Survey,
)
from asi_firedrake.core.fields import as_function, node_coordinates
from asi_firedrake.core.meshes import box_mesh
from asi_firedrake.helmholtz.acquisition.exterior import green
from asi_firedrake.helmholtz.seabed import Seabed, Water
from asi_firedrake.helmholtz.spreading import cross_line_terms

BOX = np.array([[0.0, 2.0], [-1.0, 0.0]])
POINTS = {"spreading": "point", "damping": 6.0}


def medium_on(box, cells, speed):
    space = fd.FunctionSpace(box_mesh(box, cells, fd.COMM_WORLD), "CG", 1)
    return as_function(space, speed(*node_coordinates(space).T) ** 2)


def predict(survey, medium, equation, points=30, **media):
    problem = HelmholtzProblem(survey, medium, equation, degree=2, points_per_wavelength=points)
    return problem.predict(medium, **media)


def gardner(speed):
    return 0.31 * (1000 * speed) ** 0.25


@pytest.mark.parametrize("kind", ["gardner", "rule", "model", "unknown"])
@pytest.mark.parametrize("rock", [1.5, 2.2])
def test_the_reflection_from_a_step_that_cuts_a_cell(kind, rock):
    depth, omega, z = 0.43, 6 * np.pi, np.linspace(-0.95, -0.05, 19)
    medium = medium_on(BOX[1:], [10], lambda z: np.where(z > -depth, 1.5, rock))
    space, heights = medium.function_space(), fd.SpatialCoordinate(medium.function_space().mesh())
    model = as_function(space, np.where(node_coordinates(space)[:, 0] > -depth, 1, gardner(rock)))
    density = {
        "rule": lambda c: fd.conditional(heights[0] > -depth, 1, gardner(c)),
        "model": model,
    }.get(kind, kind)
    survey = Survey.full([3], PointSources([[0.0]]), Receivers(z[:, None]))
    given = {"density": model} if kind == "unknown" else {}
    predicted = predict(survey, medium, Helmholtz(density=density, seabed=depth), **given)

    k, impedance = omega / 1.5, gardner(rock) * rock
    reflection = (impedance - 1.5) / (impedance + 1.5)
    above = np.exp(-1j * k * z) + reflection * np.exp(1j * k * (z + 2 * depth))
    below = (1 + reflection) * np.exp(1j * k * depth - 1j * omega / rock * (z + depth))
    assert relative(predicted, 0.5j / k * np.where(z > -depth, above, below)) < 2e-3


def test_a_rule_with_the_position_and_a_function_holds_on_another_mesh_of_the_medium():
    start, other = (medium_on([[0, 1]], [cells], lambda x: 1 + 0 * x) for cells in (8, 4))
    mesh = start.function_space().mesh()
    slope, (x,) = field(mesh, lambda x: 2 * x), fd.SpatialCoordinate(mesh)
    survey = Survey.full([1], PointSources([[0.1]]), Receivers([[0.9]]))
    ruled, known = (
        HelmholtzProblem(survey, start, Helmholtz(density=density), degree=2).predict(other)
        for density in (lambda c: c + x + slope, field(mesh, lambda x: 1 + 3 * x))
    )
    assert ruled == pytest.approx(known, rel=1e-10)


def test_a_plane_wave_in_a_dense_background_is_scattered_by_a_slab():
    medium = medium_on([[0, 1]], [1600], lambda x: 1 + 0 * x)
    x = node_coordinates(medium.function_space())[:, 0]
    buoyancy = np.interp(np.abs(x - 0.5), [0.1999, 0.2001], [1 / 6, 1 / 2])
    survey = Survey.full([1], PlaneWaves([[1.0]], 1.0), Receivers([[0.9]]))
    equation = Helmholtz(density=as_function(medium.function_space(), 1 / buoyancy))
    k, r = 2 * np.pi, 0.5
    exact = (1 - r**2) / (1 - r**2 * np.exp(0.8j * k)) * np.exp(0.9j * k)
    assert predict(survey, medium, equation, 3200) == pytest.approx([exact], rel=3e-3)


@pytest.mark.parallel([1, 2])
def test_a_dipping_step_in_density_reflects_like_an_image_source():
    """With one speed on both sides, the coefficient is the same at every angle."""
    medium, source = (
        medium_on([[0, 2], [-2, 0]], [9, 9], lambda x, z: 1.5 + 0 * x),
        np.array([0.7, -0.8]),
    )
    receivers = np.c_[np.linspace(1, 1.3, 9), np.full(9, -0.85)]
    survey = Survey.full([3], PointSources([source]), Receivers(receivers))
    # Damping keeps the sides, where the step does not go on, out of it.
    equation = Helmholtz(**POINTS, density="gardner", seabed=[[0, 0.9], [2, 1.1]])
    normal, k = np.array([0.1, 1]) / np.hypot(0.1, 1), (6 * np.pi + 6j) / 1.5
    image = source - 2 * normal * (normal @ (source - [0, -0.9]))
    direct, reflected = (green(np.hypot(*(receivers - at).T), k, 3) for at in (source, image))
    reflection = (gardner(1.5) - 1) / (gardner(1.5) + 1)
    assert relative(predict(survey, medium, equation) - direct, reflection * reflected) < 0.05


@pytest.mark.parametrize("omega", [3.0, 30.0, 30 + 2j])
def test_a_few_cross_line_waves_sum_to_that_of_a_point(omega):
    terms = cross_line_terms(omega, (1.5, 4.5), (0.3, 12.0))
    distances = np.random.default_rng(0).uniform(0.3, 12, 50)
    for k in omega / np.array([1.5, 1.9, 3.7]) + 0j:
        waves = sum(w * scipy.special.hankel1(0, np.sqrt(k**2 - s) * distances) for s, w in terms)
        exact = np.exp(1j * k * distances) / (4 * np.pi * distances)
        assert 0.25j * waves == pytest.approx(exact, rel=0.015)
    assert len(terms) <= 5


def test_point_sources_agree_with_the_solver_in_three_dimensions():
    def speed(*x):
        return np.where(x[-1] > -0.45, 1.5, 2.2)

    places = np.c_[np.linspace(0.7, 1.0, 5), np.full(5, -0.3)]
    waves = []
    for box, cells in (
        ([[0, 1.3], [-0.8, 0]], [4, 8]),
        ([[0, 1.3], [-0.4, 0.4], [-0.8, 0]], [4, 2, 8]),
    ):
        source, receivers = (
            np.insert(one, [1] * (len(box) - 2), 0, axis=1) for one in ([[0.3, -0.3]], places)
        )
        survey = Survey.full([2], PointSources(source, width=0.05), Receivers(receivers))
        equation = Helmholtz(**POINTS, density="gardner", seabed=0.45)
        waves.append(predict(survey, medium_on(box, cells, speed), equation, 16))
    assert relative(*waves) < 0.03


@pytest.mark.parametrize("density", ["gardner", lambda c: 1 + fd.ln(c) ** 2, "unknown"])
def test_taylor_rates_with_density_and_point_sources(density):
    medium = medium_on(BOX, [6, 5], lambda x, z: np.where(z > -0.3, 1.5, 2 - z))
    space, random = medium.function_space(), np.random.default_rng(0)
    receivers = Receivers(np.c_[np.linspace(1, 1.8, 5), np.full(5, -0.1)])
    survey = Survey.full([1.0], PointSources([[0.3, -0.1], [0.5, -0.2]]), receivers)
    survey = survey.with_data(0.01 * random.normal(size=20).view(complex))
    problem = HelmholtzProblem(survey, medium, Helmholtz(**POINTS, density=density), degree=2)
    media = [medium, field(space.mesh(), 1.7)][: 1 + (density == "unknown")]
    functional = problem.functional(medium, density=(*media, None)[1])
    changes = [as_function(space, random.normal(size=space.dim())) for _ in media]
    rates = taylor_to_dict(functional, media, changes)
    assert min(rates["R1"]["Rate"]) > 1.9
    assert min(rates["R2"]["Rate"]) > 2.85
    assert np.array_equal(problem.water.dat.data_ro, node_coordinates(space)[:, 1] > -0.39)


def water_in(depth, spacing=0.02, speed=lambda z: 1.5):
    axes = np.arange(0, 2.001, spacing), np.arange(-1, 0.001, spacing)
    x, z = np.meshgrid(*axes, indexing="ij")
    speeds = np.where(-z < depth(x) - 1e-9, speed(z), 1.55 - 0.3 * (z + depth(x)))
    return Water.in_grid(axes, speeds, 1000.0, BOX)


def test_the_seabed_is_found_within_a_fraction_of_a_sample():
    points = np.c_[np.linspace(0.1, 1.9, 50), np.zeros(50)]
    for depth, error in (
        (lambda x: 0.4 + 0 * x, 1e-9),
        (lambda x: 0.4 + 0.1 * np.sin(2 * x), 3e-3),
    ):
        found = water_in(depth, speed=lambda z: 1.48 - 0.017 * z).seabed()
        assert -found.height(points) == pytest.approx(depth(points[:, 0]), abs=error)
    assert water_in(lambda x: 0.5 + x) is None


@pytest.mark.parametrize("seed", range(3))
def test_the_wave_mesh_lies_on_a_rough_seabed_and_is_not_tangled(seed):
    depths = np.random.default_rng(seed).uniform(-0.05, 0.5, 14)
    profile = np.c_[np.linspace(0, 2, 14), depths]
    medium = medium_on(BOX, [20, 20], lambda x, z: 1.5 - 3 * z)
    survey = Survey.full([4], PointSources([[1, -0.1]]), Receivers([[0.5, -0.1]]))
    planner = HelmholtzProblem(survey, medium, Helmholtz(seabed=profile))._experiment.pool.planner
    mesh = planner.plan(4, planner.speeds(medium)).build(fd.COMM_WORLD)
    points = mesh.coordinates.dat.data_ro
    corners = points[mesh.coordinates.cell_node_map().values]
    assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 == pytest.approx(2)
    on_seabed = np.isclose(points[:, 1], Seabed.stated(profile, BOX).height(points))
    assert on_seabed.sum() > 10


def test_mistakes_are_named():
    medium = medium_on(BOX, [4, 4], lambda x, z: 2 + 0 * x)
    survey = Survey.full([1], PointSources([[1, -0.1]]), Receivers([[0.5, -0.1]]))
    for keys, cause in (
        ({"density": "gardener"}, '"gardner"'),
        ({"density": 2.0}, "must be a Function"),
        ({"density": lambda c: c - 3}, "must be positive"),
        ({"density": lambda c: "heavy"}, "scalar in UFL"),
        ({"seabed": -0.4}, "as a depth"),
        ({"seabed": [[1, 0.2], [0, 0.3]]}, "ascend"),
        ({"seabed": "start"}, "no water"),
        ({"spreading": "sphere"}, '"point"'),
        ({"water_density": 1025}, "g/cm"),
        ({"damping": -1}, "zero or more"),
    ):
        with pytest.raises(InputError, match=cause):
            HelmholtzProblem(survey, medium, Helmholtz(**keys))
    with pytest.raises(InputError, match="unknown"):
        HelmholtzProblem(survey, medium).predict(medium, density=medium)
    with pytest.warns(UserWarning, match="holds everywhere"):
        HelmholtzProblem(survey, medium, Helmholtz(density="gardner"))
