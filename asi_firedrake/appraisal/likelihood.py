"""The misfit near a result: its curvature along a few directions, and the noise in its slope."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..adjoint.tangents import Tangents
from ..core.parallel import extremes, total
from ..errors import InputError
from ..inversion.objective import Objective
from ..inversion.steps.curvature import compare_tangent

_NOISE_SAMPLES = 12
# Directions with less than this share of the greatest curvature say nothing of the noise.
_UNSEEN = 1e-4
# Of a field's scale, for a difference of two gradients.
_STEP = 1e-3
# Samples of the noise in an integral are drawn at twice its size. With no count of the data to
# check them by, a quarter is kept as a margin.
_INTEGRAL_GAIN = 1.6


@dataclass(frozen=True)
class Directions:
    """Changes of the searched fields, laid end to end, each in a row of `changes`.

    The Hessian along them is the sum over the ranks of `left` @ `right`.T.
    """

    changes: np.ndarray
    left: np.ndarray
    right: np.ndarray

    def combined(self, weights: np.ndarray) -> Self:
        return type(self)(*(weights @ rows for rows in vars(self).values()))

    def __add__(self, other: Self) -> Self:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*map(np.vstack, pairs))


class Likelihood:
    """Of the misfit at the objective's iterate. Vectors hold all fields, laid end to end."""

    def __init__(self, objective: Objective, may_use_tangent: bool = True) -> None:
        self._objective, self._unknowns = objective, objective.unknowns
        self.comm = self._unknowns[0].comm
        self._centre = np.concatenate([unknown.w for unknown in self._unknowns])
        self._cuts = np.cumsum([len(unknown.w) for unknown in self._unknowns])[:-1]
        self._has_left = True
        self.return_to_result()
        tangents = Tangents(objective.functional)
        is_stated = objective.squares.are_all_of(self.value)
        is_squares = is_stated or tangents.are_whole()
        has_tangent = may_use_tangent and tangents.are_whole() and compare_tangent(objective)[0]
        self._tangents = tangents if has_tangent else None
        self._share = 1.0
        self._count = objective.squares.count() if is_stated else 0
        self.noise = np.array([self._noise_sample(seed) for seed in range(_NOISE_SAMPLES)])
        self.noise /= 1.0 if is_squares else _INTEGRAL_GAIN

    def split(self, vectors: np.ndarray) -> list[np.ndarray]:
        return np.split(vectors, self._cuts, axis=-1)

    def spread(self, index: int, rows: np.ndarray) -> np.ndarray:
        """Changes of one field as changes of all. Its known nodes stay."""
        whole = np.zeros((len(rows), len(self._centre)))
        self.split(whole)[index][:] = rows * ~self._unknowns[index].known
        return whole

    def at(self, change: np.ndarray) -> tuple[float, np.ndarray]:
        """The misfit and its derivative."""
        return self.value_at(change), np.concatenate(self._objective.derivative())

    def value_at(self, change: np.ndarray) -> float:
        self._has_left = True
        for unknown, w in zip(self._unknowns, self.split(self._centre + change), strict=True):
            unknown.w = w
        return self._objective.at_iterate()

    def return_to_result(self) -> None:
        if self._has_left:
            self.value, self.slope = self.at(np.zeros_like(self._centre))
        self._has_left = False

    def probed(self, changes: np.ndarray) -> Directions:
        """By Gauss-Newton if the tape has tangents. The tape must not have left the result."""
        if self._tangents is not None:
            try:
                with self._objective.sketched(has_tangent=True) as self._share:
                    rows = np.array([self._tangent(self._tangents, change) for change in changes])
                return Directions(changes, rows, rows)
            except NotImplementedError:
                self._tangents = None
        return Directions(changes, changes, np.array([self._difference(c) for c in changes]))

    def hessian(self, directions: Directions) -> np.ndarray:
        """Without the negative curvature that a residual can cause."""
        matrix = total(self.comm, directions.left @ directions.right.T)
        sizes = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / np.outer(sizes, sizes))
        return (vectors * values.clip(0)) @ vectors.T * np.outer(sizes, sizes)

    def along(self, directions: Directions, duals: np.ndarray) -> np.ndarray:
        return total(self.comm, duals @ directions.changes.T)

    def dispersion(self, directions: Directions) -> float:
        """The misfit over the negative log-likelihood: for white noise, its variance.

        The derivative's noise has this factor times the Hessian as its covariance. The samples
        lack what the medium has fitted of it, so a count of the data sets a floor if there is one.
        """
        curvatures = np.diag(self.hessian(directions))
        variances = np.mean(self.along(directions, self.noise) ** 2, axis=0)
        if not (seen := curvatures > _UNSEEN * curvatures.max()).any():
            raise InputError("the functional does not change with the medium: nothing to appraise")
        floor = 1e-24 * curvatures.max() * self._unknowns[0].scale ** 2
        count: float = self._count
        if self._tangents is not None:
            count = self.comm.allreduce(np.count_nonzero(directions.left.any(axis=0))) / self._share
        if count:
            floor = max(floor, 2 * self.value / count)
        return max(float(np.mean(variances[seen] / curvatures[seen])), floor)

    def _noise_sample(self, seed: int) -> np.ndarray:
        with self._objective.sketched(self._tangents is not None, seed / _NOISE_SAMPLES):
            return np.concatenate(self._objective.noise_derivative(seed))

    def _tangent(self, tangents: Tangents, change: np.ndarray) -> np.ndarray:
        return tangents.along(self._objective.as_changes(self.split(change)))

    def _difference(self, change: np.ndarray) -> np.ndarray:
        pairs = zip(self._unknowns, self.split(change), strict=True)
        size = max(np.abs(extremes(self.comm, part)).max() / u.scale for u, part in pairs)
        if size == 0:
            return change
        return (self.at(_STEP / size * change)[1] - self.slope) * size / _STEP
