"""A model in SEG-Y or Seismic Unix: one downward trace for each position."""

import math

import numpy as np
from segyio import BinField, TraceField

from ..files import PathLike, check_value_count, file_error, shape_text, warn
from ..formats.segy import Traces, open_traces
from ..formats.segy_fields import SCALAR_OF, field_text, setting
from ..formats.segy_layout import IBM_FLOAT
from .layout import from_segy_header, with_layout
from .options import ModelOptions
from .placement import UNPLACED, Place
from .stored_grid import LIGHT, SOUND, StoredGrid

_POSITIONS = (TraceField.CDP_X, TraceField.GroupX, TraceField.SourceX)
_DEAD, _AUXILIARY = (2, 3), range(4, 11)
_METRES_PER_SECOND = 6
_SU_STEPS_AND_STARTS = ((189, 193), (181, 185))


def read_traces(path: PathLike, format: str, options: ModelOptions) -> StoredGrid:
    """The sample interval is left alone: depth models hold it in m, mm, ft or as a dummy."""
    traces = open_traces(path, format, options.headers)
    check_value_count(path, (len(traces), traces.counts.max()))
    if (layout := from_segy_header(path, traces.text)) is not None:
        return with_layout(path, StoredGrid(_samples(traces)), layout)
    auxiliary = np.isin(traces.column(TraceField.TraceIdentificationCode), _AUXILIARY)
    if auxiliary.any() and not auxiliary.all():
        warn(path, f"{auxiliary.sum()} auxiliary traces (bytes 29-30) are left out")
        traces = traces.select(~auxiliary)
    array = _samples(traces)
    if not (dead := np.isin(traces.column(TraceField.TraceIdentificationCode), _DEAD)).all():
        array[dead] = np.nan
    is_speed = (traces.column(TraceField.TraceValueMeasurementUnit) == _METRES_PER_SECOND).all()
    units = "m/s" if is_speed else None
    if (options.units or units) in ("m/s", "ft/s") and options.quantity in (None, "speed"):
        _check_not_ieee(traces, array)
    if len(traces) == 1:
        return StoredGrid(array[0], None, (_place_down(traces),), units=units)
    is_folded = options.shape is not None and np.size(options.shape) != 2
    is_amplitude = options.fill is None and (array < 0).any()
    lines = _line_counts(traces, strict=not (is_folded or is_amplitude))
    rows = np.arange(len(traces)).reshape(lines or -1)
    places: tuple[Place, ...] = ()
    if not is_amplitude and (lines or not is_folded):
        along = [rows[:, 0], rows[0]] if lines else [rows]
        places = (*(_place_across(traces.select(line)) for line in along), _place_down(traces))
    if lines:
        note = f"the trace headers number {shape_text(lines)} lines, so the grid is 3-D"
        return StoredGrid(array.reshape(*lines, -1), None, places, units=units, notes=(note,))
    if format == "su":
        places = tuple(map(_su_place, [traces] * 2, _SU_STEPS_AND_STARTS, array.shape, places))
    return StoredGrid(array, ("x", "depth"), places, units=units)


def _samples(traces: Traces) -> np.ndarray:
    if np.ptp(traces.counts):
        count = field_text("count of samples", TraceField.TRACE_SAMPLE_COUNT)
        raise file_error(traces.path, f"{count} varies, so it is no grid; pad the traces")
    return np.vstack(list(traces.blocks()))


def _check_not_ieee(traces: Traces, speeds: np.ndarray) -> None:
    is_doubted = traces.layout.format == IBM_FLOAT and BinField.Format not in traces.file.overrides
    if is_doubted and ((speeds > SOUND[1]) & (speeds < LIGHT[0])).any():
        traces.refuse_float_type("IBM", "IEEE")


def _line_counts(traces: Traces, strict: bool) -> tuple[int, int] | None:
    """Return the counts along the slow and the fast line number, if the traces form a volume."""
    numbers = [traces.column(f) for f in (TraceField.INLINE_3D, TraceField.CROSSLINE_3D)]
    for slow, fast in (numbers, numbers[::-1]):
        counts = len(np.unique(slow)), len(np.unique(fast))
        if min(counts) > 1 and math.prod(counts) == len(traces):
            slow, fast = slow.reshape(counts), fast.reshape(counts)
            if (slow == slow[:, :1]).all() and (fast == fast[:1]).all():
                return counts
    is_ragged = strict and min(counts) > 1 and 2 * max(counts) <= len(traces) + 1
    meaning = "the line numbers form a volume, but the traces do not fill it in order"
    traces.refuse(TraceField.INLINE_3D, "inline number", is_ragged, meaning)
    return None


def _place_across(traces: Traces) -> Place:
    """Follow the first pair of coordinates that varies along the line."""
    for byte in _POSITIONS:
        points = np.column_stack([traces.column(byte), traces.column(byte + 4)])
        if np.ptp(points, axis=0).any():
            break
    else:
        return Place(UNPLACED.coordinates, traces.length_unit)
    traces.refuse_angles()
    chord = points[-1] - points[0]
    main = np.abs(chord).argmax()
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    scalar = traces.column(SCALAR_OF[byte])[0]
    rounding = max(scalar, 1) / max(-scalar, 1)
    is_even = np.abs(steps - steps.mean()) <= max(1.5 * rounding, 0.25 * steps.mean())
    if not is_even.all() or (np.diff(points, axis=0) @ chord < 0).any() or not chord.any():
        raise file_error(
            traces.path,
            f"{field_text('position', byte + 4 * main)} does not step evenly from trace to trace; "
            f"regrid the traces, or set {setting(byte, f'0, {byte + 4} = 0')} to ignore it",
        )
    # An oblique line has distances from its lower end.
    is_oblique = np.ptp(points[:, 1 - main]) > 0
    ends = np.array([0, steps.sum()])[:: int(np.sign(chord[main]))]
    ends = ends if is_oblique else points[[0, -1], main]
    return Place(np.linspace(ends[0], ends[1], len(traces)), traces.length_unit)


def _place_down(traces: Traces) -> Place:
    """In depth, the delay of the first sample is its depth."""
    top = traces.column(TraceField.DelayRecordingTime)
    meaning = f"other traces start at {top[0]:g}, so it is no grid"
    traces.refuse(TraceField.DelayRecordingTime, "first sample's depth", top != top[0], meaning)
    return Place(top[:1], traces.length_unit)


def _su_place(traces: Traces, bytes_: tuple[int, int], count: int, otherwise: Place) -> Place:
    """Seismic Unix has its own fields for grids: d1, f1, d2 and f2."""
    step, start = (traces.file.number(byte, "f4") for byte in bytes_)
    if not np.isfinite([step, start]).all() or not (step or start):
        return otherwise
    return Place(start + step * np.arange(count if step else 1))
