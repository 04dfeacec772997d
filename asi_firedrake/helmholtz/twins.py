"""Measurements that see the same wave, and so differ by their noise alone."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.spatial

from .acquisition.survey import Survey

_FEWEST_PAIRS = 12
# With more than this share of the waves unshared, twins do not share the model's error either.
_UNSHARED = 0.15


def counted_once(survey: Survey) -> Survey:
    """A row that repeats another, value and all, gets no weight."""
    if survey.data is None or len(np.unique(survey.data)) == len(survey):
        return survey
    places = survey.receivers.points[survey.receiver]
    sources = survey.source if (at := survey.sources.points) is None else at[survey.source]
    used = np.flatnonzero(survey.weights > 0)
    table = np.c_[survey.frequency, sources, places, survey.data.real, survey.data.imag][used]
    repeats = np.delete(used, np.unique(table, axis=0, return_index=True)[1])
    weight = np.array(survey.weight)
    weight[repeats] = 0
    return replace(survey, weight=weight) if len(repeats) else survey


def twins_in(survey: Survey, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The measurements that have a twin, and their twins. None if too few share their `waves`.

    A twin is the shot's nearest receiver or, failing that, a repeated or reciprocal measurement.
    """
    for rows, twins in _candidates(survey):
        unshared = 0.25 * np.sum(np.abs(waves[rows] - waves[twins]) ** 2)
        if len(rows) >= _FEWEST_PAIRS and unshared <= _UNSHARED * np.sum(np.abs(waves[rows]) ** 2):
            return rows, twins
    return None


def _candidates(survey: Survey) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    points, rows = survey.receivers.points[survey.receiver], np.arange(len(survey))
    size = np.ptp(points) or 1.0
    places = np.c_[points, 4 * size * survey.shots()]
    distance, nearest = _nearest_other(places, places)
    yield rows, nearest
    if survey.sources.points is not None and survey.sources.inside:
        sources = survey.sources.points[survey.source]
        apart = 4 * size * np.searchsorted(survey.frequencies, survey.frequency)
        gap, swapped = _nearest_other(np.c_[sources, points, apart], np.c_[points, sources, apart])
        distance, nearest = np.minimum(gap, distance), np.where(gap < distance, swapped, nearest)
    assert survey.data is not None
    # A value that was copied to its reciprocal place has the same noise.
    is_twin = (distance < 1e-4 * size) & (survey.data != survey.data[nearest])
    yield rows[is_twin], nearest[is_twin]


def _nearest_other(points: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # Splitting at medians can recurse without end where many coordinates are equal.
    distances, found = scipy.spatial.KDTree(points, balanced_tree=False).query(wanted, k=2)
    rows = np.arange(len(points))
    column = (found[:, 0] == rows).astype(int)
    return distances[rows, column], found[rows, column]
