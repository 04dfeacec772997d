"""Writing a gridded model as SEG-Y or ``.npy``."""

import io
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import segyio
from segyio import BinField, TraceField

from ..files import PathLike, file_error, replacing, warn
from ..options import check_choice
from ..units import METRES_PER_UNIT, POWERS, ValueUnit, chosen_length_unit
from .layout import FORMAT_VERSION, sidecar_path, to_segy_header
from .media import GridModel
from .options import CONSISTENT, QUANTITIES
from .stored_grid import SPEED_OF_LIGHT, check_positive

_FORMAT_BY_SUFFIX = {".sgy": "segy", ".segy": "segy", ".npy": "npy"}
_MAX_INT16 = 2**15 - 1
_MAX_INT32 = 2**31 - 1


def write_model(
    path: PathLike, grid_model: GridModel, *, format: str | None = None, quantity: str = "speed"
) -> None:
    """Write an evenly spaced model, so that ``read_model`` reads it back with no options.

    :param format: "segy" (single precision) or "npy" (double precision, with ``NAME.npy.json``
        beside it); by default from the extension.
    :param quantity: "speed", "squared_speed", "slowness", "squared_slowness" or "permittivity".
    """
    format = check_choice(path, "format", format, ("segy", "npy"))
    quantity = check_choice(path, "quantity", quantity, QUANTITIES) or "speed"
    grid_model = replace(grid_model, length_unit=chosen_length_unit(path, grid_model.length_unit))
    format = format or _FORMAT_BY_SUFFIX.get(Path(path).suffix.lower())
    if format is None:
        raise file_error(path, 'name it .sgy, .segy or .npy, or set format to "segy" or "npy"')
    for axis in grid_model.axes:
        if np.ptp(np.diff(axis)) > 1e-6 * np.diff(axis).max():
            raise file_error(path, "only an evenly spaced grid can be written")

    values, units = _as_quantity(path, grid_model, quantity)
    spans = dict(zip("xyz", grid_model.box, strict=False))
    if format == "segy":
        bottom, top = spans.popitem()[1]
        spans["depth"] = (0.0 - top, 0.0 - bottom)
    layout: dict[str, object] = {
        "format_version": FORMAT_VERSION,
        "quantity": quantity,
        "units": units,
        "length_unit": grid_model.length_unit,
        "shape": values.shape,
        "axes": list(spans),
        **spans,
    }
    with replacing(path) as scratch:
        if format == "segy":
            if values.shape[-1] > _MAX_INT16:
                raise file_error(path, f"a SEG-Y trace holds at most {_MAX_INT16} samples")
            if fault := _write_segy(scratch, values[..., ::-1], grid_model, layout):
                warn(path, f"{fault}; the text header is exact, and read_model uses that")
        else:
            # NumPy does not notice when the last bytes of a real file fail to be written.
            np.save(buffer := io.BytesIO(), values)
            scratch.write_bytes(buffer.getbuffer())
            with replacing(sidecar_path(path)) as sidecar:
                sidecar.write_text(json.dumps(layout, indent=2) + "\n")


def _as_quantity(path: PathLike, model: GridModel, quantity: str) -> tuple[np.ndarray, str | None]:
    check_positive(path, model.values)
    unit = model.length_unit
    if quantity == "permittivity":
        if unit is None:
            raise file_error(path, "a permittivity needs a model with a length_unit")
        return (SPEED_OF_LIGHT / METRES_PER_UNIT[unit]) ** 2 / model.values, None
    values = model.values ** (POWERS[quantity] / 2)
    return values, str(ValueUnit(quantity, unit)) if unit else CONSISTENT


def _depth_fields(top: float, step: float, count: int, unit: str) -> tuple[dict[int, int], str]:
    """Return the trace fields from which other programs take the depths, and what they get wrong.

    They show the delay as the first depth, and a thousandth of the interval as the step.
    """
    divisor = next((10**k for k in range(4, 0, -1) if top % 1 and abs(top) * 10**k < _MAX_INT16), 1)
    delay = round(top * divisor) if abs(top) <= _MAX_INT16 else 0
    thousandths = round(step * 1000)
    interval = int(
        np.clip(thousandths if thousandths <= _MAX_INT16 else round(step), 1, _MAX_INT16)
    )
    fields = {
        TraceField.DelayRecordingTime: delay,
        TraceField.ScalarTraceHeader: -divisor if divisor > 1 else 0,
        TraceField.TRACE_SAMPLE_INTERVAL: interval,
    }
    shown = delay / divisor + np.array([0, count - 1]) * interval / 1000
    if np.abs(shown - top - np.array([0, count - 1]) * step).max() <= 0.1 * step:
        return fields, ""
    return fields, (
        f"SEG-Y cannot hold depths from {top + 0.0:g} in steps of {step:.6g}{unit}, so other "
        f"programs show them from {shown[0]:g} in steps of {interval / 1000:g}"
    )


def _write_segy(
    path: Path, downward: np.ndarray, model: GridModel, layout: dict[str, object]
) -> str:
    """The text header is exact. The binary headers are rounded, and serve other programs.

    Returns what the user should know of the depths that those show.
    """
    traces = np.ascontiguousarray(downward, np.float32).reshape(-1, downward.shape[-1])
    to_header_unit = METRES_PER_UNIT["km"] if model.length_unit == "km" else 1.0
    *across, vertical = (axis * to_header_unit for axis in model.axes)
    x, y = [*across, np.zeros(1), np.zeros(1)][:2]
    largest = max(np.abs(x).max(), np.abs(y).max())
    divisor = next((10**k for k in range(4, -1, -1) if largest * 10**k < _MAX_INT32), 0)
    unit = "m" if model.length_unit == "km" else model.length_unit
    step = vertical[1] - vertical[0]
    depth, fault = _depth_fields(-vertical[-1], step, len(vertical), f" {unit}" if unit else "")
    interval = depth[TraceField.TRACE_SAMPLE_INTERVAL]

    spec = segyio.spec()
    spec.format = segyio.SegySampleFormat.IEEE_FLOAT_4_BYTE
    spec.tracecount, spec.samples = len(traces), np.arange(traces.shape[1])
    with segyio.create(str(path), spec) as segy:
        segy.text[0] = to_segy_header(layout, fault)
        segy.bin.update(
            {
                BinField.Interval: interval,
                BinField.IntervalOriginal: interval,
                BinField.MeasurementSystem: {"m": 1, "ft": 2}.get(unit or "", 0),
                BinField.SEGYRevision: 1,
                BinField.TraceFlag: 1,
            }
        )
        for index, (i, j) in enumerate(np.ndindex(len(x), len(y))):
            segy.header[index] = {
                TraceField.TRACE_SEQUENCE_LINE: index + 1,
                TraceField.CDP: index + 1,
                TraceField.TraceIdentificationCode: 1,
                TraceField.INLINE_3D: i + 1,
                TraceField.CROSSLINE_3D: j + 1,
                TraceField.SourceGroupScalar: -divisor,
                TraceField.CDP_X: round(float(x[i]) * divisor),
                TraceField.CDP_Y: round(float(y[j]) * divisor),
                TraceField.TRACE_SAMPLE_COUNT: traces.shape[1],
                **depth,
            }
            segy.trace[index] = traces[index]
        segy.flush()
    # Steps below a metre are seldom meant for seismic programs, so the text header alone says it.
    return fault if step * METRES_PER_UNIT[unit or "m"] >= 1 else ""
