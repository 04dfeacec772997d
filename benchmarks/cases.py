"""The benchmark cases: media as functions of an array of points, with their surveys and starts."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import scipy.ndimage
from firedrake import COMM_WORLD, Function, FunctionSpace

from asi_firedrake import Helmholtz, HelmholtzProblem, Parameter, PointSources, Receivers, Survey
from asi_firedrake.core.fields import as_function, node_coordinates
from asi_firedrake.core.grid import RelativeError
from asi_firedrake.core.meshes import box_mesh
from asi_firedrake.io.models import GridModel
from asi_firedrake.io.observations import read_observations

ROOT = Path(__file__).parents[1]
OUTPUT = ROOT / "output" / "benchmarks"
TABLES = ROOT / "tests" / "data" / "five_inclusions"
UNIT_SQUARE, SALT_BOX = [[0, 1], [0, 1]], [[0, 24.4], [-9, 0]]

Medium = Callable[[np.ndarray], np.ndarray]


def code_digest(root=ROOT):
    """Tells apart versions of the package and of the benchmarks. What one recorded is its own."""
    files = [*root.glob("asi_firedrake/**/*.py"), *root.glob("benchmarks/*.py")]
    texts = [file.read_bytes() for file in sorted(files) if file.name != "report.py"]
    return hashlib.sha256(b"".join(texts)).hexdigest()[:16]


CODE = code_digest()


def recorded_in(log):
    """The runs in a log that the present code has made."""
    lines = log.read_text().splitlines() if log.exists() else []
    return [run for run in map(json.loads, lines) if run.get("code") == CODE]


@dataclass
class Case:
    """All that an inversion may know, and the `truth` that only scores it."""

    survey: Survey
    start: Function
    truth: Medium
    equation: Helmholtz = field(default_factory=Helmholtz)
    bounds: tuple[float, float] | None = None
    water: Function | None = None
    free_boundary: bool = False
    wave_mesh: object = None

    def problem(self):
        return HelmholtzProblem(self.survey, self.start, self.equation, wave_mesh=self.wave_mesh)

    def parameter(self, **options):
        if self.free_boundary:
            options["known_boundary"] = None
        return Parameter(self.start, bounds=self.bounds, known_region=self.water, **options)

    def scorer(self):
        return RelativeError(self.truth)


def on_box(medium, box, cells, diagonal="crossed", comm=COMM_WORLD):
    space = FunctionSpace(box_mesh(box, cells, comm, diagonal), "CG", 1)
    return as_function(space, medium(node_coordinates(space)) if callable(medium) else medium)


def observed(survey, truth, box, cells, equation, noise, draw=0):
    """Data from meshes 30% finer than the inversion's. They are kept between runs."""
    probe = truth(
        np.array(box)[:, 0] + np.random.default_rng(0).random((999, 2)) * np.ptp(box, axis=1)
    )
    facts = [probe, cells, survey.frequency, survey.sources.points, survey.receivers.points]
    facts += [survey.receiver, repr(equation)]
    digest = hashlib.sha256(b"".join(np.asarray(fact).tobytes() for fact in facts)).hexdigest()
    file = OUTPUT / "data" / CODE / f"{digest[:16]}.npy"
    if not COMM_WORLD.bcast(file.exists()):
        fine = on_box(truth, box, [round(1.3 * count) + 1 for count in cells])
        clean = HelmholtzProblem(survey, fine, equation, points_per_wavelength=13).predict(fine)
        if COMM_WORLD.rank == 0:
            file.parent.mkdir(parents=True, exist_ok=True)
            np.save(file, clean)
        COMM_WORLD.Barrier()
    return survey.with_data(np.load(file), noise=noise, seed=draw)


def five_inclusions(points):
    x, y = points.T
    return (
        2
        + 1.4 * (np.hypot(x - 0.3, y - 0.7) < 0.09)
        + 1.1 * (np.maximum(abs(x - 0.7), abs(y - 0.7)) < 0.08)
        + 1.3 * ((y > 0.22) & (abs(x - 0.3) < 0.11 * (0.41 - y) / 0.19))
        + 1.5 * (np.hypot((x - 0.7) / 0.11, (y - 0.29) / 0.06) < 1)
        + 1.2 * (abs(x - 0.5) + abs(y - 0.5) < 0.095)
    )


class StrongSources(PointSources):
    def __init__(self, points, width, strength):
        super().__init__(points, width)
        self.strength = strength

    def footprint(self, setting, which):
        footprint = super().footprint(setting, which)
        footprint.matrix *= self.strength
        return footprint


def survey_from_table(path, length=1.0, strength=1.0):
    """With every length multiplied by `length`. Unit sources then give data 1 / length^2 as big."""
    table = read_observations(path)
    sources, source = np.unique(length * table.source, axis=0, return_inverse=True)
    receivers, receiver = np.unique(length * table.receiver, axis=0, return_inverse=True)
    sources, receivers = StrongSources(sources, 0.02 * length, strength), Receivers(receivers)
    data = strength * table.value / length**2
    return Survey(sources, receivers, table.frequency, source, receiver, data)


def inclusions_case(cells=120, diagonal="left", length=1.0, strength=1.0):
    survey = survey_from_table(TABLES / "noisy.csv", length, strength)
    start = on_box(2 * length**2, length * np.array(UNIT_SQUARE), [cells] * 2, diagonal)
    return Case(survey, start, lambda points: length**2 * five_inclusions(points / length))


def two_salt_bodies(points):
    x, depth = points[:, 0], -points[:, 1]
    folds = np.sin(np.pi * x / 24.4) * np.sin(2 * np.pi * x / 12.2) * np.sin(np.pi * depth / 9)
    stratum = np.floor(np.maximum(depth + 0.25 * folds - 0.75, 0) / 1.05)
    speed = np.where(depth < 0.75, 1.5, 1.9 + 0.3 * stratum)
    for x0, d0, a, b, tilt, phase in (
        (7, 3.2, 2.6, 0.75, 0.12, 0),
        (16.5, 3.6, 2.2, 0.95, -0.1, 1),
    ):
        across, down = (x - x0) / a, (depth - d0 - tilt * (x - x0)) / b
        rim = 1 + 0.15 * np.cos(3 * np.arctan2(down, across) + phase)
        speed = np.where(np.hypot(across, down) < rim, 4.5, speed)
    return speed**2


def marine_case(truth, start, box, cells, frequencies, sources, water_depth):
    """Sources 50 m deep and 488 receivers on the surface, in km; 20% noise."""
    (left, right), equation = box[0], Helmholtz(neumann=4)

    def line(count, depth):
        return np.c_[
            left + (np.arange(count) + 0.5) * (right - left) / count, np.full(count, -depth)
        ]

    survey = Survey.full(frequencies, PointSources(line(sources, 0.05)), Receivers(line(488, 0.0)))
    survey = observed(survey.muted(1.0), truth, box, cells, equation, noise=0.2)
    start = on_box(start, box, cells)
    space = start.function_space()
    water = as_function(space, -node_coordinates(space)[:, 1] < water_depth - 1e-9)
    return Case(survey, start, truth, equation, (1.4**2, 5.0**2), water)


def salt_case(cells=(488, 180), highest=4.0, sources=100):
    def eastern_profile(points):
        return two_salt_bodies(np.c_[np.full(len(points), 24.4), points[:, 1]])

    frequencies = [one for one in (0.5, 1, 2, 3, 4) if one <= highest]
    return marine_case(
        two_salt_bodies, eastern_profile, SALT_BOX, cells, frequencies, sources, 0.75
    )


def band(factor):
    """The frequencies of `model_case`, from this multiple of the lowest."""
    return (0.5 * factor, *(one for one in (1.0, 1.6) if one > 0.5 * factor))


def model_case(model, across=160, frequencies=(0.5, 1.0, 1.6)):
    """The start is the same at every x: the smoothed lower quartile of each depth, so no salt."""
    (width, depth), heights = np.ptp(model.box, axis=1), model.axes[1]
    is_water = (model.values < 1.52**2).all(axis=0)
    water_depth = -heights[~is_water].max() - (heights[1] - heights[0]) / 2
    profile = np.quantile(model.values, 0.25, axis=0)
    profile = scipy.ndimage.gaussian_filter1d(profile, 0.04 * len(heights), mode="nearest")
    profile = np.where(-heights < water_depth, model.values.mean(axis=0), profile)
    start = GridModel(np.tile(profile, (2, 1)), (np.array(model.box[0]), heights))
    cells = [across, round(across * depth / width)]
    # As many wavelengths across as the two salt bodies have at these frequencies.
    frequencies = np.round(np.array(frequencies) * 24.4 / width, 2)
    case = marine_case(model.sample, start.sample, model.box, cells, frequencies, 16, water_depth)
    return replace(case, free_boundary=True)


def random_medium(seed):
    """Slow and fast ellipses, one with another inside, a thin bar, and a smooth swell."""
    random = np.random.default_rng([seed, 2026])

    def blob(centre, half_axes):
        turn = random.uniform(0, np.pi)
        axes = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) / half_axes
        return lambda points: (points - centre) @ axes

    def jump():
        return random.choice([-0.6, 1.0]) * random.uniform(0.5, 1.2)

    spots = random.permutation([[0.32, 0.32], [0.68, 0.32], [0.32, 0.68], [0.68, 0.68]])
    spots = spots + random.uniform(-0.04, 0.04, (4, 2))
    outer, lone = (blob(spot, random.uniform(0.08, 0.15, 2)) for spot in spots[:2])
    bar, swell = blob(spots[2], [0.15, 0.02]), blob(spots[3], random.uniform(0.12, 0.2, 2))
    first, second, third, fourth = (jump() for _ in range(4))
    fourth *= seed % 2

    def medium(points):
        radius = np.linalg.norm(outer(points), axis=1)
        return (
            2
            + first * ((radius < 1) - 0.7 * (radius < 0.5))
            + second * (np.linalg.norm(lone(points), axis=1) < 1)
            + third * (np.abs(bar(points)).max(axis=1) < 1)
            + fourth * np.cos(np.pi / 2 * np.minimum(np.linalg.norm(swell(points), axis=1), 1)) ** 2
        )

    return medium


def smooth_medium(seed):
    """A Gaussian random field, which fades out towards the boundary."""
    random = np.random.default_rng([seed, 18])
    swell = scipy.ndimage.gaussian_filter(random.normal(size=(201, 201)), random.uniform(7, 16))
    axis = np.linspace(0, 1, 201)
    fading = np.sin(np.pi / 2 * np.minimum(5 * np.minimum(axis, 1 - axis), 1)) ** 2
    change = random.uniform(0.08, 0.16) * swell / swell.std() * np.outer(fading, fading)
    return GridModel(2 * np.exp(change), (axis, axis)).sample


def square_survey(frequencies):
    """The sources of the five inclusions, and 200 receivers on the boundary."""
    sources = [(x, y) for x in (0.1, 0.5, 0.9) for y in (0.1, 0.5, 0.9) if (x, y) != (0.5, 0.5)]
    edge = np.arange(50) / 50
    half = np.r_[np.c_[edge, 0 * edge], np.c_[1 + 0 * edge, edge]]
    return Survey.full(frequencies, PointSources(sources, 0.02), Receivers(np.r_[half, 1 - half]))


def square_case(truth, noise, draw=0):
    """At 4 and 8 Hz, on 20 x 20 wave cells."""
    survey = square_survey([4, 8])
    survey = observed(survey, truth, UNIT_SQUARE, [120, 120], Helmholtz(), noise, draw)
    start = on_box(2.0, UNIT_SQUARE, [64, 64], "left")
    return Case(survey, start, truth, wave_mesh=box_mesh(UNIT_SQUARE, [20, 20], COMM_WORLD))


def random_case(seed, noise, draw=0):
    return square_case(random_medium(seed), noise, draw)
