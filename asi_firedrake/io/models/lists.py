"""A model as a list: columns of coordinates, and a column of values."""

import math
import re

import numpy as np

from ..files import PathLike, check_value_count, file_error
from ..formats.delimited import Faults, TextRows
from ..options import alternatives, matching
from ..units import length_unit, role_of, split_label, stated_unit, value_unit
from .options import ModelOptions, axis_names, axis_position
from .placement import Place, axes_of, listed_place
from .stored_grid import StoredGrid


def are_counted(labels: np.ndarray) -> bool:
    """Tell whether these are the numbers of rows or columns, from 0 or from 1."""
    return labels[0] in (0, 1) and len(labels) > 1 and bool((np.diff(labels) == 1).all())


def as_list(
    table: TextRows, numbers: np.ndarray, faults: Faults, header: list[str], options: ModelOptions
) -> StoredGrid | None:
    """Read columns of coordinates and of values, known by their names or by filling a grid."""
    path, lines, values = table.path, np.array(table.lines), numbers.real
    labels = [split_label(label) for label in header or map(str, range(1, values.shape[1] + 1))]
    roles = [role_of(name) for name, _ in labels]
    is_index = are_counted(values[:, 0]) and not roles[0] and len(roles) > 2
    worded = {column for _, column in faults if not roles[column]}
    # Cells such as "1500 m/s" are spoilt numbers, which no other column may stand in for.
    text = {k for k in worded if not any(re.match(r"\W*\d", row[k]) for row in table.rows)}
    columns = [column for column in range(is_index, len(roles)) if column not in text]
    placing = [column for column in columns if roles[column]]
    placing = placing[:-1] if placing == columns else placing
    is_named = len(placing) > 1 or (placing and (len(columns) == 2 or options.variable))
    if not is_named:
        leading = [columns[:count] for count in (3, 2) if count < len(columns)]
        leading = [some for some in leading if _fill_a_grid(values[:, some])]
        if not leading and not (len(columns) in (3, 4) and _are_scattered(values[:, columns[:-1]])):
            return None
        placing = leading[0] if leading else columns[:-1]
    others = {labels[column][0]: column for column in columns if column not in placing}
    names = list(others) if options.variable is None else matching(str(options.variable), others)
    if len(names) != 1 or len(placing) > 3:
        raise file_error(path, f"set variable to the model's column: {alternatives(others)}")
    for (_, column), fault in faults.items():
        if column in (*placing, others[names[0]]):
            raise fault
    if not (finite := np.isfinite(values[:, placing]).all(axis=1)).all():
        raise file_error(path, "a coordinate is empty or NaN; complete it", lines[finite.argmin()])

    # A column of one value places a slice, and is no axis of it.
    placing = [column for column in placing if np.ptp(values[:, column])] or placing
    places = {}
    for column in placing:
        name, unit_text = labels[column]
        unit = stated_unit(path, name, unit_text) if roles[column] else length_unit(unit_text)
        places[column] = listed_place(np.unique(values[:, column]), unit, roles[column])
    axes = axes_of([roles[column] for column in placing], list(places.values()))
    if axes and options.axes is not None:
        # The columns say which is which; the option only adds whether the vertical is depth.
        own = {axis_position(name, len(axes)): c for name, c in zip(axes, placing, strict=True)}
        axes = tuple(axis_names(path, options.axes, len(axes)))
        placing = [own[axis_position(name, len(axes))] for name in axes]
    ordered = tuple(places[column] for column in placing)
    grid = _gridded(path, values[:, placing], numbers[:, others[names[0]]], lines, ordered)
    written = value_unit(labels[others[names[0]]][1])
    note = f"a list of {len(values)} positions and values"
    return StoredGrid(grid, axes, ordered, units=written and str(written), notes=(note,))


def _fill_a_grid(points: np.ndarray) -> bool:
    """Neighbouring columns of a model are alike; coordinates pair each value with many others."""
    counts = [len(np.unique(column)) for column in points.T]
    distinct = len(np.unique(points, axis=0))
    is_varied = min(counts[0], counts[-1]) > 1 and distinct >= 0.9 * len(points)
    # Just over half of the grid will do, unless it is tiny.
    return is_varied and math.prod(counts) <= max(2 * distinct - 6, distinct)


def _are_scattered(points: np.ndarray) -> bool:
    first, second = points.T[:2]
    is_wide = (points.max(axis=0) > 5 * points.min(axis=0)).all()
    return len(points) > 12 and is_wide and np.isclose(first, second, 0.2).mean() < 0.5


def _gridded(
    path: PathLike,
    points: np.ndarray,
    values: np.ndarray,
    lines: np.ndarray,
    places: tuple[Place, ...],
) -> np.ndarray:
    """Positions that the list leaves out are NaN."""
    shape = tuple(len(place.coordinates) for place in places)
    if math.prod(shape) > 2 * len(values):
        raise file_error(
            path,
            "lists positions that lie on no grid; interpolate the values to one, or set labels = "
            '"none" if these are no positions',
        )
    check_value_count(path, shape)
    indices = tuple(map(np.searchsorted, (place.coordinates for place in places), points.T))
    grid = np.full(shape, np.nan, values.dtype)
    grid[indices] = values
    if (repeated := (grid[indices] != values) & ~np.isnan(values)).any():
        raise file_error(path, "this position has two values; keep one", lines[repeated.argmax()])
    return grid
