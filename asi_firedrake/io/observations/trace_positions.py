"""The sources and receivers of shot gathers, from their trace headers."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
from segyio import TraceField

from ..files import PathLike, file_error, warn
from ..formats.segy import Traces
from ..formats.segy_fields import EXTENSION_RECEIVER_DEPTH, field_named, field_text
from ..options import check_choice
from .gathers import is_live

DEPTH_IN_Y = 'positions = {source_height = "-sy", receiver_height = "-gy"}'
DEPTH_AS_ELEVATION = 'positions = {source_height = "-selev - sdepth", receiver_height = "-gelev"}'

_STANDARD = {"source_x": "sx", "source_y": "sy", "source_height": "selev - sdepth"}
_STANDARD |= {"receiver_x": "gx", "receiver_y": "gy", "receiver_height": "gelev"}
_TERM = r"([-+]?)\s*([A-Za-z]\w*|\d+\.?\d*(?:e[-+]?\d+)?)\s*"
# How far a 2-D survey may stray from a straight line, as a fraction of its length.
_CROOKEDNESS = 0.2
# What a projection may take off an offset, and a towed channel's offset change by, as fractions.
_ROUNDED, _DRIFT = 1e-4, 0.1
_OFFSET_TOLERANCE = 0.1


def trace_positions(
    files: Sequence[Traces], positions: object, dimension: int | None, keep_offsets: bool | None
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray | None]]:
    """Return the source, receiver and any channel of each file's traces; the last coordinate is up.

    The files share one frame, and dead traces have no say in it.
    """
    path = files[0].path
    chosen = _chosen(path, positions)
    for traces in files:
        if traces.length_unit != files[0].length_unit:
            unit = field_text("unit of length", 3255)
            raise file_error(traces.path, f"{unit} differs from {path}'s; set it with headers")
    points = np.concatenate([_points(traces, chosen) for traces in files])
    live = np.concatenate([is_live(traces) for traces in files])
    x, y, height = points[live].reshape(-1, 3).T
    numbers = np.concatenate([traces.column(TraceField.TraceNumber) for traces in files])
    channel = numbers.astype(int) if _is_towed(numbers[live], points[live]) else None
    is_one_line = np.ptp(y) == 0
    has_heights = height.any() or any(name.endswith("height") for name in chosen)
    if not has_heights and 0 < np.abs(y).max() <= np.ptp(x) and dimension != 3:
        doubt = f"every height is zero and y (bytes 77-80, 85-88) may be depth: set {DEPTH_IN_Y}"
        if dimension == 2:
            warn(path, f"{doubt} if it is")
        elif is_one_line:
            raise file_error(path, f"{doubt} if it is, or dimension = 2 if it is not")
    if dimension != 3 and is_one_line:
        points = points[..., ::2]
    elif dimension == 2:
        along, is_moved = _along_line(path, points[..., :2], live, keep_offsets is not False)
        if is_moved and channel is None:
            channel = 1 + np.unique(points[:, 1], axis=0, return_inverse=True)[1].ravel()
        points = np.stack([along, points[..., 2]], axis=-1)
    parts = np.split(np.arange(len(live)), np.cumsum([len(traces) for traces in files])[:-1])
    return [(points[k, 0], points[k, 1], None if channel is None else channel[k]) for k in parts]


def _chosen(path: PathLike, positions: object) -> dict[str, str]:
    positions = {} if positions is None else positions
    if not isinstance(positions, Mapping):
        raise file_error(path, f"positions must be a table, as in {DEPTH_IN_Y}")
    return {
        str(check_choice(path, "each key of positions", name, _STANDARD)): str(formula).strip()
        for name, formula in positions.items()
    }


def _terms(path: PathLike, formula: str) -> list[tuple[int, int | float]]:
    """Return the sign of each term of a sum, with a field's byte or else a float."""
    terms = re.findall(_TERM, formula)
    if not terms or re.sub(_TERM, "", formula) or not all(sign for sign, _ in terms[1:]):
        raise file_error(
            path, f'positions takes sums of fields and numbers, as "selev - 5"; not {formula!r}'
        )
    return [
        (-1 if sign == "-" else 1, float(word) if word[0].isdigit() else field_named(path, word))
        for sign, word in terms
    ]


def _points(traces: Traces, chosen: dict[str, str]) -> np.ndarray:
    """Return coordinates indexed [trace, source or receiver, axis]."""
    path, live = traces.path, is_live(traces)
    traces.select(live).refuse_angles()
    terms = {name: _terms(path, formula) for name, formula in (_STANDARD | chosen).items()}
    # A field that was given another meaning loses its own.
    taken = {term for name in chosen for _, term in terms[name] if isinstance(term, int)}
    columns = {name: np.zeros(len(traces)) for name in terms}
    for name, column in columns.items():
        for sign, term in terms[name]:
            if name in chosen or name.endswith("_x") or term not in taken:
                column += sign * (traces.column(term) if isinstance(term, int) else term)
    if "receiver_height" not in chosen:
        columns["receiver_height"] -= traces.extension(EXTENSION_RECEIVER_DEPTH)
    points = np.column_stack(list(columns.values())).reshape(-1, 2, 3)
    offsets = np.abs(traces.column(TraceField.offset))
    if not points[live].any() or (offsets[live].any() and not points[live, :, :2].any()):
        raise file_error(
            path,
            "trace headers give no source or receiver positions (bytes 73-88); name other fields, "
            'as in positions = {receiver_x = "sx + offset"}',
        )
    if not chosen and offsets[live].any():
        _compare_offsets(traces.select(live), points[live], offsets[live])
    return points


def _compare_offsets(traces: Traces, points: np.ndarray, offsets: np.ndarray) -> None:
    """The offset has no scalar, so it shows a wrong one; but some writers apply it there too."""
    scalar = traces.column(TraceField.SourceGroupScalar)
    scaled = offsets * np.maximum(scalar, 1) / np.maximum(-scalar, 1)
    apart = points[:, 1] - points[:, 0]
    distances = [np.linalg.norm(apart[:, :axes], axis=1) for axes in (2, 3)]
    fits = [np.isclose(a, b, _OFFSET_TOLERANCE, 1) for a in (offsets, scaled) for b in distances]
    if not (agrees := np.any(fits, axis=0)).all():
        first = agrees.argmin()
        warn(
            traces.path,
            f"{field_text('offset', TraceField.offset)} of trace {traces.rows[first] + 1} is "
            f"{offsets[first]:g}, but the coordinates, which are used, lie {distances[0][first]:g} "
            "apart; check them and their scalar (bytes 71-72)",
        )


def _is_towed(numbers: np.ndarray, points: np.ndarray) -> bool:
    """Whether the traces of each number stay under water, and follow their source."""
    _, first, index = np.unique(numbers, return_index=True, return_inverse=True)
    offsets = np.linalg.norm(points[:, 1] - points[:, 0], axis=1)
    drift, travel = (np.abs(one - one[first][index]).sum() for one in (offsets, points[:, 1]))
    return bool(numbers.min() > 0 and points[:, 1, -1].max() < 0 and drift < _DRIFT * travel)


def _along_line(
    path: PathLike, on_map: np.ndarray, live: np.ndarray, keeps_offsets: bool
) -> tuple[np.ndarray, bool]:
    """Return distances along the line, and whether receivers were moved to keep their offsets."""
    offsets = np.linalg.norm(on_map[:, 1] - on_map[:, 0], axis=1)
    for fitted in (on_map[live].reshape(-1, 2), on_map[live, 0]):
        centre = fitted.mean(axis=0)
        normal, direction = np.linalg.eigh((fitted - centre).T @ (fitted - centre))[1].T
        direction = direction * np.sign(direction[np.abs(direction).argmax()])
        along, stray = (on_map - centre) @ direction, np.abs((on_map[live] - centre) @ normal).max()
        apart = along[:, 1] - along[:, 0]
        lost = keeps_offsets * (offsets - np.abs(apart))[live].max() / (offsets[live].max() or 1)
        # Else a streamer may drift, and the sources show the line, unless they lie too close.
        if lost < _ROUNDED or np.ptp(along[live, 0]) < stray or not np.ptp(along[live, 0]):
            break
    if stray > _CROOKEDNESS * np.ptp(along[live]):
        raise file_error(
            path,
            f"positions lie up to {stray:g} off a straight line; set dimension = 3, or if y is "
            f"depth, {DEPTH_IN_Y}",
        )
    if is_moved := bool(lost >= _ROUNDED):
        along[:, 1] = along[:, 0] + np.copysign(offsets, apart)
    return along - along[live].min(), is_moved
