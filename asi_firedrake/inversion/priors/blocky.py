"""The penalty for media of pieces: total variation, by lagged diffusivity."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core.linalg import multiply
from ...spectral.operator import WeightedOperator
from ..state import vector
from ..unknown import Unknown
from .calibration import Calibration

# Of TV, as a share of the mean slope.
EPS = 0.02
# Shares of the domain's size: of a field's broad part, and over which a direction is averaged.
_BROAD, _INTERFACE_REACH = 0.02, 0.04
# Over the domain's size, the weight on the level. With more, it would shrink large pieces.
_HOLD = 0.1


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

    def shape(self, unknown: Unknown, level: float, partners: Sequence[Unknown]) -> np.ndarray:
        """Make the unknown's operator L_eps[w], and return the penalty's support."""
        operator, smoother, trend = unknown.operator, unknown.smoother, unknown.states[Trend]
        w, size = unknown.w, smoother.domain_size
        own = smoother.slope(w)
        slope = _joint_slope(unknown, own, partners)
        mean_slope, steep = operator.mean(slope), unknown.scale / size
        is_flat = mean_slope < 1e-9 * steep

        sharpens = self.sharpen and not is_flat
        # Partners say where the edges are. They must not weaken the penalty as a whole.
        gain = mean_slope / max(operator.mean(own), 1e-6 * mean_slope) if not is_flat else 1.0
        if operator.sides is not None:
            # Without the known jumps, the noise would pass for the medium's edges.
            mean_slope = gain * smoother.mean_whole_slope(w)
        local = smoother.emphasis(slope, mean_slope) if sharpens else 1.0
        operator.emphasis.dat.data_wo[:] = gain * local
        if unknown.layering is not None and is_flat:
            unknown.layering.forget()
        elif unknown.layering is not None:
            unknown.layering.follow(w, mean_slope, smoother, _INTERFACE_REACH * size)

        eps, support = 0.1 * steep if is_flat else EPS * mean_slope, np.zeros_like(slope)
        if not unknown.starts_uniform():
            if trend.values is None:
                # Smoothed, so that the start's own interfaces are free to move.
                trend.values = smoother.average(unknown.w0, _BROAD * size)
            operator.update(trend.values, eps)
            support = self.trust * multiply(operator.stiffness, trend.values - level)
        operator.update(w, eps)
        return support + hold_level(unknown, operator, eps) * (unknown.w0 - level)


def hold_level(unknown: Unknown, operator: WeightedOperator, eps: float) -> np.ndarray | float:
    """Where no known node holds the level, make TV the whole BV norm. Returns the added diagonal.

    The further term is the integral of |w - w0|, which keeps the median at the start.
    """
    if operator.anchored and operator.sides is None:
        return 0.0
    size = unknown.smoother.domain_size
    weights = _HOLD / size * operator.volumes / np.hypot(unknown.w - unknown.w0, eps * size)
    operator.add_diagonal(weights)
    return weights


def _joint_slope(unknown: Unknown, slope: np.ndarray, partners: Sequence[Unknown]) -> np.ndarray:
    """Joint TV: under one root, each field's slope times its own weight. So no unit enters."""
    own = unknown.states[Calibration].weight
    if not (partners and own):
        return slope
    squares = sum(
        (one.states[Calibration].weight / own * one.smoother.slope_by_cell(one.w)) ** 2
        for one in partners
    )
    unknown.operator.share_edges(np.asarray(squares))
    return np.hypot(slope, unknown.smoother.at_nodes(np.sqrt(squares)))
