"""The map from a medium to all predictions and its derivatives, shared over an ensemble."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from firedrake import Cofunction, Ensemble, Function
from mpi4py import MPI
from pyadjoint import no_annotations

from ...core.fields import as_cofunction
from ...core.members import Members
from ...core.parallel import anywhere, total
from ...errors import InputError, SolverError
from ..acquisition.survey import Survey
from ..discretisation.wavemesh import MeshPlanner
from .frequency import FrequencySolver

# A sketch has about so many shots, and at least so many sources. It thins none up to the third.
_SAMPLED_SHOTS, _FEWEST_SAMPLED, _ALL_UP_TO = 24, 8, 16


def share_of_work(costs: np.ndarray, ensemble: Ensemble | None) -> np.ndarray:
    """A mask of the shots that fall to this member: one run of them, of about equal cost.

    Shots come sorted by frequency, so few frequencies are factorised by two members.
    """
    if ensemble is None:
        return np.ones(len(costs), dtype=bool)
    members = ensemble.ensemble_comm
    middles = (np.cumsum(costs) - costs / 2) / costs.sum()
    return (middles * members.size).astype(int) == members.rank


class Amended(NamedTuple):
    """What takes the place of the equation's uniform 1 / Q, and of the survey's positions."""

    loss: float | None = None
    survey: Survey | None = None


AS_STATED = Amended()


class WaveModel:
    """Predicts the measurements `rows`. `solvers` are those of this member of the ensemble.

    `media` are the squared speed, any unknown density, and perhaps a map of attenuation.
    """

    def __init__(
        self,
        solvers: list[FrequencySolver],
        rows: np.ndarray,
        ensemble: Ensemble | None,
        planner: MeshPlanner,
        survey: Survey,
    ):
        self._planner, self._survey = planner, survey
        self.solvers, self.ensemble, self.rows = solvers, ensemble, rows
        self.amended = AS_STATED
        self._scales: np.ndarray | float = 1.0
        self._members = None if ensemble is None else Members(ensemble.ensemble_comm)
        self._positions = [np.searchsorted(rows, solver.rows) for solver in solvers]

    @contextmanager
    def sketched(self, turn: float = 0.0) -> Iterator[float]:
        """Within it, first derivatives see a few sources at each frequency, which stand for all.

        Yields the share of the measurements that they make. A `turn` up to one picks others.
        """
        survey = self._survey
        frequency, source = survey.frequency[self.rows], survey.source[self.rows]
        frequencies, scales, samples = np.unique(frequency), np.zeros(len(self.rows)), {}
        count = max(_FEWEST_SAMPLED, -(-_SAMPLED_SHOTS // len(frequencies)))
        for number, one in enumerate(frequencies):
            sources = np.unique(source[frequency == one])
            if len(sources) > max(_ALL_UP_TO, count):
                places = (np.arange(count) + ((number + 0.5) / len(frequencies) + turn) % 1) / count
                sources = sources[(places * len(sources)).astype(int)]
            samples[one], is_in = sources, (frequency == one) & np.isin(source, sources)
            scales[is_in] = np.sqrt(np.sum(frequency == one) / is_in.sum())
        self._scales = scales
        for solver in self.solvers:
            solver.sample = samples[survey.frequency[solver.rows[0]]]
        try:
            yield float(np.mean(scales > 0))
        finally:
            self._scales = 1.0
            for solver in self.solvers:
                solver.sample = None

    @no_annotations
    def predict(self, media: list[Function]) -> np.ndarray:
        space, values = media[0].function_space(), self._values(media)
        if anywhere(self._everyone(media[0]), not (values[0] > 0).all()):
            raise InputError("the medium must be positive everywhere: give the control bounds")
        return self._measurements(media, lambda solver: solver.predict(space, values))

    @no_annotations
    def tangent(self, media: list[Function], changes: list[Function | None]) -> np.ndarray:
        """The change of the predictions for these changes of the media."""
        space, values = media[0].function_space(), self._values(media)
        direction = _direction(values, changes)
        change = self._measurements(media, lambda solver: solver.tangent(space, values, direction))
        return self._scales * change

    @no_annotations
    def adjoint(self, media: list[Function], residual: np.ndarray) -> list[Cofunction]:
        """The derivatives in the media of Re(conj(residual) . predictions)."""
        space, values = media[0].function_space(), self._values(media)
        residual = self._scales * residual
        return self._duals(media, lambda solver, at: solver.adjoint(space, values, residual[at]))

    @no_annotations
    def second_adjoint(
        self,
        media: list[Function],
        changes: list[Function | None],
        residual: np.ndarray,
        residual_change: np.ndarray,
    ) -> list[Cofunction]:
        """The change of `adjoint` for these changes of the media and of the residual."""
        space, values = media[0].function_space(), self._values(media)
        point = space, values, _direction(values, changes)
        return self._duals(
            media,
            lambda solver, at: solver.second_adjoint(*point, residual[at], residual_change[at]),
        )

    def _measurements(
        self, media: list[Function], share: Callable[[FrequencySolver], np.ndarray]
    ) -> np.ndarray:
        values = np.zeros(len(self.rows), dtype=complex)
        with self._failing_together(media[0]):
            for solver, positions in zip(self.solvers, self._positions, strict=True):
                values[positions] += share(solver)
                solver.rest()
        return total(self._everyone(media[0]), values)

    def _duals(
        self, media: list[Function], share: Callable[[FrequencySolver, np.ndarray], np.ndarray]
    ) -> list[Cofunction]:
        space = media[0].function_space()
        derivative = np.zeros((len(media), space.dof_dset.size))
        with self._failing_together(media[0]):
            for solver, positions in zip(self.solvers, self._positions, strict=True):
                derivative += share(solver, positions)[: len(media)]
                solver.rest()
        rows = list(derivative)
        if self._members is not None:
            rows = [self._members.total(space, row) for row in rows]
        return [as_cofunction(space, row) for row in rows]

    def _values(self, media: list[Function]) -> np.ndarray:
        if self._planner.is_outdated():
            raise InputError(
                "the mesh has moved since this misfit or stage was made: ask for a new one"
            )
        for solver in self.solvers:
            solver.move_to(self.amended.survey)
        rows = [medium.dat.data_ro for medium in media]
        if self.amended.loss is not None:
            rows.append(np.full_like(rows[0], self.amended.loss))
        return np.array(rows)

    def _everyone(self, medium: Function) -> MPI.Comm:
        return medium.comm if self.ensemble is None else self.ensemble.global_comm

    @contextmanager
    def _failing_together(self, medium: Function) -> Iterator[None]:
        """A member whose solver failed must not leave the others waiting."""
        failure = ""
        try:
            yield
        except SolverError as error:
            failure = str(error)
        if failure := max(self._everyone(medium).allgather(failure)):
            raise SolverError(failure)


def _direction(values: np.ndarray, changes: list[Function | None]) -> np.ndarray:
    direction = np.zeros_like(values)
    for row, change in zip(direction, changes, strict=False):
        if change is not None:
            row[:] = change.dat.data_ro
    return direction
