"""The prior as a penalty, with the weight that the data give it."""

from dataclasses import dataclass, field

import numpy as np

from ...core.linalg import multiply
from ...core.parallel import dot
from ...spectral.layering import Layering, can_have_layers
from ...spectral.operator import WeightedOperator
from ..parts import Attempt, Prior
from ..unknown import Chosen, Unknown
from .blocky import Blocky, Trend
from .calibration import Calibration, calibrate
from .evidence import Hyperparameters, estimate, impose
from .layered import Layered, Layers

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
    """`factor` is on their weight. Where the data have a resolution, TV too may follow layers."""

    factor: float = 1.0
    blocky: Blocky = field(default_factory=Blocky)
    layered: Layered = field(default_factory=Layered)
    follows_layers: bool = True

    keeps = Calibration, Trend, Layers, Hyperparameters, Chosen

    def adapt(self, attempt: Attempt) -> list[Penalty]:
        progress, misfit = attempt.progress, attempt.objective.at_iterate()
        is_due = progress.iteration in _CALIBRATIONS or progress.history[-1].step > _LONG_STEP
        if is_due and not attempt.holds_weight:
            calibrate(attempt.objective, misfit)
        for unknown in attempt.unknowns if self.follows_layers else ():
            may = self.name(unknown) == "layered" or (
                attempt.resolution and not unknown.is_gaussian
            )
            if may and unknown.layering is None and can_have_layers(unknown.space):
                unknown.layering = Layering(unknown.space)
                unknown.operator.measure_in(unknown.layering.metric)
        return [self.penalty(attempt, unknown, misfit) for unknown in attempt.unknowns]

    def name(self, unknown: Unknown) -> str:
        return "layered" if unknown.states[Layers].slope else unknown.present_prior

    def hyperparameters(self, unknown: Unknown) -> dict[str, float]:
        if (state := unknown.states[Hyperparameters]).weight is None:
            return {}
        found = {"length": state.length, "order": state.order, "dispersion": state.dispersion}
        return found | {"weight": self.factor * state.weight, "log": unknown.mapping.log}

    def alpha(self, unknown: Unknown, misfit: float) -> float:
        """The weight of TV."""
        return self.factor * unknown.states[Calibration].weight * np.sqrt(abs(misfit))

    def penalty(self, attempt: Attempt, unknown: Unknown, misfit: float) -> Penalty:
        """At the iterate. It shapes the unknown's operator."""
        operator, none = unknown.operator, np.zeros_like(unknown.w)
        if unknown.is_number:
            return Penalty(operator, 0.0, none, 0.0)
        if unknown.is_gaussian:
            return Penalty(operator, self._imposed(attempt, unknown), none, unknown.w0)
        alpha = self.alpha(unknown, misfit)
        if eps := unknown.states[Layers].slope:
            self.layered.shape(unknown, operator, unknown.layering, eps)
            return Penalty(
                operator, self.layered.weight(attempt.resolution) * alpha, none, unknown.w0
            )
        sharing = [u for u in attempt.unknowns if u.shares_edges and self.name(u) == "blocky"]
        partners = [one for one in sharing if one is not unknown and unknown in sharing]
        level = operator.mean(unknown.w0)
        return Penalty(operator, alpha, self.blocky.shape(unknown, level, partners), level)

    def _imposed(self, attempt: Attempt, unknown: Unknown) -> float:
        """Makes its operator the Gaussian precision, and returns the weight on that."""
        state = unknown.states[Hyperparameters]
        if unknown.precision is not None:
            if unknown.operator.imposed is None:
                unknown.operator.impose(unknown.precision, unknown.prior)
            return 1.0
        if state.weight is None:
            estimate(attempt.objective, unknown)
        impose(unknown)
        return self.factor * (state.weight or 0)
