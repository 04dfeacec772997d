"""The penalty for layered media: on the change from the start, and mostly along the dip."""

from dataclasses import dataclass

from ...spectral.layering import Layering
from ...spectral.operator import WeightedOperator
from ..state import number
from ..unknown import Unknown
from .blocky import hold_level

# Its eps over the change's mean slope. So it is quadratic but at strong edges, after Huber.
_EPS = 2.0
# Chosen on layered models under waves, and on a noisy picture of layers.
_WEIGHTS = 0.2, 1.7


@dataclass
class Layers:
    # Once the penalty has taken over from TV: the slope up to which it is quadratic.
    slope: float | None = number("smooth_slope")


@dataclass(frozen=True)
class Layered:
    """The dip is averaged over `reach` of the domain's size."""

    reach: float = 0.08

    def weight(self, resolution: float | None) -> float:
        """Over TV's. Data that see the finest scales need more, to keep their noise out."""
        return _WEIGHTS[resolution is None]

    def eps(self, unknown: Unknown) -> float:
        """For the change that TV has found."""
        free, mean = 1.0 * ~unknown.known, unknown.operator.mean
        return _EPS * mean(free * unknown.smoother.slope(unknown.w - unknown.w0)) / mean(free)

    def shape(
        self, unknown: Unknown, operator: WeightedOperator, layering: Layering | None, eps: float
    ) -> None:
        """`operator` measures in the metric of `layering`. The penalty's mean is the start."""
        w, smoother = unknown.w, unknown.smoother
        if layering is not None:
            mean_slope = operator.mean(smoother.slope(w))
            layering.follow(w, mean_slope, smoother, self.reach * smoother.domain_size)
        operator.emphasis.dat.data_wo[:] = 1.0
        operator.update(w - unknown.w0, eps)
        hold_level(unknown, operator, eps)
