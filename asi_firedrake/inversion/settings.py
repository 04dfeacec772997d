"""The strategies, as plain settings that can be checked without loading Firedrake."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from ..errors import InputError

if TYPE_CHECKING:
    from ..core.linalg import Options
    from ..spectral.weights import Weight

# Stands for a setting that is not a plain value.
OWN = "the user's own"


@dataclass(frozen=True, kw_only=True)
class Settings:
    modes: int | None = None
    weight: Weight = "power"
    q: float = 2.0
    solver_parameters: Options | None = None
    options_prefix: str = "spectral_"

    def described(self) -> dict[str, str | float | None]:
        """The settings that shape the result, as plain values."""
        settings = {
            name: value if isinstance(value, str | int | float | None) else OWN
            for name, value in vars(self).items()
            if name not in ("solver_parameters", "options_prefix")
        }
        return {"strategy": type(self).__name__.lower(), **settings}

    def _require_positive(self, *names: str) -> None:
        for name in names:
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{name} must be positive, not {value}")


@dataclass(frozen=True, kw_only=True)
class Guided(Settings):
    """A penalty that the data weight and choose, minimised along the smoothed gradient.

    It is `Spectral` without the eigenfunctions, and so a TV inversion in which L_eps only models
    the penalty and smooths the gradient.

    No setting carries a unit, and none should need changing.

    :param modes: eigenfunctions in the result's `space`. By default 16, or all there are.
    :param inner_steps: quasi-Newton steps between two adaptations of L_eps.
    :param memory: past steps that stay in the space, with the curvature that they showed.
    :param penalty: a factor on the weight of the penalty that the data choose.
    :param sharpen: penalise less along the interfaces found so far, and more away from them.
    :param tolerance: stop once an outer iteration changes the medium by this share of its
        distance from the start. Stages end at ten times this, but for the last and one that
        the last only refines.
    :param iterations_per_stage: a cap on the outer iterations. Those two get three times it.
    :param gauss_newton: for a `sum_of_squares` or integrals of squares over the boundary, take one
        Gauss-Newton step in place of the quasi-Newton ones.
    :param rescue: begin a stage of waves again from other starts, if it does not fit its data.
    :param weight: the weight of L_eps, with its `q`, as in `decompose`.
    :param solver_parameters: PETSc and SLEPc options, with their `options_prefix`, likewise.
    """

    modes: int | None = None
    inner_steps: int = 4
    memory: int = 20
    penalty: float = 1.0
    sharpen: bool = True
    tolerance: float = 0.004
    iterations_per_stage: int = 15
    gauss_newton: bool = True
    rescue: bool = True

    def __post_init__(self) -> None:
        self._require_positive("modes", "inner_steps", "memory", "penalty", "tolerance")
        self._require_positive("iterations_per_stage")


@dataclass(frozen=True, kw_only=True)
class Spectral(Guided):
    """The default: steps in the eigenfunctions of a prior that follows the medium.

    It has all the settings of `Guided`, and the same penalty.

    :param modes: the eigenfunctions to search, which the result's `space` holds. By default 50;
        fewer on tiny meshes and, down to 12, on those of over 22,000 nodes. With `angle=0` 200, or
        400 from a start that is not uniform.
    :param angle: a direction in the eigenfunctions is taken if its cosine with the smoothed
        gradient is at least this, and the smoothed gradient otherwise. With 0 that never joins.
    """

    angle: float = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.angle <= 1:
            raise InputError(f"angle is a cosine from 0 to 1, not {self.angle}")


LITERAL = {"eps": 1e-8, "eps_psi": 0.005, "eps_nu": 0.005, "eps_tol": 0.005}
LITERAL |= {"iterations_per_stage": 30, "subtract_background": True}
LITERAL |= {"start_from_filtered": False, "sensitive": False}
_ADAPTIVE = {"inner_steps": 10, "eigen_sweeps": 1, "subtract_background": False}
_ADAPTIVE |= {"start_from_filtered": True, "sensitive": True}


@dataclass(frozen=True, kw_only=True)
class Published(Settings):
    """The paper's method: minimise, merge, filter, truncate. There is no penalty.

    The data choose what is left as None. As in the paper, `eps`, `eps_nu` and `eps_tol` are in
    the medium's own units. If none of them is given, it searches the logarithm as `Guided` does.

    :param literal: run the loop as printed, with the values of the paper's section 4.1 for what
        is left as None. On noisy data it runs away, and warns of that.
    :param modes: J_1, the dimension of the first space.
    :param new_modes: K, the eigenfunctions added each time. By default twice `modes`. From a
        start that is not uniform, twice the present dimension, within two to four times `modes`.
        In the literal loop, the present dimension.
    :param max_modes: a ceiling on the dimension, which the paper lacks.
    :param eps: in the weight of L_eps. By default it follows the mean slope. Literal: 1e-8.
    :param eps_psi: the first tolerance of the filter and of the truncation. By default each one
        follows the noise. Literal: 0.005.
    :param rho_0: the dimension shrinks by no more than this factor. If it would, a given
        `eps_psi` halves.
    :param rho_1: if the dimension grows by more than this factor, a given `eps_psi` doubles.
    :param eps_nu: go to the next stage once a step's L2 norm is below this. By default, once
        the filter takes back what the inner solve gains. Literal: 0.005.
    :param eps_tol: likewise, stop in the last stage.
    :param gradient_tolerance: BFGS stops once the gradient has fallen by this factor.
    :param inner_steps: a cap on the BFGS steps in one space. By default 10. Literal: none.
    :param iterations_per_stage: a cap on the outer iterations of each stage. By default 8, and
        16 in the last; 30 if the stage has a tolerance, as in the literal loop.
    :param subtract_background: take the eigenfunctions of L_eps[u - phi_0], not of L_eps[u].
        The default only in the literal loop.
    :param start_from_filtered: start BFGS from the filtered iterate, not from the iterate. The
        default, except in the literal loop.
    :param sensitive: also keep the eigenfunctions to which the misfit is most sensitive, after
        Gleichmann and Grote. The default. The literal loop does not have it.
    :param eigen_sweeps: refine the last eigenfunctions by this many sweeps of inverse iteration.
        By default one. The literal loop computes them afresh, to convergence.
    :param weight: the weight of L_eps, with its `q`, as in `decompose`.
    :param solver_parameters: PETSc and SLEPc options, with their `options_prefix`, likewise.
    """

    literal: bool = False
    modes: int = 100
    new_modes: int | None = None
    max_modes: int = 800
    eps: float | None = None
    eps_psi: float | None = None
    rho_0: float = 0.8
    rho_1: float = 1.2
    eps_nu: float | None = None
    eps_tol: float | None = None
    gradient_tolerance: float = 1e-6
    inner_steps: int | None = None
    iterations_per_stage: int | None = None
    subtract_background: bool | None = None
    start_from_filtered: bool | None = None
    sensitive: bool | None = None
    eigen_sweeps: int | None = None

    def has_units(self) -> bool:
        return self.literal or bool(self.eps or self.eps_nu or self.eps_tol)

    def completed(self) -> Published:
        """With the fixed defaults filled in. What the data choose stays None."""
        defaults: dict = LITERAL if self.literal else _ADAPTIVE
        unset = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        return replace(self, **unset)

    def described(self) -> dict[str, str | float | None]:
        return Settings.described(self.completed())

    def __post_init__(self) -> None:
        self._require_positive("modes", "new_modes", "max_modes", "eps", "eps_psi", "eps_nu")
        self._require_positive("eps_tol", "gradient_tolerance", "inner_steps", "eigen_sweeps")
        self._require_positive("iterations_per_stage")
        if self.literal and self.sensitive:
            raise InputError(
                "the literal loop has no selection by sensitivity: set only one of them"
            )
        if not 0 <= self.rho_0 <= 1 <= self.rho_1:
            raise InputError(f"need 0 <= rho_0 <= 1 <= rho_1, not {self.rho_0} and {self.rho_1}")


STRATEGIES: dict[str, type[Guided | Published]] = {
    "spectral": Spectral,
    "guided": Guided,
    "published": Published,
}
