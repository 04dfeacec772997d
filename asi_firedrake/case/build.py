"""From a checked case to meshes, media and a Helmholtz problem."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import cast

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
from ..helmholtz.equation import Helmholtz
from ..helmholtz.problem import HelmholtzProblem
from ..helmholtz.screening.corrections import Corrections
from ..inversion.parameter import Parameter
from ..inversion.stage import Stage
from .calibration import calibrated
from .kinds import is_box
from .reader import Case, Medium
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


def on_mesh(medium: Medium, mesh: fields.Mesh) -> Function:
    space = FunctionSpace(mesh, "CG", 1)
    points, values, failure = fields.node_coordinates(space), np.empty(0), ""
    try:
        values = sample(medium, points)
    except InputError as error:
        failure = str(error)
    if failure := max(mesh.comm.allgather(failure)):
        raise InputError(failure)
    return fields.as_function(space, values, "medium")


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
        self.equation = Helmholtz(**asdict(case.settings.physics))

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
            sources, receivers, table.frequency, source, receiver, table.value, table.weight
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
        """The squared speed, alone or with an attenuation that is known in the same places."""
        speed, start = self._speed(), self.case.attenuation
        if start is None:
            return speed
        bounds = self.case.settings.attenuation.bounds
        return [
            speed,
            dataclasses.replace(speed, start=on_mesh(start, self.mesh), bounds=bounds, log=False),
        ]

    def truths(self) -> Function | list[Function | None] | None:
        speed = None if self.case.truth is None else on_mesh(self.case.truth, self.mesh)
        return speed if self.case.attenuation is None else [speed, self.true_attenuation()]

    def true_attenuation(self) -> Function | None:
        truth = self.case.true_attenuation
        return None if truth is None else on_mesh(truth, self.mesh)

    def _speed(self) -> Parameter:
        medium = self.case.settings.medium
        boundary, region = medium.known_boundary, medium.known_region
        return Parameter(
            self.start,
            bounds=medium.bounds,
            log=medium.log,
            prior=medium.prior,
            known_boundary="on_boundary" if boundary == "all" else cast(list[int], boundary),
            known_region=self._indicator(np.array(region, float))
            if is_box(region)
            else region or None,
        )

    def _indicator(self, box: np.ndarray) -> Function:
        space = self.start.function_space()
        margin = 1e-9 * np.ptp(fields.bounding_box(self.mesh), axis=1)
        points = fields.node_coordinates(space)
        inside = ((points >= box[:, 0] - margin) & (points <= box[:, 1] + margin)).all(axis=1)
        if not anywhere(self.comm, inside.any()):
            raise InputError("known_region lies outside the domain")
        return fields.as_function(space, inside)
