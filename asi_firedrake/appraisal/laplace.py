"""The Laplace approximation under a Gaussian prior: the prior, less what the data have told.

It works on whole vectors, in coordinates in which the prior is white. There the misfit's Hessian
has few eigenvalues that matter, and the block Lanczos method finds them.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ..inversion.priors.evidence import whitened

_BLOCK = 10
# Directions are added until a block shows fewer new degrees of freedom than this.
_LEAST_GAIN = 0.1
# A variance is exact in the data's directions and the prior's lowest modes, and sampled beyond.
_MODES, _DRAWS, _AT_ONCE = 100, 1000, 50
# A prior that leaves something free, such as a level, holds it by this share of its diagonal.
_SINGULAR, _HOLD = 1e-11, 1e-9


class Laplace:
    """Feed `learn` with the Hessian's action on the `probes`, until there are none."""

    def __init__(self, precision: scipy.sparse.sparray) -> None:
        diagonal = precision.diagonal()
        factors = _factorised(precision)
        if factors is None or (factors.U.diagonal()[factors.perm_r] < _SINGULAR * diagonal).any():
            factors = _factorised(precision + scipy.sparse.diags_array(_HOLD * diagonal))
        assert factors is not None
        self._factors, self._size = factors, len(diagonal)
        pivots = scipy.sparse.diags_array(np.sqrt(np.abs(factors.U.diagonal())))
        self._root = scipy.sparse.csr_array(factors.L @ pivots)[factors.perm_r]
        self._random = np.random.default_rng(0)
        self._basis = self._images = self._informed = np.empty((0, self._size))
        self._gains = np.empty(0)
        self._next = _beyond(self._basis, self._white(_BLOCK))

    def probes(self) -> np.ndarray:
        return self._coloured(self._next)

    def learn(self, responses: np.ndarray) -> None:
        images, before = self._dual(responses), self._freedom()
        self._basis = np.vstack([self._basis, self._next])
        self._images = np.vstack([self._images, images])
        # Nyström's approximation is the square of this.
        root = whitened(self._basis @ self._images.T) @ self._images
        gains, vectors = np.linalg.eigh(root @ root.T)
        kept = gains > 1e-14 * gains.max(initial=0)
        self._gains = gains[kept]
        self._informed = (vectors[:, kept] / np.sqrt(self._gains)).T @ root
        is_done = abs(self._freedom() - before) < _LEAST_GAIN
        self._next = images[:0] if is_done else _beyond(self._basis, images)

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        white = random.normal(size=(count, self._size))
        told = (white @ self._informed.T) * (1 - (1 + self._gains) ** -0.5)
        return self._coloured(white - told @ self._informed)

    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the posterior, and of the prior."""
        modes = self._white(_MODES)
        for _ in range(2):
            modes = _beyond(self._informed, self._dual(self._coloured(modes)))
        rest, exact = (self._coloured(modes) ** 2).sum(axis=0), np.vstack([self._informed, modes])
        # Each coordinate enters one draw, with a random sign: exact if there are enough draws.
        draws = np.arange(min(self._size, _DRAWS))
        owners = self._random.permutation(self._size) % len(draws)
        signs = self._random.choice([-1.0, 1.0], self._size)
        for some in np.array_split(draws, -(-len(draws) // _AT_ONCE)):
            white = signs * (owners == some[:, None])
            rest += (self._coloured(white - white @ exact.T @ exact) ** 2).sum(axis=0)
        squares = self._coloured(self._informed) ** 2
        return rest + 1 / (1 + self._gains) @ squares, rest + squares.sum(axis=0)

    def _freedom(self) -> float:
        return float(np.sum(self._gains / (1 + self._gains)))

    def _white(self, count: int) -> np.ndarray:
        return self._random.normal(size=(count, self._size))

    def _coloured(self, white: np.ndarray) -> np.ndarray:
        return self._factors.solve(self._root @ white.T).T if len(white) else white

    def _dual(self, loads: np.ndarray) -> np.ndarray:
        """The transpose of `_coloured`."""
        return (self._root.T @ self._factors.solve(loads.T)).T if len(loads) else loads


def _factorised(matrix: scipy.sparse.sparray) -> scipy.sparse.linalg.SuperLU | None:
    """Without pivoting, so that L times the root of U's diagonal is Cholesky's factor."""
    try:
        return scipy.sparse.linalg.splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:
        return None


def _beyond(basis: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The orthonormal rows that `vectors` add to `basis`."""
    for least in (1e-12 * np.linalg.norm(vectors), 0.5):
        _, sizes, rows = np.linalg.svd(vectors - vectors @ basis.T @ basis, full_matrices=False)
        vectors = rows[sizes > least]
    return vectors
