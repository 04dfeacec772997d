"""All the sources of one frequency: one factorisation, then right-hand sides in blocks."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import ufl
from firedrake import TestFunction

from ...core import ledger
from ...core.elimination.fronts import Scattering
from ...core.fields import Expression, Space, as_function
from ...core.linalg import Options
from ...core.motion import moves
from ...core.parallel import anywhere
from ..acquisition.footprint import Footprint, Setting
from ..acquisition.survey import Survey
from ..discretisation.forms import Tone
from ..discretisation.variation import Variation
from ..memory import Kept
from .reciprocity import Reciprocity
from .system import Waves, WaveSystem


@dataclass(frozen=True)
class SolveSettings:
    solver_parameters: Options | None
    options_prefix: str
    sources_per_block: int


class FrequencySolver:
    """Predicts the measurements `rows` of a survey, all at one frequency, with derivatives.

    Predictions and derivatives are the shares of this rank and of this `tone`. The factors and the
    waves that are `kept` are those of the last medium, and are made again for any other.
    """

    def __init__(
        self,
        survey: Survey,
        rows: np.ndarray,
        tone: Tone,
        variation: Variation,
        cell_size: float,
        box: np.ndarray,
        settings: SolveSettings,
    ) -> None:
        discretisation = variation.waves
        self.rows, self.discretisation, self._varied = rows, discretisation, variation
        self.kept: Kept = "factors and waves"
        self._survey, self._block_size = survey, settings.sources_per_block
        self._stated, self._tone = survey, tone
        self._setting = Setting(discretisation, tone.omega, cell_size, box, self._background)
        self._sources, self._source_of = np.unique(survey.source[rows], return_inverse=True)
        self._receivers, self._receiver_of = np.unique(survey.receiver[rows], return_inverse=True)
        self._system = WaveSystem(
            discretisation, settings.solver_parameters, settings.options_prefix
        )
        self._loads: Footprint | None = None
        self._medium: tuple[tuple[Space, int], np.ndarray] | None = None
        self._predicted: np.ndarray
        self._waves: dict[bytes, Waves] = {}
        self._last_sample = b""
        # While it is set, first derivatives are those of the measurements from these sources only.
        self.sample: np.ndarray | None = None
        v = TestFunction(discretisation.space)
        self._dependent_sources = [
            index for index in range(len(self._sources)) if self._load_forms(index, v)
        ]

    def move_to(self, survey: Survey | None) -> None:
        """The same measurements at other positions or, with None, at the stated ones."""
        if (survey := survey or self._stated) is not self._survey:
            self._survey, self._loads, self._medium = survey, None, None

    def predict(self, medium_space: Space, medium: np.ndarray) -> np.ndarray:
        place = medium_space, moves(medium_space.mesh())
        if self._medium is not None:
            same = self._medium[0] == place and np.array_equal(self._medium[1], medium)
            if not anywhere(medium_space.comm, not same):
                return self._predicted
        self._medium, self._waves = None, {}
        self._medium_space, self._fields = medium_space, len(medium)
        if self._loads is None:
            self._place(medium_space, medium)
        self.discretisation.set_medium(medium_space, medium)
        if self._dependent_sources:
            self._loads = self._survey.sources.footprint(self._setting, self._sources)
        self._system.factorise(self.discretisation.assemble(self._tone))
        self._predicted = -self._unrecorded
        # A gradient by reciprocity does not read the sources' waves, so they are not held for it.
        waves_of = self._solve if self._reciprocity else self._waves_of
        for block, entries, positions in self._blocks():
            self._predicted[entries] += self._recorded(waves_of(block))[positions]
        self._medium = place, medium
        return self._predicted

    def adjoint(self, medium_space: Space, medium: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """The derivative in the medium of Re(conj(residual) . prediction)."""
        self._return_to(medium_space, medium)
        products = self.discretisation.assembly.cleared_products()
        if self._reciprocity and self.sample is None:
            # The recording has the tone's weight, and the sources have none.
            strengths = self._reciprocity.strengths(residual.conj() / self._tone.weight)
            for block in np.array_split(strengths, -(-len(strengths) // self._block_size)):
                waves = self._system.solve(*self._recording.loads(block.T))
                waves.add_products(waves, products)
            return -self.discretisation.medium_derivative(self._tone)
        derivative = np.zeros_like(medium)
        for block, entries, positions in self._blocks(self.sample):
            loads = self._adjoint_loads(block, positions, residual[entries])
            adjoints = self._system.solve(*loads, transposed=True)
            adjoints.add_products(self._waves_of(block), products)
            derivative[0] += self._load_derivative(block, adjoints)
        return derivative - self.discretisation.medium_derivative(self._tone)

    def tangent(self, medium_space: Space, medium: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The change of the predictions along a direction of the medium."""
        variation = self._variation(medium_space, medium, direction)
        change = np.zeros(len(self.rows), dtype=complex)
        for block, entries, positions in self._blocks(self.sample):
            tangents = self._tangent_waves(variation, block, self._waves_of(block))
            change[entries] = self._recorded(tangents)[positions]
        return change

    def second_adjoint(
        self,
        medium_space: Space,
        medium: np.ndarray,
        direction: np.ndarray,
        residual: np.ndarray,
        residual_change: np.ndarray,
    ) -> np.ndarray:
        """The change of `adjoint` along a direction of the medium, and of the residual."""
        variation = self._variation(medium_space, medium, direction)
        varied, pairs = self.discretisation.assembly.cleared_products(), []
        change = np.zeros_like(medium)
        for block, entries, positions in self._blocks():
            waves = self._waves_of(block)
            tangents = self._tangent_waves(variation, block, waves)
            loads = self._adjoint_loads(block, positions, residual[entries])
            adjoints = self._system.solve(*loads, transposed=True)
            loads = self._adjoint_loads(block, positions, residual_change[entries])
            scattering = Scattering(adjoints, variation.matrices, is_transposed=True)
            seconds = self._system.solve(*loads, transposed=True, scattering=scattering)
            pairs.append((adjoints, waves))
            seconds.add_products(waves, varied)
            adjoints.add_products(tangents, varied)
            change[0] += self._load_derivative(block, seconds)
        change -= self.discretisation.medium_derivative(self._tone)
        products = self.discretisation.assembly.cleared_products()
        for adjoints, waves in pairs:
            adjoints.add_products(waves, products)
        return change - variation.of_derivative(self._tone)

    def rest(self) -> None:
        """Where memory is short, leave it to the other frequencies."""
        if self.kept == "nothing":
            self._system.destroy()
            # Those from a smaller stage would keep the factors alive.
            self._waves = {}

    def destroy(self) -> None:
        self._system.destroy()
        self._medium, self._waves = None, {}

    def _return_to(self, medium_space: Space, medium: np.ndarray) -> None:
        self.predict(medium_space, medium)
        self.discretisation.set_medium(medium_space, medium)
        if not self._system.has_factors:
            self._system.factorise(self.discretisation.assemble(self._tone))

    def _place(self, medium_space: Space, medium: np.ndarray) -> None:
        survey = self._survey
        self.discretisation.set_medium(medium_space, medium)
        with ledger.phase("wave meshes"):
            self._loads = survey.sources.footprint(self._setting, self._sources)
            self._recording = survey.receivers.footprint(self._setting, self._receivers)
            if self._tone.weight != 1:
                self._recording.matrix = self._tone.weight * self._recording.matrix
            pairs = self._receiver_of, self._source_of
            self._reciprocity = Reciprocity.of(
                survey, self._sources, self._receivers, pairs, self.discretisation
            )
            self._unrecorded = np.zeros(len(self.rows), dtype=complex)
            for block, entries, positions in self._blocks():
                waves = survey.receivers.unrecorded_waves(
                    self._setting, survey.sources, self._sources[block], self._recording.nodes
                )
                if waves is not None:
                    self._unrecorded[entries] = (self._recording.matrix @ waves.T)[positions]

    def _blocks(
        self, among: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]]:
        """Blocks of sources, with their measurements and the (receiver, source) of each."""
        chosen = np.flatnonzero(np.isin(self._sources, self._sources if among is None else among))
        count = -(-len(chosen) // self._block_size)
        for block in np.array_split(chosen, count) if count else ():
            entries = np.flatnonzero(np.isin(self._source_of, block))
            columns = np.searchsorted(block, self._source_of[entries])
            yield block, entries, (self._receiver_of[entries], columns)

    def _solve(self, block: np.ndarray) -> Waves:
        assert self._loads is not None
        strengths = 1.0 * (np.arange(len(self._sources))[:, None] == block)
        return self._system.solve(*self._loads.loads(strengths))

    def _recorded(self, waves: Waves) -> np.ndarray:
        return self._recording.matrix @ waves.at(self._recording.nodes)

    def _waves_of(self, block: np.ndarray) -> Waves:
        if (waves := self._waves.get(key := block.tobytes())) is None:
            waves = self._solve(block)
            if self.sample is not None:
                self._waves.pop(self._last_sample, None)
                self._last_sample = key
            if self.kept == "factors and waves":
                self._waves[key] = waves
        return waves

    def _adjoint_loads(
        self, block: np.ndarray, positions: tuple[np.ndarray, np.ndarray], residual: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        strengths = np.zeros((len(self._receivers), len(block)), dtype=complex)
        np.add.at(strengths, positions, residual.conj())
        return self._recording.loads(strengths)

    def _variation(self, space: Space, medium: np.ndarray, direction: np.ndarray) -> Variation:
        self._return_to(space, medium)
        self._varied.aim(direction, self._tone)
        return self._varied

    def _tangent_waves(self, variation: Variation, block: np.ndarray, waves: Waves) -> Waves:
        nodes = np.arange(waves.owned if self._dependent_sources else 0)
        loads = np.zeros((len(nodes), len(block)), dtype=complex)
        v = TestFunction(self.discretisation.space)
        for index in np.intersect1d(block, self._dependent_sources):
            real, imaginary = map(variation.load, self._load_forms(index, v))
            loads[:, np.searchsorted(block, index)] += real + 1j * imaginary
        return self._system.solve(nodes, loads, scattering=Scattering(waves, variation.matrices))

    def _load_forms(self, index: int, v: Expression) -> list[ufl.Form | None]:
        return self._survey.sources.medium_dependent_forms(self._setting, self._sources[index], v)

    def _load_derivative(self, block: np.ndarray, adjoints: Waves) -> np.ndarray | float:
        derivative: np.ndarray | float = 0.0
        if not self._dependent_sources:
            return derivative
        everywhere = adjoints.everywhere()
        for index in np.intersect1d(block, self._dependent_sources):
            adjoint, functional = everywhere[:, np.searchsorted(block, index)], 0
            for part, values in enumerate((adjoint.real, -adjoint.imag)):
                test = as_function(self.discretisation.space, values)
                functional += self._load_forms(index, test)[part] or 0
            derivative = derivative + self.discretisation.boundary_derivative(functional)
        return derivative

    def _background(self, background: float) -> scipy.sparse.csr_array:
        values = [background, self.discretisation.equation.uniform_loss][: self._fields]
        uniform = np.outer(np.array(values), np.ones(self._medium_space.dof_dset.size))
        self.discretisation.set_medium(self._medium_space, uniform, is_uniform=True)
        return self.discretisation.cells.summed(self.discretisation.assemble(self._tone))
