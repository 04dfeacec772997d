"""The solvers of one problem, kept from call to call for as long as they are asked for."""

import gc
from dataclasses import dataclass, field

import numpy as np
from firedrake import Ensemble
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...core import ledger
from ..acquisition.survey import Survey
from ..discretisation.forms import Discretisation, Tone
from ..discretisation.inertia import is_packed
from ..discretisation.variation import Variation
from ..discretisation.wavemesh import MeshPlanner, Plan
from ..equation import Helmholtz, Layer
from ..memory import Holding, MemoryModel
from ..spreading import cross_line_terms
from .frequency import FrequencySolver, SolveSettings
from .model import WaveModel, share_of_work
from .system import is_all_dense


@dataclass
class SolverPool:
    """`rows` are measurements of the survey, and `speeds` those that the meshes must resolve."""

    survey: Survey
    equation: Helmholtz
    degree: int
    planner: MeshPlanner
    settings: SolveSettings
    comm: MPI.Comm
    ensemble: Ensemble | None
    # Those of the last model.
    frequencies: set[float] = field(default_factory=set)
    # Solvers on one mesh share a discretisation, which they reach through its variation.
    _variations: dict[tuple[Plan, int], Variation] = field(default_factory=dict)
    _solvers: dict[tuple, FrequencySolver] = field(default_factory=dict)

    def model(self, rows: np.ndarray, speeds: np.ndarray, fields: int) -> WaveModel:
        """For a medium of so many `fields`: see `Discretisation`."""
        plans = self.plans(rows, speeds)
        holding, self.frequencies = self.check_memory(rows, plans), set(plans)
        frequency, shots = self.survey.frequency[rows], self.survey.select(rows).shots()
        shot_frequencies = frequency[np.unique(shots, return_index=True)[1]]
        costs = np.array([plans[one].vertices for one in shot_frequencies], dtype=float)
        mine = share_of_work(costs, self.ensemble)[shots]
        tasks = {
            (plan, fields, own.tobytes(), tone): own
            for one, plan in plans.items()
            if len(own := rows[mine & (frequency == one)])
            for tone in self.tones(one)
        }
        self._release_all_but(tasks)
        for key, own in tasks.items():
            if key not in self._solvers:
                self._solvers[key] = self._solver(key[0], fields, own, key[3])
            self._solvers[key].kept = holding.kept
        solvers = [self._solvers[key] for key in tasks]
        return WaveModel(solvers, rows, self.ensemble, self.planner, self.survey)

    def tones(self, frequency: float) -> list[Tone]:
        """The waves whose sum is that of a source."""
        omega = 2 * np.pi * frequency
        if self.equation.spreading == "line":
            return [Tone(omega)]
        offsets, speeds = self.survey.offsets(), self.planner.speed_range
        # No mesh resolves a point's wave much nearer, and the longest path is a deep reflection's.
        nearest = max(offsets.min(), 0.5 * speeds[0] / frequency)
        longest = max(np.hypot(offsets.max(), 2 * np.ptp(self.planner.box[-1])), 2 * nearest)
        terms = cross_line_terms(omega + 1j * self.equation.damping, speeds, (nearest, longest))
        width = getattr(self.survey.sources, "width", None) or 0.0
        tones = [
            Tone(omega, square.imag, weight * np.exp(-0.5 * square * width**2))
            for square, weight in terms
        ]
        # They are the result of an iteration, on which all ranks must agree.
        return self.comm.bcast(tones)

    def check_memory(self, rows: np.ndarray, plans: dict[float, Plan]) -> Holding:
        """Refuses what cannot fit."""
        everyone = self.comm if self.ensemble is None else self.ensemble.global_comm
        return self.memory_model().holding(self.survey.select(rows), self.unknowns(plans), everyone)

    def memory_model(self) -> MemoryModel:
        settings, ranks = self.settings, self.comm.size
        ranks *= is_all_dense(ranks, settings.solver_parameters, settings.options_prefix)
        tones = len(self.tones(float(self.survey.frequency.max())))
        packed = is_packed(self.equation, self.planner.plans_simplices)
        return MemoryModel(len(self.planner.box), settings.sources_per_block, ranks, tones, packed)

    def unknowns(self, plans: dict[float, Plan]) -> dict[float, int]:
        per_vertex = self.degree ** len(self.planner.box)
        return {frequency: plan.vertices * per_vertex for frequency, plan in plans.items()}

    def plans(self, rows: np.ndarray, speeds: np.ndarray) -> dict[float, Plan]:
        frequencies = np.unique(self.survey.frequency[rows]).tolist()
        return {frequency: self.planner.plan(frequency, speeds) for frequency in frequencies}

    def _solver(self, plan: Plan, fields: int, rows: np.ndarray, tone: Tone) -> FrequencySolver:
        box = self.planner.box
        if (plan, fields) not in self._variations:
            layer = (
                Layer(box, plan.layer_thickness, plan.layer_speed) if self.equation.pml else None
            )
            with ledger.phase("wave meshes"):
                mesh = plan.build(self.comm)
                self._variations[plan, fields] = Variation(
                    Discretisation(mesh, self.equation, self.degree, layer, fields)
                )
        return FrequencySolver(
            self.survey,
            rows,
            tone,
            self._variations[plan, fields],
            plan.cell_size,
            box,
            self.settings,
        )

    def _release_all_but(self, wanted: dict[tuple, np.ndarray]) -> None:
        """Free the factors of earlier calls. A tape that still needs them makes them again."""
        for key in [key for key in self._solvers if key not in wanted]:
            self._solvers.pop(key).destroy()
        unused = [one for one in self._variations if all(one != key[:2] for key in wanted)]
        for one in unused:
            del self._variations[one]
        if unused:
            gc.collect()
            PETSc.garbage_cleanup(self.comm)
