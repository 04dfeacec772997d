"""A squared wave speed on a grid or on a mesh, which can be sampled anywhere inside."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError

if TYPE_CHECKING:
    from scipy.spatial import KDTree

Box = tuple[tuple[float, float], ...]

# Points just outside take the value at the edge: a curved boundary is meshed by different
# polygons, and n samples are often said to span n cells.
_MARGIN_OF_EXTENT = 0.02
_MARGIN_OF_CELL_RADIUS = 0.5
_ROUNDING = 1e-9
_PAIRS_PER_BLOCK = 2**18


@dataclass(frozen=True, eq=False)
class GridModel:
    """The squared wave speed at the nodes of a grid.

    Attributes:
        values: indexed [x, y] or [x, y, z]. The last axis is vertical and points up.
        axes: the ascending coordinates along each index.
        length_unit: such as "m", "km" or "mm", or None for any consistent units.
        attenuation: 1 / Q, indexed like ``values``, if the file held a complex permittivity.
    """

    values: np.ndarray
    axes: tuple[np.ndarray, ...]
    length_unit: str | None = None
    attenuation: np.ndarray | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", np.asarray(self.values, dtype=float))
        object.__setattr__(self, "axes", tuple(np.asarray(a, dtype=float) for a in self.axes))
        shapes = [axis.shape for axis in self.axes]
        if shapes != [(count,) for count in self.values.shape] or not 1 <= len(shapes) <= 3:
            raise InputError(f"axes of shapes {shapes} do not fit values of {self.values.shape}")
        for axis in self.axes:
            if len(axis) < 2 or not np.isfinite(axis).all() or (np.diff(axis) <= 0).any():
                raise InputError("each axis needs two or more finite coordinates, ascending")

    @property
    def box(self) -> Box:
        """The lowest and highest coordinate along each axis."""
        return tuple((float(axis[0]), float(axis[-1])) for axis in self.axes)

    def sample(self, points: ArrayLike, *, outside: float | None = None) -> np.ndarray:
        """Interpolate multilinearly at (n, d) points.

        Points well outside are an error, unless ``outside`` gives a value for them.
        """
        points = _as_points(points, len(self.axes))
        beyond = np.zeros(len(points), bool)
        neighbours = []
        for axis, coordinate in zip(self.axes, points.T, strict=True):
            clipped = np.clip(coordinate, axis[0], axis[-1])
            margin = min(np.diff(axis).max(), _MARGIN_OF_EXTENT * np.ptp(axis))
            beyond |= np.abs(coordinate - clipped) > margin * (1 + _ROUNDING)
            left = np.minimum(np.searchsorted(axis, clipped, side="right"), len(axis) - 1) - 1
            fraction = (clipped - axis[left]) / (axis[left + 1] - axis[left])
            neighbours.append([(left, 1 - fraction), (left + 1, fraction)])
        samples = np.zeros(len(points))
        for corner in itertools.product(*neighbours):
            indices, weights = zip(*corner, strict=True)
            samples += self.values[indices] * np.prod(weights, axis=0)
        return _fill_outside(samples, beyond, outside, points, self.box)


@dataclass(frozen=True, eq=False)
class MeshModel:
    """The squared wave speed at the vertices of a simplicial mesh.

    Attributes:
        points: (n, d) vertices.
        cells: (m, d + 1) indices into ``points``.
        values: (n,).
    """

    points: np.ndarray
    cells: np.ndarray
    values: np.ndarray

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", np.asarray(self.points, dtype=float))
        object.__setattr__(self, "cells", np.asarray(self.cells))
        object.__setattr__(self, "values", np.asarray(self.values, dtype=float))
        if self.points.shape[1:] not in ((1,), (2,), (3,)) or not np.isfinite(self.points).all():
            raise InputError(f"points must be finite, of shape (n, d), not {self.points.shape}")
        count, dimension = self.points.shape
        if self.cells.shape[1:] != (dimension + 1,) or not self.cells.size:
            raise InputError(f"cells must have shape (m, {dimension + 1}), not {self.cells.shape}")
        if self.cells.dtype.kind not in "iu" or self.cells.min() < 0 or self.cells.max() >= count:
            raise InputError(f"cells must hold whole numbers from 0 to {count - 1}")
        if self.values.shape != (count,):
            raise InputError(f"values must have shape ({count},), not {self.values.shape}")
        corners = self.points[self.cells]
        flat = np.linalg.det(corners[:, 1:] - corners[:, :1]) == 0
        if flat.any():
            raise InputError(f"cell {flat.argmax()} has no volume")

    @property
    def box(self) -> Box:
        """The lowest and highest coordinate along each axis."""
        return tuple((float(column.min()), float(column.max())) for column in self.points.T)

    def sample(self, points: ArrayLike, *, outside: float | None = None) -> np.ndarray:
        """Interpolate linearly in each cell at (n, d) points.

        Points well outside are an error, unless ``outside`` gives a value for them.
        """
        points = _as_points(points, self.points.shape[1])
        samples, gaps = np.zeros(len(points)), np.full(len(points), np.inf)
        pending, count = np.arange(len(points)), 2
        # The cell of a point need not have the nearest centre, so the search widens until it
        # succeeds or no farther cell could reach the point.
        while len(pending):
            count = min(count, len(self.cells))
            farthest = np.empty(len(points))
            for block in np.array_split(pending, 1 + len(pending) * count // _PAIRS_PER_BLOCK):
                samples[block], gaps[block], farthest[block] = self._search(points[block], count)
            if count == len(self.cells):
                break
            reach = (1 + _MARGIN_OF_CELL_RADIUS) * self._radii.max()
            pending = pending[(gaps[pending] > _ROUNDING) & (farthest[pending] <= reach)]
            count *= 4
        return _fill_outside(samples, gaps > 1, outside, points, self.box)

    def _search(self, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Try the nearest cells of each point.

        Returns the value in the best cell, the distance to that cell in units of its margin, and
        the distance to the farthest centre tried.
        """
        distances, nearest = self._centre_tree.query(points, range(1, count + 1))
        corners = self.points[self.cells[nearest]]
        offsets = points[:, None] - corners[:, :, 0]
        local = np.einsum("pci,pcij->pcj", offsets, self._inverse_maps[nearest])
        weights = np.concatenate([1 - local.sum(axis=2, keepdims=True), local], axis=2).clip(0)
        weights /= weights.sum(axis=2, keepdims=True)
        misses = np.einsum("pcv,pcvi->pci", weights, corners - corners[:, :, :1]) - offsets
        gaps = np.linalg.norm(misses, axis=2) / self._margins[nearest]
        best = np.arange(len(points)), gaps.argmin(axis=1)
        samples = (weights[best] * self.values[self.cells[nearest[best]]]).sum(axis=1)
        return samples, gaps[best], distances[:, -1]

    @cached_property
    def _centre_tree(self) -> "KDTree":
        from scipy.spatial import KDTree  # Slow to import, and inspect does not need it.

        return KDTree(self.points[self.cells].mean(axis=1))

    @cached_property
    def _inverse_maps(self) -> np.ndarray:
        corners = self.points[self.cells]
        return np.linalg.inv(corners[:, 1:] - corners[:, :1])

    @cached_property
    def _radii(self) -> np.ndarray:
        corners = self.points[self.cells]
        return np.linalg.norm(corners - corners.mean(axis=1, keepdims=True), axis=2).max(axis=1)

    @cached_property
    def _margins(self) -> np.ndarray:
        extent = np.ptp(self.points, axis=0).max()
        return np.minimum(_MARGIN_OF_CELL_RADIUS * self._radii, _MARGIN_OF_EXTENT * extent)


def box_text(box: Box) -> str:
    """Spell a box as ``[0, 1] x [-2, 0]``."""
    return " x ".join(f"[{low + 0.0:.10g}, {high + 0.0:.10g}]" for low, high in box)


def _as_points(points: ArrayLike, dimension: int) -> np.ndarray:
    array = np.asarray(points, dtype=float)
    if dimension == 1 and array.ndim == 1:
        array = array[:, None]
    if array.shape[1:] != (dimension,):
        raise InputError(
            f"the model is {dimension}-D, so points must have shape (n, {dimension}), not "
            f"{array.shape}"
        )
    if not np.isfinite(array).all():
        raise InputError("the points at which to sample a model must be finite")
    return array


def _fill_outside(
    samples: np.ndarray, beyond: np.ndarray, outside: float | None, points: np.ndarray, box: Box
) -> np.ndarray:
    if beyond.any() and outside is None:
        point = ", ".join(f"{coordinate:g}" for coordinate in points[beyond.argmax()])
        raise InputError(
            f"the point ({point}) lies outside the model, which spans {box_text(box)}; check the "
            "domain against the model's spacing, origin and length_unit"
        )
    samples[beyond] = outside
    return samples
