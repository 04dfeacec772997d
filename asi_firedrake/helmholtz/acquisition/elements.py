"""The instruments of a survey, each of which may be off in its position and its timing."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.spatial

from .channels import Channels

# Of the survey's size: positions in files are rounded.
_SAME_PLACE = 1e-6


@dataclass(frozen=True)
class Elements:
    """The channels come first. If each source stands on one, the two are one element.

    `of_source` is the element of each source, and `points` are the stated positions.
    """

    of_source: np.ndarray
    points: np.ndarray
    channels: int

    @classmethod
    def of(cls, sources: np.ndarray | None, count: int, channels: Channels) -> Self:
        """Of `count` sources, which may have no positions."""
        points = channels.points
        if sources is None or sources.shape[1] != points.shape[1]:
            sources = np.full((count, points.shape[1]), np.nan)
        elif not channels.towed:
            distances, nearest = scipy.spatial.KDTree(points, balanced_tree=False).query(sources)
            if count > 1 and distances.max() <= _SAME_PLACE * np.ptp(points):
                return cls(nearest, points, len(points))
        return cls(len(points) + np.arange(count), np.r_[points, sources], len(points))

    def __len__(self) -> int:
        return len(self.points)

    def role(self, element: int | np.integer) -> str:
        if element >= self.channels:
            return "source"
        return "element" if element in self.of_source else "receiver"
