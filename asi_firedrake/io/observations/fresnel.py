"""The Institut Fresnel's two-dimensional microwave measurements.

The set-ups are described by Belkebir and Saillard, Inverse Problems 17 (2001) 1565, and by
Geffrin, Sabouroux and Eyraud, Inverse Problems 21 (2005) S117.
"""

import re
from dataclasses import dataclass

import numpy as np

from ..files import PathLike, file_error
from ..formats.delimited import content_lines, split_rows
from .records import Records
from .table import stated_polarisation

_COLUMN_COUNT = 7
# The receiver cannot come closer to the source than this, in degrees.
_BLIND_ANGLE = 60
_FIRST_ROW = re.compile(r"\s*\d{1,2}[\s,;]+\d{1,3}[\s,;]+[\d.,]+([\s,;]+\S+[eE][-+]\d+){4}\s*$")


@dataclass(frozen=True)
class _SetUp:
    year: int
    views: int
    receiver_step: int
    source_radius: float
    receiver_radius: float

    @property
    def receivers_per_view(self) -> int:
        return (360 - 2 * _BLIND_ANGLE) // self.receiver_step + 1

    def angles(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (rows[:, 0] - 1) * (360 // self.views), (rows[:, 1] - 1) * self.receiver_step

    def reaches(self, rows: np.ndarray) -> np.ndarray:
        """Tell for each row whether this set-up could have measured it."""
        is_index = np.isin(rows[:, :2], np.arange(1, 361))
        source, receiver = self.angles(np.where(is_index, rows[:, :2], np.nan))
        apart = np.abs((receiver - source) % 360 - 180) <= 180 - _BLIND_ANGLE
        return apart & (source < 360) & (receiver < 360)


_SET_UPS = (
    _SetUp(2005, 8, 1, 1.67, 1.67),
    _SetUp(2005, 18, 1, 1.67, 1.67),
    _SetUp(2001, 36, 5, 0.72, 0.76),
)


def looks_like_fresnel(lines: list[str]) -> bool:
    """Tell whether text starts with two indices, a frequency and four fields in E notation."""
    titled = any("fresnel" in line.lower() for line in lines[:10])
    for _, line in content_lines(lines[:50]):
        if len(line) < 200 and _FIRST_ROW.match(line):
            return True
        if titled and re.match(r"\s*\d+\s+\d+\s", line) and len(line.split()) == _COLUMN_COUNT:
            return True
    return False


def parse_fresnel(
    path: PathLike, text: str, *, decimal: str | None, allow_missing: bool
) -> Records:
    """Parse a file of either year. The fields stay in its convention, exp(+i omega t)."""
    table = split_rows(path, text, decimal)
    (rows, faults), title = table.numbers(decimal), "\n".join(table.title)
    for fault in faults.values():
        raise fault
    if rows.shape[1] != _COLUMN_COUNT or np.iscomplexobj(rows):
        cause = f"has {rows.shape[1]} columns; a Fresnel file has {_COLUMN_COUNT}, all real"
        raise file_error(path, cause, table.lines[0])
    # The receivers that each source sees tell the set-up, so that no header is needed.
    stated = [set_up for set_up in _SET_UPS if set_up.views == _stated_count(title, "views")]
    set_up = max(stated or _SET_UPS, key=lambda one: int(one.reaches(rows).sum()))
    if not (reached := set_up.reaches(rows)).all():
        source, receiver = rows[reached.argmin(), :2]
        cause = f"source {source:g} with receiver {receiver:g} is no position of the Fresnel set-up"
        raise file_error(path, f"{cause} with {set_up.views} views", table.lines[reached.argmin()])
    if not allow_missing:
        _check_complete(path, rows, title, set_up)
    source_angle, receiver_angle = set_up.angles(rows)
    value, incident = np.ascontiguousarray(rows[:, 3:]).view(complex).T
    return Records(
        frequency=rows[:, 2] * 1e9,
        source=_on_circle(set_up.source_radius, source_angle),
        receiver=_on_circle(set_up.receiver_radius, receiver_angle),
        value=value,
        incident=incident,
        polarisation=stated_polarisation(title),
        length_unit="m",
        places=np.array(table.lines),
        notes=(
            f"set-up of {set_up.year} with {set_up.views} views; the values are the total field, "
            "conjugated and uncalibrated",
        ),
    )


def _check_complete(path: PathLike, rows: np.ndarray, title: str, set_up: _SetUp) -> None:
    frequencies = _stated_count(title, "frequencies") or len(np.unique(rows[:, 2]))
    expected = set_up.views * set_up.receivers_per_view * frequencies
    found = len(np.unique(rows[:, :3], axis=0))
    if found < expected:
        raise file_error(
            path,
            f"is truncated: it has {found} of the {expected} measurements of {set_up.views} views, "
            f"{set_up.receivers_per_view} receivers and {frequencies} frequencies; set "
            "allow_missing = true if rows were left out on purpose",
        )


def _stated_count(title: str, things: str) -> int | None:
    match = re.search(rf"number of {things}\s*:\s*(\d{{1,9}})", title, re.IGNORECASE)
    return int(match[1]) if match else None


def _on_circle(radius: float, degrees: np.ndarray) -> np.ndarray:
    angle = np.radians(degrees)
    return radius * np.column_stack([np.cos(angle), np.sin(angle)])
