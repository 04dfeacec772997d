"""The fixed benchmark media, as functions of an array of points, and how they are scored."""

from pathlib import Path

import numpy as np
from firedrake import Function

from asi_firedrake import PointSources, Receivers, Survey
from asi_firedrake.core.fields import bounding_box
from asi_firedrake.core.linalg import multiply
from asi_firedrake.core.parallel import total
from asi_firedrake.core.points import interpolation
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


class Score:
    """The relative L2 error against `truth`, at the midpoints of a grid 1000 cells wide."""

    def __init__(self, truth):
        self._truth, self._space = truth, None

    def __call__(self, medium: Function) -> float:
        space, comm = medium.function_space(), medium.comm
        if space != self._space:
            box = bounding_box(space.mesh())
            sides = np.ptp(box, axis=1)
            counts = np.round(1000 * sides / sides[0]).astype(int)
            axes = [
                low + (np.arange(count) + 0.5) * side / count
                for low, side, count in zip(box[:, 0], sides, counts, strict=True)
            ]
            points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(box))
            points = np.array_split(points, comm.size)[comm.rank]
            self._space, self._sample = space, interpolation(space, points)
            self._exact = self._truth(points)
        gap = multiply(self._sample, medium.dat.data_ro) - self._exact
        squares = total(comm, np.array([gap @ gap, self._exact @ self._exact]))
        return float(np.sqrt(squares[0] / squares[1]))
