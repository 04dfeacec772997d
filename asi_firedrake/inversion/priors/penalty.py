"""The prior as a penalty, with the weight that the data give it."""

from dataclasses import dataclass, field

import numpy as np

from ...core.linalg import multiply
from ...core.parallel import dot
from ...spectral.layering import Layering, can_have_layers
from ...spectral.operator import WeightedOperator
from ..parts import Attempt, Prior
from ..unknown import Unknown
from .blocky import Blocky, Trend
from .calibration import Calibration, calibrate
from .evidence import Hyperparameters, estimate, impose
from .smooth import Smooth, Smoothness

# The noise is sampled at these iterations of a stage, and after any step as long as this: until
# the medium settles, the residual is mostly signal.
_CALIBRATIONS, _LONG_STEP = (0, 2, 4, 8, 16, 32), 0.1


@dataclass(frozen=True)
class Penalty:
    """alpha (w.(L w) / 2 - support.w), which majorises the TV term at the iterate."""

    operator: WeightedOperator
    alpha: float
    support: np.ndarray
    # L_eps sends a constant to zero only up to rounding, so this one is taken out first.
    # A Gaussian prior has its mean here.
    level: float | np.ndarray

    def value(self, w: np.ndarray) -> float:
        centred = w - self.level
        image = 0.5 * multiply(self.operator.stiffness, centred) - self.support
        return self.alpha * dot(self.operator.comm, centred, image)

    def derivative(self, w: np.ndarray) -> np.ndarray:
        return self.alpha * (multiply(self.operator.stiffness, w - self.level) - self.support)


@dataclass(frozen=True)
class Penalties(Prior[Penalty]):
    """`factor` is on their weight. Where the data have a resolution, they may follow layers."""

    factor: float = 1.0
    blocky: Blocky = field(default_factory=Blocky)
    smooth: Smooth = field(default_factory=Smooth)
    follows_layers: bool = True

    keeps = Calibration, Trend, Smoothness, Hyperparameters

    def adapt(self, attempt: Attempt) -> list[Penalty]:
        progress, misfit = attempt.progress, attempt.objective.at_iterate()
        is_due = progress.iteration in _CALIBRATIONS or progress.history[-1].step > _LONG_STEP
        if is_due and not attempt.holds_weight:
            calibrate(attempt.objective, misfit)
        for unknown in attempt.unknowns if self.follows_layers else ():
            may = unknown.prior == "layered" or (attempt.resolution and not unknown.is_gaussian)
            if may and unknown.layering is None and can_have_layers(unknown.space):
                unknown.layering = Layering(unknown.space)
                unknown.operator.measure_in(unknown.layering.metric)
        return [
            self._quadratic(attempt, one) if one.is_gaussian else self._penalty(one, misfit)
            for one in attempt.unknowns
        ]

    def name(self, unknown: Unknown) -> str:
        return unknown.prior or ("smooth" if unknown.states[Smoothness].slope else "blocky")

    def hyperparameters(self, unknown: Unknown) -> dict[str, float]:
        if (state := unknown.states[Hyperparameters]).weight is None:
            return {}
        found = {"length": state.length, "order": state.order, "dispersion": state.dispersion}
        return found | {"weight": self.factor * state.weight, "log": unknown.mapping.log}

    def _quadratic(self, attempt: Attempt, unknown: Unknown) -> Penalty:
        operator, state, weight = unknown.operator, unknown.states[Hyperparameters], 1.0
        if unknown.precision is None:
            if state.weight is None:
                estimate(attempt.objective, unknown)
            impose(unknown)
            weight = self.factor * (state.weight or 0)
        elif operator.imposed is None:
            operator.impose(unknown.precision, unknown.prior)
        return Penalty(operator, weight, np.zeros_like(unknown.w), unknown.w0)

    def _penalty(self, unknown: Unknown, misfit: float) -> Penalty:
        if unknown.is_number:
            return Penalty(unknown.operator, 0.0, np.zeros_like(unknown.w), 0.0)
        level = unknown.operator.mean(unknown.w0)
        chosen = self.smooth if unknown.states[Smoothness].slope else self.blocky
        alpha = self.factor * unknown.states[Calibration].weight * np.sqrt(abs(misfit))
        return Penalty(unknown.operator, alpha, chosen.shape(unknown, level), level)
