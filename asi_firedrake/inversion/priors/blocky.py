"""The penalty for media of pieces: total variation, by lagged diffusivity."""

from dataclasses import dataclass

import numpy as np

from ...core.linalg import multiply
from ..state import vector
from ..unknown import Unknown

# Of TV, as a share of the mean slope.
EPS = 0.02
# Shares of the domain's size: of a field's broad part, and over which a direction is averaged.
BROAD, _INTERFACE_REACH = 0.02, 0.04


@dataclass
class Trend:
    values: np.ndarray | None = vector("trend", constant=True)


@dataclass(frozen=True)
class Blocky:
    """`trust` is the share of TV's pull on the start's trend that is taken off.

    With none, a trend that the data barely see is flattened. With all of it, nothing would keep
    that trend from steepening.
    """

    sharpen: bool = True
    trust: float = 0.7

    def shape(self, unknown: Unknown, level: float) -> np.ndarray:
        """Make the unknown's operator L_eps[w], and return the penalty's support."""
        operator, smoother, trend = unknown.operator, unknown.smoother, unknown.states[Trend]
        w, slope, size = unknown.w, smoother.slope(unknown.w), smoother.domain_size
        mean_slope, steep = operator.mean(slope), unknown.scale / size
        is_flat = mean_slope < 1e-9 * steep

        sharpens = self.sharpen and not is_flat
        operator.emphasis.dat.data_wo[:] = smoother.emphasis(slope) if sharpens else 1.0
        if unknown.layering is not None and is_flat:
            unknown.layering.forget()
        elif unknown.layering is not None:
            unknown.layering.follow(w, mean_slope, smoother, _INTERFACE_REACH * size)

        eps, support = 0.1 * steep if is_flat else EPS * mean_slope, np.zeros_like(slope)
        if not unknown.starts_uniform():
            if trend.values is None:
                # Smoothed, so that the start's own interfaces are free to move.
                trend.values = smoother.average(unknown.w0, BROAD * size)
            operator.update(trend.values, eps)
            support = self.trust * multiply(operator.stiffness, trend.values - level)
        operator.update(w, eps)
        return support
