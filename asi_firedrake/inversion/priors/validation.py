"""Cross-validation of a prior, on the problem linearised at the iterate.

With the misfit's Hessian H, a penalty's Hessian R and a sample n of the derivative that noise
gives, leaving out each datum in turn raises the misfit by about n . (H + R)^-1 n. That is
Takeuchi's criterion, which Stone showed to be leave-one-out cross-validation to first order. A
sample has one sign for all the data that share an error, so those are left out together.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ...core.linalg import multiply
from ...core.parallel import dot, total
from ...spectral.basis import extend
from ...spectral.operator import WeightedOperator
from ..objective import Objective
from ..steps.curvature import curvature_in
from ..unknown import Unknown
from .evidence import measure, whitened

# Probes for each length, samples of the noise, and steps of the Krylov method.
_DRAWS, _SAMPLES, _STEPS = 5, 4, 5

Action: TypeAlias = Callable[[np.ndarray], np.ndarray]


class Fit(NamedTuple):
    """`score` is the misfit on left-out data, after a `change` whose `response` is H times it."""

    score: float
    change: np.ndarray
    response: np.ndarray


class Validation:
    """Of one parameter, with the others held. `damping` is a diagonal that stands for H."""

    def __init__(self, objective: Objective, unknown: Unknown, damping: np.ndarray) -> None:
        self._unknown, self._damping, place = unknown, damping, objective.unknowns.index(unknown)
        self._misfit, self._slope = objective.at_iterate(), objective.derivative()[place]
        self._movable = ~(unknown.known | unknown.mapping.blocks(unknown.w, -self._slope))
        self._objective, self._curvature = objective, curvature_in(objective, unknown)
        with objective.sketched(objective.has_tangent) as self._share:
            noise = [objective.noise_derivative(k, amplified=False)[place] for k in range(_SAMPLES)]
            self.measured = measure(objective, unknown, _DRAWS)
        self._noise = self._movable * np.array(noise)

    def of_present(self, operator: WeightedOperator, weight: float, hessian: Action) -> Fit:
        """Under the penalty that the iterate has settled in, which `operator` only resembles."""
        return self._fit(operator, weight, hessian, self._noise[:0])

    def of_quadratic(self, operator: WeightedOperator, weight: float) -> Fit:
        """At the minimum under a quadratic penalty on the change from the start."""

        def hessian(rows: np.ndarray) -> np.ndarray:
            return weight * multiply(operator.stiffness, rows)

        gradient = self._slope + hessian(self._unknown.w - self._unknown.w0)
        return self._fit(operator, weight, hessian, self._movable * -gradient[None])

    def gain(self, of: Fit, over: Fit) -> float:
        """By how many standard errors of their difference the first score is the lower."""
        gap = dot(self._unknown.comm, of.change - over.change, of.response - over.response)
        variance = abs(gap) * 2 * self._misfit / self.measured.size
        return (over.score - of.score) / math.sqrt(variance) if variance else 0.0

    def _fit(
        self, operator: WeightedOperator, weight: float, hessian: Action, descent: np.ndarray
    ) -> Fit:
        """By Galerkin's method in a block Krylov space."""
        comm, precondition = self._unknown.comm, self._preconditioner(operator, weight)
        residuals = loads = np.vstack([self._noise[0], descent])
        basis = responses = pulls = loads[:0]
        for _ in range(_STEPS):
            new = extend(operator.mass, basis, precondition(residuals))
            basis = np.vstack([basis, new])
            with self._objective.sketched(self._objective.has_tangent):
                responses = np.vstack([responses, self._movable * self._curvature(new)])
            pulls = np.vstack([pulls, self._movable * hessian(new)])
            data, penalty = (total(comm, basis @ one.T) for one in (responses, pulls))
            weights = total(comm, loads @ basis.T) @ _inverse(data, penalty)
            residuals = loads - weights @ (responses + pulls)
        # The preconditioner alone gives a guess for each sample, which the first one corrects.
        guesses = total(comm, np.sum(self._noise * precondition(self._noise), axis=1))
        optimism = dot(comm, loads[0], weights[0] @ basis) * guesses.mean() / (guesses[0] or 1)
        change, response = (weights[1:].sum(axis=0) @ rows for rows in (basis, responses))
        if self._share < 1 and len(descent):
            # A change would otherwise be free where the sampled sources do not look.
            response = self._movable * self._curvature(change[None])[0]
        misfit = self._misfit + dot(comm, change, self._slope + response / 2)
        return Fit(misfit + optimism, change, response)

    def _preconditioner(self, operator: WeightedOperator, weight: float) -> Action:
        """It has H exactly along the probes, by Woodbury's formula, and the damping besides."""
        solver, rows = operator.damped_solver(weight, self._damping), self.measured.rows

        def solved(loads: np.ndarray) -> np.ndarray:
            return operator.with_known(solver.solve(loads[:, operator.free]))

        columns = solved(rows)
        core = np.eye(len(rows)) + total(operator.comm, rows @ columns.T)

        def precondition(loads: np.ndarray) -> np.ndarray:
            seen = total(operator.comm, columns @ loads.T)
            return self._movable * (solved(loads) - np.linalg.solve(core, seen).T @ columns)

        return precondition


def _inverse(data: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """Of their sum. A penalty that is not convex counts as flat where it curves down."""
    data, penalty = (data + data.T) / 2, (penalty + penalty.T) / 2
    values, vectors = np.linalg.eigh(penalty)
    unit = whitened(data + (vectors * np.abs(values)) @ vectors.T)
    values, vectors = np.linalg.eigh(unit @ penalty @ unit.T)
    whole = unit @ data @ unit.T + (vectors * values.clip(0)) @ vectors.T
    return unit.T @ np.linalg.pinv(whole, hermitian=True) @ unit
