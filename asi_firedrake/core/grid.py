"""A regular grid over a mesh's bounding box, for pictures, exports and scores."""

from collections.abc import Callable

import numpy as np
from firedrake import Function

from .fields import Space, bounding_box
from .linalg import multiply
from .motion import moves
from .parallel import in_bulk, total
from .points import locate


class Grid:
    """`across` cells along the longest side. The points are their corners or their midpoints."""

    def __init__(self, space: Space, across: int, midpoints: bool = False) -> None:
        self.space, box = space, bounding_box(space.mesh())
        self.moves = moves(space.mesh())
        sides = np.ptp(box, axis=1)
        counts = np.maximum(np.round(across * sides / sides.max()), 1).astype(int)
        self.axes = tuple(np.linspace(a, b, n + 1) for (a, b), n in zip(box, counts, strict=True))
        if midpoints:
            self.axes = tuple((axis[1:] + axis[:-1]) / 2 for axis in self.axes)
        points = np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(-1, len(box))
        self.points = np.array_split(points, space.comm.size)[space.comm.rank]
        stencils = locate(space, self.points)
        self.inside, self._map = stencils.distances < 1e-6, stencils.distributed()

    def local_values(self, field: Function) -> np.ndarray:
        """At this rank's `points`; NaN outside the mesh."""
        return np.where(self.inside, multiply(self._map, field.dat.data_ro), np.nan)

    def values(self, field: Function) -> np.ndarray:
        """The whole grid, indexed [x, y, z], on every rank."""
        pieces = in_bulk(self.space.comm).allgather(self.local_values(field))
        return np.concatenate(pieces).reshape([len(axis) for axis in self.axes])


class RelativeError:
    """The relative L2 distance from `truth`, a function of points, by the midpoint rule."""

    def __init__(self, truth: Callable[[np.ndarray], np.ndarray]) -> None:
        self._truth = truth
        self._grid: Grid | None = None

    def __call__(self, medium: Function) -> float:
        space = medium.function_space()
        if (
            self._grid is None
            or self._grid.space != space
            or self._grid.moves != moves(space.mesh())
        ):
            across = 1000 if space.mesh().geometric_dimension < 3 else 80
            self._grid = Grid(space, across, midpoints=True)
            self._exact = self._truth(self._grid.points[self._grid.inside])
        gap = self._grid.local_values(medium)[self._grid.inside] - self._exact
        squares = total(space.comm, np.array([gap @ gap, self._exact @ self._exact]))
        return float(np.sqrt(squares[0] / squares[1]))
