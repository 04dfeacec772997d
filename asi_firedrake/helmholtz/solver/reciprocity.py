"""Where the sources stand on the receivers, one set of waves does for forward and adjoint ones.

With the receivers' own waves g, a derivative needs the sum of C_rs g_r g_s, where C holds the
residual. A symmetric form sees only C's symmetric part, which is Z'Z after Takagi. So the sum is
that of the squares of the waves Z g.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from mpi4py import MPI

from ...core.parallel import on_root
from ..acquisition.receivers import Receivers
from ..acquisition.sources import PointSources
from ..acquisition.survey import Survey
from ..discretisation.forms import Discretisation

# A square takes two thirds of the work of a pair, and there is one for each receiver.
_MOST_RECEIVERS_PER_SOURCE = 1.5


@dataclass(frozen=True)
class Reciprocity:
    """`pairs` has each measurement's receiver and that under its source, among `count` of them."""

    pairs: tuple[np.ndarray, np.ndarray]
    count: int
    comm: MPI.Comm

    @classmethod
    def of(
        cls,
        survey: Survey,
        sending: np.ndarray,
        listening: np.ndarray,
        pairs: tuple[np.ndarray, np.ndarray],
        waves: Discretisation,
    ) -> Self | None:
        """None where it does not hold, or would not pay.

        `pairs` has each measurement's place among the receivers that are `listening`, and among
        the sources that are `sending`.
        """
        # A user's form may be symmetric at one medium, while its derivative there is not.
        if waves.equation.form:
            return None
        sources, receivers = survey.sources, survey.receivers
        if type(sources) is not PointSources or sources.width or type(receivers) is not Receivers:
            return None
        if len(listening) > _MOST_RECEIVERS_PER_SOURCE * len(sending):
            return None
        # With any tolerance, the derivative would no longer be that of the predictions.
        numbers = {tuple(point): k for k, point in enumerate(receivers.points[listening])}
        under = np.array([numbers.get(tuple(point), -1) for point in sources.points[sending]])
        if (under < 0).any():
            return None
        return cls((pairs[0], under[pairs[1]]), len(listening), waves.comm)

    def strengths(self, factors: np.ndarray) -> np.ndarray:
        """Z, for C with these factors of the measurements. Each row is a wave's, by receiver."""
        matrix = np.zeros((self.count, self.count), dtype=complex)
        np.add.at(matrix, self.pairs, factors)
        # Z is not unique, and all ranks need the same.
        return on_root(self.comm, lambda: _takagi((matrix + matrix.T) / 2))


def _takagi(matrix: np.ndarray) -> np.ndarray:
    """By the real form, whose eigenvalues come in pairs of opposite sign."""
    if not np.isfinite(matrix).all():
        return matrix
    real, imaginary, count = matrix.real, matrix.imag, len(matrix)
    values, vectors = np.linalg.eigh(np.block([[real, imaginary], [imaginary, -real]]))
    return (np.sqrt(values.clip(0)) * (vectors[:count] + 1j * vectors[count:])).T[count:]
