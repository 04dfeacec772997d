"""The fixed benchmark media, as functions of an array of points, and how they are scored."""

from pathlib import Path

import numpy as np

from asi_firedrake import PointSources, Receivers, Survey
from asi_firedrake.io.observations import read_observations

SHARED = Path(__file__).parents[2] / "shared" / "data"
SALT_BOX = [[0, 24.4], [-9, 0]]


def five_inclusions(points):
    x, y = points.T
    return (
        2
        + 1.4 * (np.hypot(x - 0.3, y - 0.7) < 0.09)
        + 1.1 * (np.maximum(abs(x - 0.7), abs(y - 0.7)) < 0.08)
        + 1.3 * ((y > 0.22) & (abs(x - 0.3) < 0.11 * (0.41 - y) / 0.19))
        + 1.5 * (np.hypot((x - 0.7) / 0.11, (y - 0.29) / 0.06) < 1)
        + 1.2 * (abs(x - 0.5) + abs(y - 0.5) < 0.095)
    )


def survey_from_table(path, width=0.02):
    table = read_observations(path)
    sources, source = np.unique(table.source, axis=0, return_inverse=True)
    receivers, receiver = np.unique(table.receiver, axis=0, return_inverse=True)
    sources, receivers = PointSources(sources, width), Receivers(receivers)
    return Survey(sources, receivers, table.frequency, source, receiver, table.value)
