"""Unknowns that turn the predictions' phases in proportion, as small shifts and delays do."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

# What holds them near zero, as a share of the data's pull. It settles what the data cannot see.
_HOLD = 0.003


def indicators(groups: np.ndarray, count: int = 0) -> scipy.sparse.csr_array:
    """A column for each group."""
    entries = np.ones(len(groups)), (np.arange(len(groups)), groups)
    return scipy.sparse.csr_array(entries, (len(groups), count or groups.max() + 1))


class Statics:
    """`turns` gives the phase of each measurement. The unknowns of one owner are held alike.

    `powers` are the data's weighted squares. Each step allows for the phases of the `factors`.
    """

    def __init__(
        self,
        turns: scipy.sparse.csr_array,
        owners: np.ndarray,
        powers: np.ndarray,
        factors: list[scipy.sparse.csr_array],
    ) -> None:
        self.turns, self._whole = turns, scipy.sparse.hstack([turns, *factors], format="csr")
        normal = self._whole.T @ scipy.sparse.diags_array(powers) @ self._whole
        self.holds = _HOLD * np.bincount(owners, powers @ turns**2)[owners]
        ridge = np.r_[self.holds, 1e-6 * normal.diagonal()[len(owners) :]]
        ridge[ridge == 0] = 1
        self._solver = scipy.sparse.linalg.splu((normal + scipy.sparse.diags_array(ridge)).tocsc())

    def step(self, present: np.ndarray, pulls: np.ndarray) -> np.ndarray:
        """Gauss-Newton's. `pulls` are minus the misfit's derivatives in each phase."""
        loads = self._whole.T @ pulls
        loads[: len(present)] -= self.holds * present
        return self._solver.solve(loads)[: len(present)]
