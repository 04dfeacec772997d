"""The algorithm as Baffet, Grote and Tang published it (arXiv:2006.09682, section 2.2)."""

from dataclasses import dataclass

import numpy as np
import scipy.optimize

from ..core import ledger
from ..errors import InputError, SolverError
from ..spectral.adapt import filter_coefficients, merge, truncate
from ..spectral.basis import products
from ..spectral.eigen import lowest_eigenpairs, refined_eigenpairs
from .objective import Objective
from .strategy import Outcome, Position, Strategy
from .unknown import Unknown

# BFGS begins with a step of unit length: this makes that a small share of the medium.
_FIRST_STEP = 0.02


@dataclass(frozen=True, kw_only=True)
class Published(Strategy):
    """Minimise, merge, filter, truncate. The defaults are those of the paper's section 4.1.

    As in the paper, `eps`, `eps_nu` and `eps_tol` are in the medium's own units.

    :param modes: J_1, the dimension of the first space.
    :param new_modes: K, the eigenfunctions added each time. By default, the present dimension.
    :param max_modes: a ceiling on the dimension, which the paper lacks.
    :param eps: in the weight of L_eps.
    :param eps_psi: the first tolerance of the filter and of the truncation.
    :param rho_0: the dimension shrinks by no more than this factor; if it would, eps_psi halves.
    :param rho_1: if the dimension grows by more than this factor, eps_psi doubles.
    :param eps_nu: go to the next stage once a step's L2 norm is below this.
    :param eps_tol: likewise, stop in the last stage.
    :param gradient_tolerance: BFGS stops once the gradient has fallen by this factor.
    :param inner_steps: a cap on the BFGS steps in one space. Ten or so keep noise out.
    :param iterations_per_stage: a cap on the outer iterations of each stage.
    :param subtract_background: take the eigenfunctions of L_eps[u - phi_0], not of L_eps[u].
    :param start_from_filtered: start BFGS from the filtered iterate, not from the iterate.
    :param eigen_sweeps: refine the last eigenfunctions by this many sweeps of inverse iteration.
        By default they are computed afresh, to convergence.
    :param weight: the weight of L_eps, with its `q`, as in `decompose`.
    :param solver_parameters: PETSc and SLEPc options, with their `options_prefix`, likewise.
    """

    modes: int = 100
    new_modes: int | None = None
    max_modes: int = 800
    eps: float = 1e-8
    eps_psi: float = 0.005
    rho_0: float = 0.8
    rho_1: float = 1.2
    eps_nu: float = 0.005
    eps_tol: float = 0.005
    gradient_tolerance: float = 1e-6
    inner_steps: int | None = None
    iterations_per_stage: int = 30
    subtract_background: bool = True
    start_from_filtered: bool = False
    eigen_sweeps: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("modes", "new_modes", "max_modes", "eps", "eps_psi", "eps_nu")
        self._require_positive("eps_tol", "gradient_tolerance", "inner_steps", "eigen_sweeps")
        self._require_positive("iterations_per_stage")
        if not 0 <= self.rho_0 <= 1 <= self.rho_1:
            raise InputError(f"need 0 <= rho_0 <= 1 <= rho_1, not {self.rho_0} and {self.rho_1}")

    def largest_dimension(self) -> int:
        return 2 * max(self.modes, self.new_modes or 0)

    def iterate(self, objective: Objective, position: Position) -> Outcome:
        unknowns = objective.unknowns
        before = [unknown.w for unknown in unknowns]
        self._minimise(objective, [self.adapt(unknown) for unknown in unknowns])
        steps = [u.operator.norm(u.w - w) for u, w in zip(unknowns, before, strict=True)]
        step = float(np.linalg.norm(steps))
        if step < (self.eps_tol if position.last_stage else self.eps_nu):
            return Outcome(step, "the step fell below its tolerance")
        if position.iteration + 1 >= self.iterations_per_stage:
            return Outcome(step, "the iteration limit was reached")
        return Outcome(step)

    def adapt(self, unknown: Unknown) -> np.ndarray:
        """Make the next search space, and return the coefficients to start from in it."""
        operator, blocks, w = unknown.operator, unknown.blocks, unknown.w
        operator.update(w, self.eps)
        background = operator.background(w)
        interior = w - background
        if self.subtract_background:
            operator.update(interior, self.eps)
        if "basis" in blocks:
            count = min(self.new_modes or len(blocks["basis"]), operator.unknowns)
            _, modes = self._eigenpairs(unknown, count)
            change = background - blocks["background"][0]
            # The change is often rounding alone, which must not become a direction.
            change *= operator.norm(change) > 1e-10 * operator.norm(background)
            merged = merge(operator.mass, modes, change, blocks["basis"])
            basis, quotients, start = self._reduce(unknown, merged, interior)
        else:
            quotients, basis = self._eigenpairs(unknown, self.modes)
            start = products(operator.mass, basis, interior)
        blocks.update(basis=basis, background=background[None])
        unknown.search_in(background, basis, quotients)
        return start

    def _eigenpairs(self, unknown: Unknown, count: int) -> tuple[np.ndarray, np.ndarray]:
        if self.eigen_sweeps is None:
            return lowest_eigenpairs(unknown.operator, count)
        last = unknown.blocks.get("modes", np.empty((0, len(unknown.w))))
        values, modes = refined_eigenpairs(unknown.operator, count, last, self.eigen_sweeps)
        unknown.blocks["modes"] = modes
        return values, modes

    def _reduce(
        self, unknown: Unknown, merged: np.ndarray, interior: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        operator, eps_psi = unknown.operator, unknown.numbers.get("eps_psi", self.eps_psi)
        energy = products(operator.stiffness, merged, merged)
        target = products(operator.mass, merged, interior)
        indicator = filter_coefficients(energy, target, eps_psi)
        dimension = len(unknown.blocks["basis"])
        kept, unknown.numbers["eps_psi"] = truncate(
            indicator, dimension, eps_psi, self.rho_0, self.rho_1
        )
        kept = kept[: self.max_modes]
        start = (indicator if self.start_from_filtered else target)[kept]
        with ledger.phase("dense products"):
            return merged[kept], np.diag(energy)[kept], start

    def _minimise(self, objective: Objective, starts: list[np.ndarray]) -> None:
        unknowns = objective.unknowns
        cuts = np.cumsum([len(start) for start in starts])[:-1]
        units = np.concatenate(
            [
                np.full(len(start), _FIRST_STEP * u.scale * u.operator.norm(np.ones_like(u.w)))
                for u, start in zip(unknowns, starts, strict=True)
            ]
        )

        def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
            value = objective.at_coefficients(np.split(units * x, cuts))
            if not np.isfinite(value):
                raise SolverError("the functional is not finite")
            duals = zip(unknowns, objective.derivative(), strict=True)
            return value, units * np.concatenate([u.restrict(dual) for u, dual in duals])

        x = np.concatenate(starts) / units
        size = np.linalg.norm(value_and_gradient(x)[1])
        if size > 0:
            x = scipy.optimize.minimize(
                lambda x: tuple(part / size for part in value_and_gradient(x)),
                x,
                jac=True,
                method="BFGS",
                options={"gtol": self.gradient_tolerance, "norm": 2, "maxiter": self.inner_steps},
            ).x
        objective.at_coefficients(np.split(units * x, cuts))
        objective.accept()
