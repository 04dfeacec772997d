"""How sources and receivers meet the nodes of a wave mesh."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from .discretisation import Discretisation


class Footprint:
    """A matrix with a row for each source or receiver, held on the local nodes that it touches."""

    def __init__(self, matrix: scipy.sparse.csr_array | np.ndarray) -> None:
        self.width = matrix.shape[1]
        self.nodes: np.ndarray | slice = slice(None)
        self.matrix = matrix
        if scipy.sparse.issparse(matrix):
            self.nodes = np.unique(matrix.indices)
            self.matrix = matrix[:, self.nodes]

    def apply(self, waves: np.ndarray) -> np.ndarray:
        """This rank's share of each row times each wave: one line per wave."""
        return waves[:, self.nodes] @ self.matrix.T

    def conjugated_loads(self, strengths: np.ndarray) -> np.ndarray:
        """The conjugate of each line of `strengths` times the matrix, on all local nodes."""
        loads = np.zeros((len(strengths), self.width), dtype=complex)
        loads[:, self.nodes] = np.conj(strengths @ self.matrix)
        return loads


@dataclass(frozen=True)
class Setting:
    """What sources and receivers need to know of one frequency."""

    discretisation: Discretisation
    omega: float
    cell_size: float
    box: np.ndarray
    # The matrix of a uniform medium with the given squared speed, times each row of a block.
    apply_background: Callable[[float, np.ndarray], np.ndarray]
