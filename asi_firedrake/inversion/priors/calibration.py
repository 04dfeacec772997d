"""What samples of the noise's derivative tell: the penalty's weight, and the illumination.

TV with weight alpha keeps a feature only if the misfit pulls on it harder than alpha times its
perimeter. Written as div p, a derivative pulls with |p|. So the noise is just kept out when alpha
is the size of the p that noise alone gives, and that can be sampled with one adjoint solve.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core.parallel import extremes
from ..objective import Objective
from ..state import number, vector
from ..unknown import Unknown

# Shares of the domain's size: for local means, and the largest scale of p.
_LENGTH, _FLOW_LENGTH = 0.04, 0.1
NOISE_SAMPLES = 2


@dataclass
class Calibration:
    # The diagonal of the misfit's Hessian over its mean.
    illumination: np.ndarray = vector("illumination")
    # alpha over the root of the misfit.
    weight: float = number("pull", 0.0)


def calibrate(objective: Objective, misfit: float) -> None:
    samples = [objective.noise_derivative(seed) for seed in range(NOISE_SAMPLES)]
    for unknown, duals in zip(objective.unknowns, zip(*samples, strict=True), strict=True):
        state = unknown.states[Calibration]
        if unknown.is_number:
            state.illumination = np.ones_like(unknown.w)
            continue
        size = unknown.smoother.domain_size
        flow = np.mean([unknown.smoother.flow(one, _FLOW_LENGTH * size) ** 2 for one in duals], 0)
        state.illumination = illumination(unknown, duals)
        typical = np.exp(unknown.operator.mean(local_log_mean(unknown, flow, _LENGTH * size)))
        state.weight = float(np.sqrt(typical / abs(misfit)))


def illumination(unknown: Unknown, samples: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """The diagonal of the Gauss-Newton Hessian, which is the samples' variance, over its mean."""
    variance = np.mean([(dual / unknown.operator.volumes) ** 2 for dual in samples], axis=0)
    light = np.exp(local_log_mean(unknown, variance, _LENGTH * unknown.smoother.domain_size))
    return light / unknown.operator.mean(light)


def local_log_mean(
    unknown: Unknown, squares: np.ndarray, length: float, floor: float = 1e-6
) -> np.ndarray:
    """Over the unknown nodes nearby. In logarithms, the peaks at sources do not dominate."""
    smoother, free = unknown.smoother, 1.0 * ~unknown.known
    logarithms = np.log(squares + floor * unknown.operator.mean(squares) + 1e-300)
    local = smoother.average(free * logarithms, length) / np.maximum(
        smoother.average(free, length), 1e-200
    )
    return np.clip(local, *extremes(unknown.comm, logarithms))
