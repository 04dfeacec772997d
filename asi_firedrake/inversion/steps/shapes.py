"""Pieces of known materials, whose shapes are the level sets of one smooth field.

The level is 0 in the start's own material, 1, 2, ... in the listed values above it, and -1, -2, ...
in those below. The medium changes over where the level is half way, more sharply in each iteration.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...core.linalg import multiply
from ...core.parallel import dot, extremes
from ..state import number, vector
from ..unknown import Unknown
from .frame import Frame
from .memory import Memory

# A step is cut off this near to its ends, so that the medium takes the listed values exactly.
_TOP = 0.99
# A piece of the first length costs this weight times its perimeter under TV. The level falls off
# over the second; with less, large pieces would come out hollow. Both are shares of the domain.
_LENGTH, _REACH, _WEIGHT = 0.1, 0.2, 0.5
# The width of a step between materials, in levels, narrows from the first of these to the second
# times the mesh's spacing over that length.
_FIRST_WIDTH, _LAST_WIDTH, _LEAST_WIDTH, _NARROWING = 0.5, 0.06, 0.01, 0.8
_FEWEST, _SETTLING, _LARGEST_CHANGE = 10, 4, 0.5


@dataclass
class Level:
    values: np.ndarray = vector("level")


@dataclass
class Shaping:
    # Those done on the shapes, once they have begun.
    iterations: int | None = number("shaped")


class Staircase:
    """The searched field as a function of the level, node by node."""

    def __init__(self, unknown: Unknown, width: float) -> None:
        self._width, self._count, start = width, len(unknown.values), unknown.w0[:, None]
        values = unknown.mapping.searched(np.array(unknown.values))
        values = np.where(np.abs(values - start) < 1e-9 * unknown.scale, start, values)
        # A node's row of heights has the start in its middle, and is level beyond the last value.
        above = np.where(values > start, values, np.maximum(start, values[:, -1:]))
        below = np.where(values < start, values, np.minimum(start, values[:, :1]))
        self._heights = np.sort(np.hstack([below, start, above]), axis=1)
        self.tallest = float(extremes(unknown.comm, np.diff(self._heights, axis=1).ravel())[1])

    def at(self, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The field, and its derivative in the level."""
        place = np.clip(level + self._count, 0, 2 * self._count)
        step, nodes = np.minimum(place.astype(int), 2 * self._count - 1), np.arange(len(level))
        low, high = self._heights[nodes, step], self._heights[nodes, step + 1]
        curve, end = (
            np.tanh((place - step - 0.5) / self._width),
            min(np.tanh(0.5 / self._width), _TOP),
        )
        slope = (high - low) * (1 - curve**2) / (2 * end * self._width)
        is_rising = (np.abs(level) < self._count) & (np.abs(curve) <= end)
        return low + (high - low) * np.clip(0.5 + 0.5 * curve / end, 0, 1), is_rising * slope

    def level_of(self, w: np.ndarray) -> np.ndarray:
        """As if the steps were straight slopes."""
        gaps = np.diff(self._heights, axis=1)
        climbed = np.clip((w[:, None] - self._heights[:, :-1]) / np.where(gaps > 0, gaps, 1), 0, 1)
        below = np.arange(2 * self._count) < self._count
        return ((climbed - below) * (gaps > 0)).sum(axis=1)


def iterations_on_shapes(unknown: Unknown) -> int:
    return _narrowings(unknown) + _SETTLING


def _narrowings(unknown: Unknown) -> int:
    """How many it takes until the medium changes over within about a cell."""
    spacing = unknown.space.dim() ** (-1 / unknown.space.mesh().topological_dimension)
    last = max(_LAST_WIDTH * spacing / _LENGTH, _LEAST_WIDTH)
    return max(math.ceil(math.log(last / _FIRST_WIDTH, _NARROWING)), _FEWEST)


def narrow(unknown: Unknown, shaped: int) -> Staircase:
    """The staircase after `shaped` iterations. It moves the unknown's field onto it."""
    level, count = unknown.states[Level], min(shaped, _narrowings(unknown))
    stairs = Staircase(unknown, _FIRST_WIDTH * _NARROWING**count)
    if level.values is None:
        reach = 0.3 * _LENGTH * unknown.smoother.domain_size
        level.values = ~unknown.known * unknown.smoother.average(stairs.level_of(unknown.w), reach)
        unknown.states[Memory].sigma = 1.0
    if count == shaped:
        unknown.w = stairs.at(level.values)[0]
    return stairs


class ShapeFrame(Frame):
    """The penalty is the squared L2 norm of (1 - reach² Laplacian) level.

    Its weight makes a piece of typical size cost about what its perimeter would under TV.
    """

    def __init__(
        self,
        unknown: Unknown,
        stairs: Staircase,
        alpha: float,
        dual: np.ndarray,
    ) -> None:
        laplacian = unknown.laplacian
        self.unknown, self._laplacian, self._stairs = unknown, laplacian, stairs
        size = unknown.smoother.domain_size
        self._reach, radius = _REACH * size, _LENGTH * size
        self._weight = _WEIGHT * alpha * stairs.tallest * radius**3 / self._reach**4
        self._solver = laplacian.damped_solver(self._reach**2, laplacian.volumes)
        self.origin, self.movable = unknown.states[Level].values, ~unknown.known
        self.slope, self.longest = stairs.at(self.origin)[1], _LARGEST_CHANGE
        self.gradient = self.slope * dual + self.stiffness(self.origin)

    def field(self, x: np.ndarray) -> np.ndarray:
        return self._stairs.at(x)[0]

    def penalty(self, x: np.ndarray) -> float:
        return 0.5 * dot(self.unknown.comm, x, self.stiffness(x))

    def stiffness(self, vectors: np.ndarray) -> np.ndarray:
        return self._weight * self._sharpened(self._sharpened(vectors) / self._laplacian.volumes)

    def damping(self, vectors: np.ndarray) -> np.ndarray:
        return self.unknown.states[Memory].sigma * self.stiffness(vectors)

    def solve(self, load: np.ndarray) -> np.ndarray:
        laplacian, factor = self._laplacian, self._weight * (1 + self.unknown.states[Memory].sigma)
        once = laplacian.solve(self._solver, load)
        return laplacian.solve(self._solver, laplacian.volumes * once) / factor

    def accept(self, x: np.ndarray) -> None:
        self.unknown.states[Level].values = x

    def _sharpened(self, vectors: np.ndarray) -> np.ndarray:
        bending = self._reach**2 * multiply(self._laplacian.stiffness, vectors)
        return self.movable * (self._laplacian.volumes * vectors + bending)
