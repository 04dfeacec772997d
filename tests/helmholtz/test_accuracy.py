"""Against exact solutions, and against data from an independent solver."""

import re

import firedrake as fd
import numpy as np
import pytest
import scipy.special as sp
from cases import five_inclusions, survey_from_table
from support import ball, field, relative, ring, slope_of

from asi_firedrake import (
    BoundaryReceivers,
    ExteriorReceivers,
    ExteriorSources,
    Helmholtz,
    HelmholtzProblem,
    PlaneWaves,
    PointSources,
    Receivers,
    Source,
    Survey,
)
from asi_firedrake.core.fields import as_function, node_coordinates
from asi_firedrake.core.meshes import box_mesh
from asi_firedrake.helmholtz.forecast import forecast


def predict(sources, receivers, frequency, medium, equation=None, **options):
    survey = Survey.full([frequency], sources, receivers)
    return HelmholtzProblem(survey, medium, equation or Helmholtz(), **options).predict(medium)


def test_predictions_match_the_independent_solver(five_inclusion_tables):
    survey = survey_from_table(five_inclusion_tables / "clean.csv")
    V = fd.FunctionSpace(fd.UnitSquareMesh(400, 400, diagonal="crossed"), "CG", 1)
    truth = as_function(V, five_inclusions(node_coordinates(V)))
    for frequency, limit in ((4, 0.005), (14, 0.02)):
        part = survey.select(survey.frequency == frequency)
        gaps = [
            relative(
                HelmholtzProblem(part, truth, points_per_wavelength=n).predict(truth), part.data
            )
            for n in (10, 240 / frequency)
        ]
        assert gaps[1] < gaps[0]
        assert gaps[1] < limit


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_convergence_rates_with_volume_and_boundary_sources(degree):
    """y = exp(i k . x) in the medium u = 2 + x."""
    k, medium = np.array([3.0, 2.0]), field(fd.UnitSquareMesh(2, 2), lambda x, y: 2 + x)

    def times_wave(real, imaginary, x):
        cos, sin = fd.cos(k[0] * x[0] + k[1] * x[1]), fd.sin(k[0] * x[0] + k[1] * x[1])
        return real * cos - imaginary * sin, real * sin + imaginary * cos

    def g(x, omega):
        normal = fd.FacetNormal(x.ufl_domain())
        return times_wave(0, fd.dot(fd.as_vector(k), normal) - omega / fd.sqrt(2 + x[0]), x)

    source = Source(f=lambda x, omega: times_wave((2 + x[0]) * (k @ k) - omega**2, -k[0], x), g=g)
    points = np.random.default_rng(0).random((400, 2))
    sizes, errors = np.array([8, 16, 32]), []
    for n in sizes:
        options = {"degree": degree, "wave_mesh": fd.UnitSquareMesh(n, n)}
        predicted = predict([source], Receivers(points), 0.4, medium, **options)
        errors.append(relative(predicted, np.exp(1j * points @ k)))
    assert slope_of(1 / sizes, errors) == pytest.approx(degree + 1, abs=0.2)


def test_dirichlet_and_neumann_parts_in_a_waveguide():
    """Walls at y = 0 (y = 0) and y = 1 (dy/dn = 0) carry sin(pi y / 2) exp(i kappa x)."""
    omega, medium = 2 * np.pi, field(fd.UnitSquareMesh(16, 16), 1.0)
    kappa = np.sqrt(omega**2 - np.pi**2 / 4)

    def g(x, _):
        size = (kappa * fd.FacetNormal(x.ufl_domain())[0] - omega) * fd.sin(np.pi * x[1] / 2)
        return -size * fd.sin(kappa * x[0]), size * fd.cos(kappa * x[0])

    points = np.random.default_rng(1).random((50, 2))
    sources, equation = [Source(g=g, boundary=(1, 2))], Helmholtz(dirichlet=3, neumann=4)
    exact = np.sin(np.pi * points[:, 1] / 2) * np.exp(1j * kappa * points[:, 0])
    assert relative(predict(sources, Receivers(points), 1.0, medium, equation), exact) < 1e-4


@pytest.mark.parametrize("constant_density", [False, True])
@pytest.mark.parametrize("quality", [None, 20.0])
def test_a_point_source_in_one_dimension(constant_density, quality):
    x, u = np.linspace(0, 1, 21)[:, None], 2.25
    equation = Helmholtz(constant_density=constant_density, quality=quality)
    k = 6 * np.pi * np.sqrt((1 + (1j / quality if quality else 0j)) / u)
    exact = 0.5j / k * np.exp(1j * k * abs(x[:, 0] - 0.5)) / (1 if constant_density else u)
    medium = field(fd.UnitIntervalMesh(100), u)
    assert relative(predict(PointSources([[0.5]]), Receivers(x), 3, medium, equation), exact) < 1e-5


@pytest.mark.parametrize("frequency", [1.0, 6.0])
@pytest.mark.parametrize("surface", [False, True])
def test_the_matched_layer_reflects_less_than_a_thousandth(frequency, surface):
    medium, source, width = field(fd.UnitSquareMesh(40, 40), 1.0), np.array([0.3, 0.7]), 0.04
    points = np.r_[ring(60, 0.5), [[0, 0], [1, 0], [1, 1], [0, 1]]]
    points = points[np.linalg.norm(points - source, axis=1) > 5 * width]
    k = 2 * np.pi * frequency
    images = [source, [0.3, 1.3]][: 1 + surface]
    exact = sum(0.25j * sp.hankel1(0, k * np.linalg.norm(points - s, axis=1)) for s in images)
    predicted = predict(
        PointSources([source], width),
        Receivers(points),
        frequency,
        medium,
        Helmholtz(pml=True, neumann=(4,) if surface else ()),
        points_per_wavelength=16,
    )
    assert relative(predicted, exact * np.exp(-0.5 * (k * width) ** 2)) < 1e-3


def test_a_point_source_at_fifty_wavelengths_across():
    """The skeleton has over 46,341 nodes here, so keys of pairs of them overflow 32 bits."""
    source, points = np.array([0.41, 0.53]), ring(40, 0.4)
    exact = 0.25j * sp.hankel1(0, 100 * np.pi * np.linalg.norm(points - source, axis=1))
    medium, equation = field(fd.UnitSquareMesh(50, 50), 1.0), Helmholtz(pml=True)
    predicted = predict(PointSources([source]), Receivers(points), 50.0, medium, equation)
    # The phase drifts least across the cells' long edges, and by up to 0.09 along them.
    heading = (points - source) @ [1, 1] / np.linalg.norm(points - source, axis=1) / np.sqrt(2)
    across = np.abs(heading) > 0.92
    assert relative(predicted[across], exact[across]) < 0.007
    assert relative(predicted, exact) < 0.052


def test_a_point_source_in_three_dimensions():
    points, k = np.array([[0.9, 0.5, 0.5], [0.1, 0.2, 0.8], [0.5, 0.5, 0.05]]), 2 * np.pi
    distances = np.linalg.norm(points - 0.5, axis=1)
    medium, source = field(fd.UnitCubeMesh(6, 6, 6), 1.0), PointSources([[0.5] * 3], 0.08)
    equation = Helmholtz(quality=0.5)
    k = k * np.sqrt(1 + 2j)
    exact = np.exp(1j * k * distances - 0.5 * (0.08 * k) ** 2) / (4 * np.pi * distances)
    assert relative(predict(source, Receivers(points), 1.0, medium, equation), exact) < 0.1


@pytest.mark.parametrize("constant_density", [False, True])
@pytest.mark.parametrize("illumination", ["plane", "line"])
def test_scattering_by_a_cylinder_matches_the_series(constant_density, illumination):
    radius, u, k, far = 0.3, 0.5, 2 * np.pi * 1.5, 3.0
    inner, orders = k / np.sqrt(u), np.arange(-25, 26)
    flux = inner * (1 if constant_density else u)
    j_in, dj_in = sp.jv(orders, inner * radius), flux * sp.jvp(orders, inner * radius)
    response = (dj_in * sp.jv(orders, k * radius) - j_in * k * sp.jvp(orders, k * radius)) / (
        j_in * k * sp.h1vp(orders, k * radius) - dj_in * sp.hankel1(orders, k * radius)
    )
    sources, incident = {
        "plane": (PlaneWaves([[2, 0]], 1.0), 1j**orders),
        "line": (ExteriorSources([[2, 0]], 1.0), 0.25j * sp.hankel1(orders, 2 * k)),
    }[illumination]
    points = ring(24, far, (0, 0))
    angles = np.arctan2(points[:, 1], points[:, 0])
    exact = np.exp(1j * np.outer(angles, orders)) @ (
        incident * response * sp.hankel1(orders, k * far)
    )

    mesh = box_mesh([[-0.4, 0.4]] * 2, [160, 160], fd.COMM_WORLD, "crossed")
    medium = field(mesh, lambda *x: 1 + (u - 1) * ball(x, (0, 0), radius))
    equation = Helmholtz(constant_density=constant_density, pml=True)
    predicted = predict(sources, ExteriorReceivers(points, 1.0), 1.5, medium, equation)
    assert relative(predicted, exact) < 0.01


@pytest.mark.parallel([1, 3])
def test_boundary_receivers_integrate_over_their_part():
    for mesh in (fd.UnitSquareMesh(5, 4), fd.UnitSquareMesh(3, 3, quadrilateral=True)):
        top = BoundaryReceivers(mesh, 4)
        assert top.weights @ top.points[:, 0] ** 4 == pytest.approx(1 / 5)
        assert top.points[:, 1] == pytest.approx(1)
    faces = BoundaryReceivers(fd.UnitCubeMesh(2, 2, 2))
    assert faces.weights @ faces.points[:, 2] ** 2 == pytest.approx(1 + 4 / 3)


@pytest.mark.parametrize("points_per_wavelength", [7, 10])
def test_a_dry_run_foretells_the_error_of_the_wave_mesh(points_per_wavelength):
    survey = Survey.full([16], PointSources(ring(5)), Receivers(ring(32))).muted(0.5)
    survey = survey.with_data(0.25j * sp.hankel1(0, 32 * np.pi * survey.offsets()))
    start, equation = (
        field(fd.UnitSquareMesh(40, 40), 1),
        Helmholtz(constant_density=True, pml=True),
    )
    problem = HelmholtzProblem(survey, start, equation, points_per_wavelength=points_per_wavelength)
    words = forecast(problem._experiment, problem.stages())
    foretold = float(re.search(r"wave mesh is about ([\d.]+)%", words)[1]) / 100
    error = np.sqrt(2 * float(problem.functional(start).functional))
    assert 0.65 < error / foretold < 1.5
    assert ("raise degree" in words) == (points_per_wavelength == 7)
