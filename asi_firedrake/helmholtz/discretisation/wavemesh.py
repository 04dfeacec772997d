"""Meshes for the waves: separate from the medium's, and as coarse as each frequency allows."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from firedrake import (
    Constant,
    FacetNormal,
    Function,
    MaxCellEdgeLength,
    Mesh,
    assemble,
    ds,
    dx,
)
from firedrake.cython.dmcommon import FACE_SETS_LABEL
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI

from ...core import fields
from ...core.memory import require_memory
from ...core.meshes import box_mesh, is_periodic, refined_mesh
from ...core.motion import moves
from ...core.parallel import extremes
from ...errors import InputError
from ..equation import Helmholtz
from ..memory import REMEDY
from ..seabed import Seabed

_DEPTH_BINS = 48
# Long waves would get by on a few cells, but the field's kinks at interfaces would not.
_FEWEST_CELLS = {1: 64, 2: 32, 3: 6}
# The mesh follows a slowing medium in steps, so that a small change leaves it as it is.
_SLOWDOWN_STEP = 0.85
_LAYER_CELLS = 5


@dataclass(frozen=True)
class BoxPlan:
    """A box mesh whose sides are numbered as in Firedrake's own: 1, 2 in x, 3, 4 in y, 5, 6 in z.

    In 2-D `counts` are the cells along the horizontal lines at `heights`, so that fast strata get
    large cells. Otherwise they are the cells along each axis. A layer of vertices lies on any
    `seabed`.
    """

    box: tuple[tuple[float, float], ...]
    counts: tuple[int, ...]
    heights: tuple[float, ...] = ()
    layer_thickness: float = 0.0
    layer_speed: float = 0.0
    seabed: Seabed | None = None

    @property
    def vertices(self) -> int:
        points = [count + 1 for count in self.counts]
        return sum(points) if self.heights else math.prod(points)

    @property
    def cell_size(self) -> float:
        sides = np.ptp(self.box, axis=1)
        if self.heights:
            return max(sides[0] / min(self.counts), np.diff(self.heights).max())
        return (sides / self.counts).max()

    def build(self, comm: MPI.Comm) -> fields.Mesh:
        mesh = self._strata(comm) if self.heights else box_mesh(self.box, self.counts, comm)
        if self.seabed is not None:
            points = mesh.coordinates.dat.data_with_halos.reshape(-1, len(self.box))
            if not self.heights and self.counts[-1] > 1:
                planes, level = np.linspace(*self.box[-1], self.counts[-1] + 1), self.seabed.level
                nearest = 1 + int(np.abs(planes[1:-1] - level).argmin())
                before = planes[[0, nearest, -1]]
                points[:, -1] = np.interp(points[:, -1], before, [planes[0], level, planes[-1]])
            points[:, -1] = self.seabed.draped(points)
        return mesh

    def _strata(self, comm: MPI.Comm) -> fields.Mesh:
        lines = [np.linspace(*self.box[0], count + 1) for count in self.counts]
        starts = np.cumsum([0, *map(len, lines)])
        triangles = []
        for row, (lower, upper) in enumerate(itertools.pairwise(lines)):
            # Walk along both lines at once, always over the segment whose middle comes first.
            middles = np.r_[lower[1:] + lower[:-1], upper[1:] + upper[:-1]]
            on_lower = np.argsort(middles, kind="stable") < len(lower) - 1
            below = starts[row] + np.cumsum(on_lower) - on_lower
            above = starts[row + 1] + np.cumsum(~on_lower) - ~on_lower
            triangles.append(np.c_[below, np.where(on_lower, below, above) + 1, above])
        points = np.c_[np.concatenate(lines), np.repeat(self.heights, np.diff(starts))]
        plex = plex_from_cell_list(2, np.concatenate(triangles), points, comm)
        plex.createLabel(FACE_SETS_LABEL)
        plex.markBoundaryFaces("outside")
        if plex.getStratumSize("outside", 1):
            for face in plex.getStratumIS("outside", 1).getIndices():
                middle = points[plex.getCone(face) - plex.getDepthStratum(0)[0]].mean(axis=0)
                side = np.abs(middle[:, None] - self.box).argmin() + 1
                plex.setLabelValue(FACE_SETS_LABEL, face, side)
        plex.removeLabel("outside")
        return Mesh(plex, comm=comm)


@dataclass(frozen=True)
class RefinedPlan:
    """A given mesh, refined uniformly."""

    base: fields.Mesh
    refinements: int
    vertices: int
    cell_size: float
    layer_thickness = layer_speed = 0.0

    def build(self, comm: MPI.Comm) -> fields.Mesh:
        return refined_mesh(self.base, self.refinements) if self.refinements else self.base


Plan = BoxPlan | RefinedPlan


class MeshPlanner:
    """Plans a mesh for any frequency in the domain of `start`, a medium."""

    def __init__(
        self,
        start: Function,
        equation: Helmholtz,
        cells_per_wavelength: float,
        wave_mesh: fields.Mesh | None,
        names_boundaries: bool,
    ) -> None:
        mesh = start.function_space().mesh()
        self._moves = [(one, moves(one)) for one in (mesh, wave_mesh) if one is not None]
        if any(is_periodic(one) for one, _ in self._moves):
            raise InputError("waves cannot be solved on a periodic mesh: use one with sides")
        self.box, self._comm = fields.bounding_box(mesh), mesh.comm
        self.is_box = _fills(mesh, self.box) and (not names_boundaries or has_numbered_sides(mesh))
        self._base = wave_mesh or (None if self.is_box else mesh)
        self._equation, self._cells_per_wavelength = equation, cells_per_wavelength
        self._seabed = equation.seabed if isinstance(equation.seabed, Seabed) else None
        self._start_speeds = self._slowest_by_depth(start)
        slowest, fastest = np.sqrt(extremes(start.comm, start.dat.data_ro)).tolist()
        self.speed_range = slowest, fastest
        dimension, sides = len(self.box), np.ptp(self.box, axis=1)
        # A matched layer brings cells of its own.
        fewest = _FEWEST_CELLS[dimension] * (0.75 if equation.pml else 1)
        across = min(fewest, start.function_space().dim() ** (1 / dimension))
        self._largest_cell = float(sides.prod() ** (1 / dimension) / across)

    @property
    def plans_boxes(self) -> bool:
        """Other meshes are refined in halves, and may be far finer than was asked."""
        return self._base is None

    @property
    def plans_simplices(self) -> bool:
        return self._base is None or self._base.ufl_cell().is_simplex

    def is_outdated(self) -> bool:
        """Whether a mesh that the plans rest on has moved."""
        return any(moves(mesh) != count for mesh, count in self._moves)

    def speeds(self, medium: Function) -> np.ndarray:
        """The speed to resolve at each depth: the start's, or less where `medium` is slower."""
        slowdown = np.minimum(self._slowest_by_depth(medium) / self._start_speeds, 1)
        steps = np.round(np.log(slowdown) / np.log(_SLOWDOWN_STEP))
        return self._start_speeds * _SLOWDOWN_STEP**steps

    def plan(self, frequency: float, speeds: np.ndarray) -> Plan:
        sizes = speeds / (frequency * self._cells_per_wavelength)
        if self._base is not None:
            return _refined(self._base, float(sizes.min()))
        sizes = np.minimum(sizes, self._largest_cell)
        # Wrong units can ask for more cells than even their plan would have room for.
        cells = np.ptp(self.box, axis=1).prod() * np.mean(sizes ** -float(len(self.box)))
        require_memory(self._comm, 1e3 * cells, f"waves of {frequency:g} Hz", REMEDY)
        box, thickness = self.box.copy(), 0.0
        if self._equation.pml:
            thickness = float(_LAYER_CELLS * sizes.max())
            open_sides = ~np.isin(np.arange(box.size) + 1, self._equation.reflecting_ids)
            box += thickness * open_sides.reshape(box.shape) * [-1, 1]
        if len(box) == 2:
            heights, counts = self._strata(box, sizes)
        else:
            heights, counts = np.empty(0), _cells(np.ptp(box, axis=1), sizes.min())
        return BoxPlan(
            tuple((low, high) for low, high in box.tolist()),
            tuple(counts.tolist()),
            tuple(heights.tolist()),
            thickness,
            self.speed_range[1],
            self._seabed,
        )

    def _strata(self, box: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        edges = np.linspace(self.box[1, 0], self.box[1, 1], _DEPTH_BINS + 1)
        seabed, (left, right) = self._seabed, box[0]

        def bin_of(heights: np.ndarray) -> np.ndarray:
            return np.clip(np.searchsorted(edges, heights) - 1, 0, _DEPTH_BINS - 1)

        if seabed is not None:
            # A row of cells must suit every place to which it is moved and stretched.
            columns = np.linspace(left, right, int(_cells(right - left, sizes.min())) + 1)
            moved = _draped(seabed, columns, edges)
            stretch = np.maximum(np.diff(moved) / np.diff(edges), 1)
            sizes = (sizes[bin_of((moved[:, 1:] + moved[:, :-1]) / 2)] / stretch).min(axis=0)
        edges[[0, -1]] = box[1]
        cells_below = np.r_[0, np.cumsum(np.diff(edges) / sizes)]
        stops = [
            0,
            *([np.interp(seabed.level, edges, cells_below)] if seabed else []),
            cells_below[-1],
        ]
        lines = [
            np.linspace(low, high, int(_cells(high - low, 1.0)) + 1)[1:]
            for low, high in itertools.pairwise(stops)
        ]
        heights = np.interp(np.concatenate([[0], *lines]), cells_below, edges)
        counts = _cells(np.ptp(box[0]), sizes[bin_of(heights)])
        if seabed is not None:
            # A bend could push a vertex through the next line, unless their vertices are aligned.
            moved = _draped(seabed, np.linspace(left, right, counts.min() + 1), heights)
            bends = np.abs(np.diff(moved, 2, axis=0)).max(axis=0, initial=0)
            if (np.maximum(bends[1:], bends[:-1]) > np.diff(moved).min(axis=0) / 2).any():
                counts[:] = counts.max()
        return heights, counts

    def _slowest_by_depth(self, medium: Function) -> np.ndarray:
        height = fields.node_coordinates(medium.function_space())[:, -1]
        position = (height - self.box[-1, 0]) / np.ptp(self.box[-1]) * _DEPTH_BINS
        slowest = np.full(_DEPTH_BINS, np.inf)
        for rounding in (-1e-6, 1e-6):
            bins = np.clip((position + rounding).astype(int), 0, _DEPTH_BINS - 1)
            np.minimum.at(slowest, bins, np.sqrt(medium.dat.data_ro))
        slowest = extremes(medium.comm, slowest[None])[0]
        filled = np.flatnonzero(np.isfinite(slowest))
        return np.interp(np.arange(_DEPTH_BINS), filled, slowest[filled])


def _draped(seabed: Seabed, columns: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The new heights of a grid's points, by column."""
    points = np.stack(np.meshgrid(columns, heights, indexing="ij"), axis=-1)
    return seabed.draped(points.reshape(-1, 2)).reshape(points.shape[:2])


def _cells(length: np.ndarray | float, size: np.ndarray | float) -> np.ndarray:
    return np.maximum(np.ceil(np.asarray(length) / size - 1e-6), 1).astype(int)


def _refined(base: fields.Mesh, size: float) -> RefinedPlan:
    dimension = base.topological_dimension
    # In a structured mesh the longest edge is the cell's diagonal.
    longest = assemble(MaxCellEdgeLength(base) * dx) / assemble(Constant(1) * dx(base))
    refinements = max(0, math.ceil(math.log2(longest / math.sqrt(dimension) / size) - 0.2))
    vertices = base.coordinates.function_space().dim() // base.geometric_dimension
    return RefinedPlan(
        base, refinements, vertices * 2 ** (dimension * refinements), longest / 2**refinements
    )


def _fills(mesh: fields.Mesh, box: np.ndarray) -> bool:
    return math.isclose(assemble(Constant(1) * dx(mesh)), np.ptp(box, axis=1).prod(), rel_tol=1e-8)


def has_numbered_sides(mesh: fields.Mesh) -> bool:
    sides = np.ptp(fields.bounding_box(mesh), axis=1)
    if sorted(mesh.exterior_facets.unique_markers) != list(range(1, 2 * len(sides) + 1)):
        return False
    for side in range(2 * len(sides)):
        outward = np.eye(len(sides))[side // 2] * (1 if side % 2 else -1)
        facing = sum(Constant(part) * n for part, n in zip(outward, FacetNormal(mesh), strict=True))
        area = sides.prod() / sides[side // 2]
        if not math.isclose(assemble(facing * ds(side + 1)), area, rel_tol=1e-8):
            return False
    return True
