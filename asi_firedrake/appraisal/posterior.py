"""The posterior of a result whose fields all have Gaussian priors. Rank 0 holds its algebra."""

import functools
import warnings

import numpy as np
import scipy.sparse
from firedrake import Function

from ..core.fields import as_function
from ..core.gather import node_order
from ..core.members import Members
from ..core.parallel import in_bulk, on_root
from ..inversion.objective import Objective
from ..inversion.steps.curvature import curvature_of
from ..inversion.unknown import Unknown
from .laplace import Laplace

_MOST_PROBES = 400
# The prior deviation of a number in "R", over its scale.
_VAGUE = 10.0


class Posterior:
    """At the objective's iterate. `chosen` has each unknown's hyperparameters."""

    def __init__(
        self,
        objective: Objective,
        chosen: list[dict[str, float]],
        members: Members | None,
        may_use_tangent: bool,
    ) -> None:
        self._unknowns = unknowns = objective.unknowns
        self._comm, self._orders = unknowns[0].comm, [node_order(u.space) for u in unknowns]
        self._centres = [unknown.w for unknown in unknowns]
        self._dispersion = next((one["dispersion"] for one in chosen if one), 1.0)
        self._free = self._gathered([1.0 * ~unknown.known for unknown in unknowns]) > 0
        blocks = [self._precision(*pair) for pair in zip(unknowns, chosen, strict=True)]
        self._laplace: Laplace

        def factorise() -> None:
            whole = scipy.sparse.block_diag(blocks, "csr")
            self._laplace = Laplace(whole[self._free][:, self._free] / self._dispersion)

        on_root(self._comm, factorise)
        objective.tangent = None if may_use_tangent else (False, [])
        curvature = curvature_of(objective)
        is_root, used = self._comm.rank == 0, 0
        while True:
            probes = self._laplace.probes() if is_root else np.empty((0, 0))
            # Rounding must not part the members of an ensemble.
            probes = probes if members is None else in_bulk(members.comm).bcast(probes)
            if not (count := self._comm.bcast(len(probes))) or used >= _MOST_PROBES:
                break
            responses = [
                self._gathered(curvature(self._scattered(probes, k)))[self._free]
                for k in range(count)
            ]
            used += count
            on_root(self._comm, functools.partial(self._learn, responses))
        if count:
            message = f"the data tell of over {used} directions, so the error bars are too wide"
            warnings.warn(message, stacklevel=1)

    def maps(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each unknown's deviation, and the share of its prior variance that the data remove."""
        both = np.array(self._laplace.variances() if self._comm.rank == 0 else [])
        found, variances = [], (self._scattered(both, row) for row in (0, 1))
        for unknown, w, left, prior in zip(self._unknowns, self._centres, *variances, strict=True):
            resolved = ~unknown.known * (1 - left / np.where(prior > 0, prior, 1))
            if unknown.mapping.log:
                left = np.expm1(left) * np.exp(2 * w + left)
            found.append((np.sqrt(left), resolved))
        return found

    def samples(self, place: int, count: int, seed: int) -> list[Function]:
        """Of one unknown. The same seed gives those of the others that belong with them."""
        unknown, random, drawn = self._unknowns[place], np.random.default_rng(seed), []
        for _ in range(count):
            change = self._laplace.draw(random, 1) if self._comm.rank == 0 else np.empty(0)
            w = self._centres[place] + self._scattered(change, 0)[place]
            drawn.append(as_function(unknown.space, unknown.mapping.medium(w), "sample"))
        return drawn

    def _learn(self, responses: list[np.ndarray]) -> None:
        self._laplace.learn(np.array(responses) / self._dispersion)

    def _precision(
        self, unknown: Unknown, chosen: dict[str, float]
    ) -> scipy.sparse.csr_array | None:
        if unknown.is_number:
            return scipy.sparse.csr_array([[self._dispersion / (_VAGUE * unknown.scale) ** 2]])
        if (matrix := unknown.precision) is None:
            matrix = unknown.matern.precision(chosen["length"], int(chosen["order"]))
        starts, columns, values = matrix.getValuesCSR()
        shape = len(unknown.w), unknown.space.dim()
        parts = in_bulk(self._comm).gather(scipy.sparse.csr_array((values, columns, starts), shape))
        if self._comm.rank:
            return None
        order = self._orders[self._unknowns.index(unknown)].order
        return chosen.get("weight", 1.0) * scipy.sparse.vstack(parts, "csr")[order][:, order]

    def _gathered(self, vectors: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([o.gather(v) for o, v in zip(self._orders, vectors, strict=True)])

    def _scattered(self, rows: np.ndarray, index: int) -> list[np.ndarray]:
        """One of rank 0's rows, which hold the free nodes of all unknowns."""
        if self._comm.rank:
            return [order.scatter(None) for order in self._orders]
        whole = np.zeros(len(self._free))
        whole[self._free] = rows[index]
        parts = np.split(whole, np.cumsum([u.space.dim() for u in self._unknowns])[:-1])
        return [order.scatter(part) for order, part in zip(self._orders, parts, strict=True)]
