"""An estimate of the memory that the wave solves take, fitted to benchmarks/ring.py."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from mpi4py import MPI

from ..core.memory import memory_limit, require_memory
from .acquisition.survey import Survey

_COMPLEX = 16
# By dimension, for each unknown: the mesh, the cells' matrices and the medium's transfer.
_MESH_BYTES = {1: 500, 2: 2300, 3: 7000}
# The share of that which is left if the matrices are packed.
_PACKED = 0.6
# The factors of a cube with more nodes across have large fronts, in single precision.
_ACROSS_IN_DOUBLE = 32
Kept: TypeAlias = Literal["nothing", "factors", "factors and waves"]
REMEDY = "check the units of speed, length and frequency, or lower points_per_wavelength"


class Holding(NamedTuple):
    """What is kept from a prediction for its derivatives, and the bytes that all then takes."""

    kept: Kept
    size: float


@dataclass(frozen=True)
class MemoryModel:
    """`dense_ranks` share a domain and eliminate it all. It is zero if PETSc does the rest.

    Each frequency has so many `tones`, with factors and waves of their own.
    """

    dimension: int
    sources_per_block: int
    dense_ranks: int
    tones: int = 1
    is_packed: bool = False

    def factor_bytes(self, unknowns: float) -> float:
        """Under nested dissection, for one frequency."""
        across = unknowns ** (1 / 3)
        if self.dense_ranks:
            across = (across + min(across, _ACROSS_IN_DOUBLE)) / 2
        fill = {1: 12, 2: 3.2 * np.log2(unknowns), 3: 9.5 * across}[self.dimension]
        return _COMPLEX * unknowns * fill * (1 if self.dense_ranks else self.dimension + 0.5)

    def wave_bytes(self, survey: Survey, unknowns: dict[float, int]) -> tuple[float, float]:
        """What the solves at all frequencies need, and what it takes to keep their waves too."""
        largest = max(unknowns.values())
        mesh_bytes = _MESH_BYTES[self.dimension] * (_PACKED if self.is_packed else 1.0)
        needed, waves = mesh_bytes * sum(set(unknowns.values())), 0.0
        for frequency, size in unknowns.items():
            at_frequency = survey.frequency == frequency
            sources = len(np.unique(survey.source[at_frequency]))
            # The wave of a point is stored only on the fronts above it.
            is_local = survey.sources.inside and survey.sources.points is not None
            stored = min(size, 30 * self._cut(size)) if is_local else size
            waves += _COMPLEX * stored * sources * self.tones
            needed += self.factor_bytes(size) * self.tones
            if not survey.sources.inside:
                receivers = len(np.unique(survey.receiver[at_frequency]))
                needed += _COMPLEX * size * (sources + receivers)
        needed += _COMPLEX * self._cut(largest) ** 2 * (1 + 1.5 * self.dense_ranks)
        needed += _COMPLEX * largest * min(self.sources_per_block, len(survey.sources))
        return needed, waves

    def holding(self, survey: Survey, unknowns: dict[float, int], comm: MPI.Comm) -> Holding:
        """As much as there is room for. Refuses what cannot fit with one set of factors."""
        needed, waves = self.wave_bytes(survey, unknowns)
        factors = [self.factor_bytes(size) for size in unknowns.values()] * self.tones
        least, room = needed - sum(factors) + max(factors), memory_limit(comm) / 1.5
        require_memory(
            comm,
            least,
            f"waves of up to {max(unknowns):g} Hz, with {max(unknowns.values()):,} unknowns,",
            REMEDY,
        )
        if needed + waves < room:
            return Holding("factors and waves", needed + waves)
        if needed < room or len(factors) == 1:
            return Holding("factors", needed)
        return Holding("nothing", least)

    def _cut(self, unknowns: float) -> float:
        """The nodes on a cut through the domain."""
        return unknowns ** (1 - 1 / self.dimension)
