"""The seabed: where it lies in a start or as the user states it, and which points are in water."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline, RegularGridInterpolator

from ..errors import InputError

# In m/s: from cold fresh water to the bottom of a deep and warm sea.
_WATER_SPEEDS = 1400.0, 1560.0
# Per second. The speed of sea water grows by 0.02 with depth, and that of sediments by 0.3 or more.
_STEEPEST_IN_WATER = 0.1
# Of the domain's height.
_ROUNDING, _THINNEST = 1e-7, 0.005


@dataclass(frozen=True, eq=False)
class Seabed:
    """Its `heights` on a grid with horizontal `axes`, which are none if it is flat.

    `span` is the bottom and the top of the domain.
    """

    axes: tuple[np.ndarray, ...]
    heights: np.ndarray
    span: tuple[float, float]

    @classmethod
    def stated(cls, depths: ArrayLike, box: np.ndarray) -> "Seabed":
        """From one depth or, in 2-D, from rows of x and depth. A height is minus a depth."""
        table, (bottom, top) = np.asarray(depths), box[-1].tolist()
        is_profile = len(box) == 2 and table.shape[1:] == (2,) and len(table) > 1
        is_numbers = table.dtype.kind in "iuf" and np.isfinite(table).all()
        if not (is_numbers and (is_profile or table.ndim == 0)):
            raise InputError(
                'seabed must be "start", "none", a depth or, in 2-D, two or more pairs of x and '
                f"depth, not {str(depths)[:60]}"
            )
        if is_profile and (np.diff(table[:, 0]) <= 0).any():
            raise InputError("along the seabed's profile, x must ascend")
        heights = -1.0 * (table[:, 1] if is_profile else table)
        if not ((heights > bottom) & (heights < top)).any():
            raise InputError(
                f"the seabed lies outside the domain, whose depths are {0.0 - top:g} to "
                f"{0.0 - bottom:g}: give it as a depth, in the domain's unit"
            )
        return cls((1.0 * table[:, 0],) if is_profile else (), np.asarray(heights), (bottom, top))

    def height(self, points: np.ndarray) -> np.ndarray:
        """Above or below each point. Beyond its grid it runs on level."""
        if not self.axes:
            return np.full(len(points), self.heights)
        ends = np.array([axis[[0, -1]] for axis in self.axes])
        return RegularGridInterpolator(self.axes, self.heights)(np.clip(points[:, :-1], *ends.T))

    def is_water(self, points: np.ndarray) -> np.ndarray:
        """The seabed itself is rock."""
        return points[:, -1] > self.height(points) + _ROUNDING * np.ptp(self.span)

    @property
    def level(self) -> float:
        """The height of the flat layer of vertices that `draped` lays on the seabed."""
        return float(self._inside(self.heights).mean())

    def draped(self, points: np.ndarray) -> np.ndarray:
        """New heights for the vertices of a mesh. The domain's top and bottom stay."""
        share = np.interp(points[:, -1], [self.span[0], self.level, self.span[1]], [0, 1, 0])
        return points[:, -1] + share * (self._inside(self.height(points)) - self.level)

    def _inside(self, heights: np.ndarray) -> np.ndarray:
        margin = _THINNEST * np.ptp(self.span)
        return np.clip(heights, self.span[0] + margin, self.span[1] - margin)


@dataclass(frozen=True)
class Water:
    """The water of a gridded medium: the seabed lies between its `last` samples and the `rock`."""

    last: Seabed
    rock: Seabed

    @classmethod
    def in_grid(
        cls, axes: Sequence[np.ndarray], speeds: np.ndarray, metres: float, box: np.ndarray
    ) -> "Water | None":
        """None unless some columns begin in water, and all end in rock.

        The last axis points up, and the unit of length has so many `metres`.
        """
        heights, speeds = axes[-1][::-1], speeds[..., ::-1]
        at_top = metres * speeds[..., 0]
        is_sea = (at_top >= _WATER_SPEEDS[0]) & (at_top <= _WATER_SPEEDS[1])
        is_rock = np.diff(speeds) > -_STEEPEST_IN_WATER * np.diff(heights)
        is_rock |= metres * speeds[..., 1:] > _WATER_SPEEDS[1]
        if not is_sea.any() or not is_rock[is_sea].any(axis=-1).all():
            return None
        first = np.where(is_sea, is_rock.argmax(axis=-1) + 1, 0)
        last, rock = (
            Seabed(tuple(axes[:-1]), heights[index], tuple(box[-1].tolist()))
            for index in (np.maximum(first - 1, 0), first)
        )
        return cls(last, rock) if box[-1, 0] < rock.heights.min() < box[-1, 1] else None

    def seabed(self) -> Seabed:
        """A flat one lies on the first samples of rock, as the top of a layer does in a grid.

        Any other crosses a row of samples wherever the water gains or loses one.
        """
        axes, low, high, span = self.rock.axes, self.rock.heights, self.last.heights, self.rock.span
        if not np.ptp(low):
            return Seabed((), np.asarray(low.flat[0]), span)
        heights = (low + high) / 2
        if len(axes) == 1 and len(steps := np.flatnonzero(np.diff(low))) > 1:
            crossings = ((one[steps] + one[steps + 1]) / 2 for one in (axes[0], heights))
            heights = np.clip(CubicSpline(*crossings, bc_type="natural")(axes[0]), low, high)
        return Seabed(axes, heights, span)

    def beside(self, seabed: Seabed, points: np.ndarray) -> np.ndarray:
        """Where to sample the medium, so that each point gets its own side of `seabed`."""
        above = np.maximum(points[:, -1], self.last.height(points))
        below = np.minimum(points[:, -1], self.rock.height(points))
        return np.c_[points[:, :-1], np.where(seabed.is_water(points), above, below)]


def metres_in_unit(slowest: float) -> float | None:
    """The unit of length that makes a speed one of water or rock, if it is the metre or the km."""
    return next((metres for metres in (1.0, 1e3) if 100 < metres * slowest < 1e4), None)
