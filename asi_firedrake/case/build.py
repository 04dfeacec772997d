"""From a checked case to meshes, media and a Helmholtz problem."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from firedrake import Ensemble, Function, FunctionSpace
from mpi4py import MPI
from msgspec.structs import asdict
from numpy.typing import ArrayLike

from ..core import fields
from ..core.memory import require_memory
from ..core.meshes import box_mesh
from ..core.parallel import anywhere, extremes
from ..errors import InputError
from ..helmholtz.acquisition.exterior import ExteriorReceivers, ExteriorSources, PlaneWaves
from ..helmholtz.acquisition.receivers import Receivers
from ..helmholtz.acquisition.sources import PointSources, Sources
from ..helmholtz.acquisition.survey import Survey
from ..helmholtz.density import Density, Gardner
from ..helmholtz.equation import Helmholtz
from ..helmholtz.geology import settled, water_in
from ..helmholtz.problem import HelmholtzProblem
from ..helmholtz.screening.corrections import Corrections
from ..helmholtz.seabed import Seabed, Water, metres_in_unit
from ..inversion.parameter import Parameter
from ..inversion.stage import Stage
from ..io.models import GridModel
from ..io.units import METRES_PER_UNIT
from ..spectral.known import known_nodes
from .calibration import calibrated
from .reader import Case, Medium
from .regions import Shape
from .settings import stated

# Of a medium's mesh with its matrices and factors, and a search space of the default size.
_BYTES_PER_CELL = {1: 3e3, 2: 8e3, 3: 30e3}


def sample(medium: Medium, points: np.ndarray) -> np.ndarray:
    return np.full(len(points), medium) if isinstance(medium, float) else medium.sample(points)


def uniform_mesh(
    box: ArrayLike, cells: Sequence[int], comm: MPI.Comm, diagonal: str = "left"
) -> fields.Mesh:
    needed = math.prod(cells) * _BYTES_PER_CELL[len(cells)]
    require_memory(comm, needed, f"a mesh of {' x '.join(map(str, cells))} cells", "lower cells")
    return box_mesh(box, cells, comm, diagonal)


def on_mesh(
    medium: Medium, mesh: fields.Mesh, where: Callable[[np.ndarray], np.ndarray] = np.asarray
) -> Function:
    """`where` gives the point at which each node samples the medium."""
    space = FunctionSpace(mesh, "CG", 1)
    points, values, failure = fields.node_coordinates(space), np.empty(0), ""
    try:
        values = sample(medium, where(points))
    except InputError as error:
        failure = str(error)
    if failure := max(mesh.comm.allgather(failure)):
        raise InputError(failure)
    return fields.as_function(space, values, "medium")


def _within(model: GridModel, box: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The axes and the speeds of the least part of a grid that covers `box`."""
    parts = tuple(
        slice(max(int(np.searchsorted(axis, low, "right")) - 1, 0), np.searchsorted(axis, high) + 1)
        for axis, (low, high) in zip(model.axes, box, strict=True)
    )
    axes = [axis[part] for axis, part in zip(model.axes, parts, strict=True)]
    return axes, np.sqrt(model.values[parts])


def _off(seabed: object, model: Medium, points: np.ndarray) -> np.ndarray:
    """Moves each point to a row of the model's grid on its own side, if the seabed lies between."""
    if not (isinstance(seabed, Seabed) and isinstance(model, GridModel)):
        return points
    rows = model.axes[-1]
    above = np.searchsorted(rows, seabed.height(points) + 1e-7 * np.ptp(rows))
    last, rock = (rows.take(index, mode="clip") for index in (above, above - 1))
    heights = np.maximum(points[:, -1], last), np.minimum(points[:, -1], rock)
    return np.c_[points[:, :-1], np.where(seabed.is_water(points), *heights)]


class Setup:
    """The objects of a case on the ranks of `world`."""

    def __init__(self, case: Case, world: MPI.Comm) -> None:
        self.case, domain = case, case.settings.domain
        members = case.settings.solver.ensemble
        if world.size % members:
            raise InputError(f"ensemble = {members} does not divide the {world.size} MPI ranks")
        self.ensemble = Ensemble(world, world.size // members) if members > 1 else None
        self.comm = world if self.ensemble is None else self.ensemble.comm
        self.writes = self.ensemble is None or self.ensemble.ensemble_comm.rank == 0
        if case.mesh is None:
            assert domain.box and domain.cells
            self.mesh = uniform_mesh(domain.box, domain.cells, self.comm, domain.diagonal or "left")
        else:
            self.mesh = case.mesh.build(self.comm)
        self.start = on_mesh(case.start, self.mesh)
        unit = domain.length_unit
        self._metres = METRES_PER_UNIT[unit] if unit else None
        self.equation, self.density = self._physics(self._sharpen_seabed())

    def _sharpen_seabed(self) -> Seabed | ArrayLike | str | None:
        """Finds it in the start's own grid, and gives each node the start's water or its rock."""
        case, box, given = self.case, fields.bounding_box(self.mesh), self.case.seabed
        if (given is None and case.density is None) or (isinstance(given, str) and given == "none"):
            return given
        slowest = float(np.sqrt(extremes(self.comm, self.start.dat.data_ro)[0]))
        if (metres := self._metres or metres_in_unit(slowest)) is None:
            return given
        if isinstance(case.start, GridModel):
            water = Water.in_grid(*_within(case.start, box), metres, box)
        else:
            water = water_in(self.start, metres)
        if water is None:
            return given
        is_stated = given is not None and not isinstance(given, str)
        seabed = Seabed.stated(cast(ArrayLike, given), box) if is_stated else water.seabed()
        self.start = on_mesh(case.start, self.mesh, functools.partial(water.beside, seabed))
        return seabed

    def _physics(
        self, seabed: Seabed | ArrayLike | str | None
    ) -> tuple[Helmholtz, Function | None]:
        """The equation, and the start of a density that is to be recovered."""
        settings, model = self.case.settings, self.case.density
        keys: dict[str, Any] = asdict(settings.physics) | {
            "seabed": seabed,
            "damping": settings.survey.damping or 0,
        }
        water, is_recovered = keys["water_density"], keys.pop("recover_density")
        if isinstance(model, str):
            keys["density"] = Gardner(water=water, metres=self._metres)
        elif model is not None:
            keys["density"] = on_mesh(model, self.mesh, functools.partial(_off, seabed, model))
        equation = settled(Helmholtz(**keys), self.start)
        if not is_recovered:
            return equation, None
        space, density = self.start.function_space(), cast(Density, equation.density)
        start = fields.as_function(space, density.at(space, fields.values_of(self.start)[None])[0])
        return settled(dataclasses.replace(equation, density="unknown"), self.start), start

    @functools.cached_property
    def survey(self) -> Survey:
        """Every row of the observations, in their order."""
        table, settings = self.case.observations, self.case.settings.survey
        origins, source = np.unique(table.source, axis=0, return_inverse=True)
        points, receiver = np.unique(table.receiver, axis=0, return_inverse=True)
        box = fields.bounding_box(self.mesh)
        sources: Sources
        if settings.illumination == "interior":
            sources, receivers = PointSources(origins, settings.source_width), Receivers(points)
        else:
            background = float(extremes(self.comm, fields.boundary_values(self.start))[0])
            kind = PlaneWaves if settings.illumination == "plane" else ExteriorSources
            sources = kind(origins, background)
            within = ((points >= box[:, 0]) & (points <= box[:, 1])).all()
            receivers = Receivers(points) if within else ExteriorReceivers(points, background)
            if within and table.incident is not None:
                raise InputError("data with an incident field need receivers outside the domain")
        survey = Survey(
            sources,
            receivers,
            table.frequency,
            source,
            receiver,
            table.value,
            table.weight,
            table.channel,
        )
        if table.incident is not None:
            survey = calibrated(survey, table.incident, self.equation, box.mean(axis=1))
        return survey

    def problem(self, survey: Survey, medium: Function) -> HelmholtzProblem:
        case, solver = self.case, self.case.settings.solver
        passed_on = ("degree", "points_per_wavelength", "sources_per_block")
        return HelmholtzProblem(
            survey,
            medium,
            self.equation,
            wave_mesh=case.wave_mesh and case.wave_mesh.build(self.comm),
            normalise=case.settings.survey.normalise,
            source_strengths=case.settings.survey.source_strengths,
            ensemble=self.ensemble,
            solver_parameters=solver.helmholtz,
            **{key: getattr(solver, key) for key in passed_on if key in stated(solver)},
        )

    def inverse_problem(self) -> HelmholtzProblem:
        survey = self.survey.select(self.survey.weights > 0)
        if groups := self.case.settings.inversion.groups:
            used = np.isclose(survey.frequency[:, None], np.unique(np.concatenate(groups)), 1e-9, 0)
            survey = survey.select(used.any(axis=1)) if used.any(axis=0).all() else survey
        if offset := self.case.settings.survey.mute_offset:
            survey = survey.muted(offset)
        return self.problem(survey, self.start)

    def stages(self, problem: HelmholtzProblem) -> list[Stage]:
        inversion, noise = self.case.settings.inversion, self.case.settings.survey.noise
        return problem.stages(
            noise=noise,
            groups=inversion.groups,
            coarsen=inversion.coarsen,
            corrections=Corrections(**asdict(self.case.settings.corrections)),
            check=self.case.settings.survey.check,
        )

    def parameters(self) -> Parameter | list[Parameter]:
        """The squared speed, and any density and attenuation. They are known in the same places."""
        speed, others = self._speed(), []
        if self.density is not None:
            others.append(dataclasses.replace(speed, start=self.density, bounds=None))
        if self.case.attenuation is not None:
            start, bounds = self.case.attenuation, self.case.settings.attenuation.bounds
            others.append(
                dataclasses.replace(
                    speed, start=on_mesh(start, self.mesh), bounds=bounds, log=False
                )
            )
        return [speed, *others] if others else speed

    def labels(self) -> list[str | None]:
        """Of the parameters. The first is the medium itself."""
        others = {"density": self.density, "attenuation 1 / Q": self.case.attenuation}
        return [None, *(label for label, start in others.items() if start is not None)]

    def truths(self) -> Function | list[Function | None] | None:
        speed = None if self.case.truth is None else on_mesh(self.case.truth, self.mesh)
        others: list[Function | None] = [] if self.density is None else [None]
        others += [] if self.case.attenuation is None else [self.true_attenuation()]
        return [speed, *others] if others else speed

    def true_attenuation(self) -> Function | None:
        truth = self.case.true_attenuation
        return None if truth is None else on_mesh(truth, self.mesh)

    def _speed(self) -> Parameter:
        medium = self.case.settings.medium
        boundary, region = medium.known_boundary, medium.known_region
        known = self._indicator(shape) if (shape := self.case.known_shape) else region or None
        if isinstance(seabed := self.equation.seabed, Seabed):
            space = self.start.function_space()
            water = seabed.is_water(fields.node_coordinates(space))
            known = fields.as_function(space, water | known_nodes(space, None, known))
        return Parameter(
            self.start,
            bounds=medium.bounds,
            log=medium.log,
            prior=medium.prior,
            known_boundary="on_boundary" if boundary == "all" else cast(list[int], boundary),
            known_region=known,
        )

    def _indicator(self, shape: Shape) -> Function:
        space = self.start.function_space()
        margin = 1e-9 * np.ptp(fields.bounding_box(self.mesh), axis=1).min()
        inside = shape(fields.node_coordinates(space), margin)
        if not anywhere(self.comm, inside.any()):
            raise InputError("known_region lies outside the domain")
        return fields.as_function(space, inside)
