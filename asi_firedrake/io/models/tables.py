"""A model as text: a grid of numbers, perhaps with a row and a column of labels."""

import re
import warnings
from dataclasses import replace

import numpy as np

from ..files import PathLike, file_error, shape_text, warn
from ..formats.delimited import TextRows, split_labels, split_rows
from ..text import read_text
from ..units import length_unit, role_of, split_label, value_unit
from .lists import are_counted, as_list
from .options import ModelOptions
from .placement import UNPLACED, Place, listed_place
from .stored_grid import StoredGrid

_CORNER = re.compile(r"|unnamed: 0|index|id|rows?|row.?names?|.*\w ?[/\\] ?[xyz]\b.*")
_NO_DATA = re.compile(r"no.?data(?:.?value)?\b[\s=:,;]*([-+]?\d+(?:[.,]\d*)?(?:e[-+]?\d+)?)")
_ESRI_SHAPE = re.compile(r"(?s)^(?=.*ncols\s+(\d{1,9}))(?=.*nrows\s+(\d{1,9})).*xllc")


def read_table(path: PathLike, options: ModelOptions) -> StoredGrid:
    """Read a text model. Its title may give a mark for no data, as that of an ESRI grid does."""
    text = read_text(path, encoding=options.encoding, lenient=True)
    table = split_rows(path, text, options.decimal)
    title = "\n".join(table.title).lower()
    esri, mark = _ESRI_SHAPE.search(title), _NO_DATA.search(title)
    stored = _read_rows(path, table, replace(options, labels="none") if esri else options)
    if esri and options.shape is None and stored.array.shape != (int(esri[2]), int(esri[1])):
        cause = f"its header claims {esri[2]} x {esri[1]} values"
        raise file_error(path, f"{cause}, not {shape_text(stored.array.shape)}; set shape")
    return stored.without(float(mark[1].replace(",", "."))) if mark else stored


def _read_rows(path: PathLike, table: TextRows, options: ModelOptions) -> StoredGrid:
    rows, header, lines = table.rows, _header(table), np.array(table.lines)
    lacks_corner = len(rows) > 2 and len(rows[0]) == len(rows[1]) - 1 and options.labels != "none"
    if lacks_corner:
        rows[0].insert(0, "")
    numbers, faults = table.numbers(options.decimal)
    values = numbers.real
    if len(header) == values.shape[1] - 1 and (are_counted(values[:, 0]) or table.starts_quoted):
        header.insert(0, "")
    header = header if len(header) == values.shape[1] else []
    may_be_list = options.labels is None and not lacks_corner
    if may_be_list and (listed := as_list(table, numbers, faults, header, options)):
        return listed
    if options.variable is not None:
        raise file_error(path, "is a grid, with no named columns to choose from; remove variable")

    has_names = len(rows) > 1 and all((row, 0) in faults for row in range(1, len(rows)))
    corner, corner_unit = split_label(header[0]) if header and all(header[1:]) else ("?", "")
    is_named = has_names or bool(_CORNER.fullmatch(corner.lower()) or role_of(corner))
    has_row, has_column = _labels(path, values, options.labels, is_named and values.shape[1] > 1)
    if lacks_corner and not has_row:
        raise file_error(path, "is one value shorter than the next row; complete it", lines[0])
    for (row, column), fault in faults.items():
        if column or not has_column or (row and not has_names):
            raise fault
    down = _label_place(values[has_row:, 0], length_unit(corner_unit)) if has_column else UNPLACED
    across = _label_place(values[0, has_column:], None) if has_row else UNPLACED
    notes = [
        f"the first {name} holds labels"
        for name, has in (("row", has_row), ("column", has_column))
        if has
    ]
    grid = numbers[has_row:, has_column:]
    return StoredGrid(grid, places=(down, across), lines=lines[has_row:], notes=tuple(notes))


def _header(table: TextRows) -> list[str]:
    """Return the names in the last title line, with the units of any row below them."""
    units: list[str] = []
    for line in reversed(table.title):
        fields = split_labels(line, table.delimiter)
        while fields and not fields[-1]:
            fields.pop()
        if not re.search(r"\w", line):
            continue
        fields = fields[table.padding :] if not any(fields[: table.padding]) else fields
        bare = ["" if field == "1" else field.strip("()[]-") for field in fields]
        if not units and all(length_unit(one) or value_unit(one) or not one for one in bare):
            units = bare
            continue
        pairs = zip(fields, units if len(units) == len(fields) else [""] * len(fields), strict=True)
        return [f"{a} ({b})" if b and not split_label(a)[1] else a for a, b in pairs]
    return []


def _labels(
    path: PathLike, values: np.ndarray, chosen: str | None, column_is_named: bool
) -> tuple[int, int]:
    """Return how many rows and columns at the start hold labels: none or one."""
    if chosen is not None:
        return int(chosen in ("row", "both")), int(chosen in ("column", "both"))
    is_blank = bool(np.isnan(values[0, 0]))
    least = 2 if is_blank else 3
    row = _stands_apart(values[:, 1:], least)
    if row and (column_is_named or _stands_apart(values.T[:, 1:], least)):
        found, is_sure = "both", is_blank or values[0, 0] <= 0
    elif column_is_named:
        found, is_sure = "column", True
    elif (
        is_blank
        and are_counted(values[1:, 0])
        and (row or are_counted(values[0, 1:]) or values.shape[1] == 2)
    ):
        found, is_sure = "both", True
    elif _stands_apart(values) or _stands_apart(values.T):
        found = "row" if _stands_apart(values) else "column"
        labels = values[0] if found == "row" else values[:, 0]
        if is_sure := are_counted(labels) or labels.min() <= 0:
            warn(path, f'its first {found} is taken for labels; set labels = "none" if it is not')
    elif _stands_apart(values[::-1]) or _stands_apart(values.T[::-1]):
        cause = 'its last row or column looks like labels; remove it, or set labels = "none"'
        raise file_error(path, cause)
    else:
        return 0, 0
    if not is_sure:
        what = "row and column look" if found == "both" else f"{found} looks"
        raise file_error(
            path, f'its first {what} like labels; set labels = "{found}" if so, or else "none"'
        )
    return _labels(path, values, found, False)


def _stands_apart(values: np.ndarray, least: int = 3) -> bool:
    """Tell whether the first row rises or falls throughout, and is unlike the rows that follow."""
    if len(values) < 2 or values.shape[1] < least:
        return False
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        steps, logs = np.diff(values[0]), np.log(values[:3].clip(1e-300))
        jump = np.nanmedian(np.abs(logs[1] - logs[0]))
        usual = np.nanmedian(np.abs(logs[2] - logs[1] if len(logs) > 2 else np.diff(logs[1])))
        is_even = np.allclose(steps, steps[0], 0.01, 0)
    is_sorted = (steps > 0).all() or (steps < 0).all()
    return bool(is_sorted and jump > max(3 * usual, 0.05 if is_even else 0.5))


def _label_place(labels: np.ndarray, unit: str | None) -> Place:
    steps = np.diff(labels)
    if (
        not len(steps)
        or (are_counted(labels) and not unit)
        or not ((steps > 0).all() or (steps < 0).all())
    ):
        return UNPLACED
    return listed_place(labels, unit, None)
