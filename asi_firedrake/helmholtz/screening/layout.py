"""How the measurements of a stage are grouped, and which lie next to each other."""

import numpy as np
import scipy.spatial

from ..acquisition.survey import Survey

_NEIGHBOURS = 6
_NEAR_SHARE = 0.25


class Layout:
    """`rows` of a survey. Frequencies and sources keep its numbers. A receiver is a channel."""

    def __init__(self, survey: Survey, rows: np.ndarray) -> None:
        self.rows = rows
        part = survey.select(rows)
        assert part.data is not None
        self.data, self.used = part.data, part.weights > 0
        self.source, self.receiver = part.source, survey.channels.of[rows]
        self.frequency = np.searchsorted(survey.frequencies, part.frequency)
        self.hertz = part.frequency
        self.shots = len(survey.frequencies), len(survey.sources)
        self.shot = np.ravel_multi_index((self.frequency, self.source), self.shots)
        self.receivers = len(survey.channels)
        self.is_towed = survey.channels.towed
        self.is_scattered = not survey.receivers.inside
        points = survey.receivers.points
        self.neighbours = nearest_others(points[part.receiver], np.where(self.used, self.shot, -1))
        present = np.bincount(self.receiver, self.used, self.receivers) > 0
        self.receiver_neighbours = nearest_others(survey.channels.points, present)
        self.offsets = part.offsets() if survey.has_offsets else None
        self.near = np.ones(len(rows), dtype=bool)
        if self.offsets is not None:
            reach = quantiles(self.offsets, self.shot, self.shot.max() + 1, self.used, _NEAR_SHARE)
            enough = np.bincount(self.shot, self.used) * _NEAR_SHARE >= _NEIGHBOURS
            self.near = (self.offsets <= reach[self.shot]) | ~enough[self.shot]

    def by_shot(self, values: np.ndarray) -> np.ndarray:
        return sums(values, self.shot, self.shots[0] * self.shots[1])

    def by_receiver(self, values: np.ndarray) -> np.ndarray:
        return sums(values, self.receiver, self.receivers)

    def shot_medians(self, values: np.ndarray, used: np.ndarray) -> np.ndarray:
        return quantiles(values, self.shot, self.shots[0] * self.shots[1], used)


def sums(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    real = np.bincount(groups, values.real, count)
    return real + 1j * np.bincount(groups, values.imag, count) if np.iscomplexobj(values) else real


def ratio(above: np.ndarray, below: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    return np.where(below != 0, above / np.where(below != 0, below, 1), otherwise)


def quantiles(
    values: np.ndarray, groups: np.ndarray, count: int, used: np.ndarray, share: float = 0.5
) -> np.ndarray:
    """Of the `used` values in each group, and zero for a group that has none."""
    values, groups = values[used], groups[used]
    # Several times as fast as lexsort, since small integers are sorted by radix.
    order = np.argsort(values)
    order = order[np.argsort(groups[order].astype(np.min_scalar_type(count)), kind="stable")]
    ordered = np.append(values[order], 0)
    sizes = np.bincount(groups, minlength=count)
    return ordered[np.where(sizes > 0, np.cumsum(sizes) - sizes + (share * sizes).astype(int), -1)]


def complex_median(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    return np.median(values.real, axis) + 1j * np.median(values.imag, axis)


def nearest_others(points: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each point's nearest others in its group, nearest first; itself where they run out."""
    apart = 4 * (np.ptp(points) or 1.0)
    # Splitting at medians can recurse without end where many coordinates are equal.
    tree = scipy.spatial.KDTree(np.c_[points, apart * groups], balanced_tree=False)
    distances, found = tree.query(tree.data, k=np.arange(2, _NEIGHBOURS + 2))
    return np.where(distances < apart, found, np.arange(len(points))[:, None])
