"""Madagascar's RSF: a text header of ``key=value`` pairs that points to raw samples."""

import math
import re
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..files import PathLike, excerpt, file_error, read_bytes, read_head, reading, warn
from ..formats.detection import RSF_DATA_MARK
from ..options import check_choice
from ..text import text_preview
from ..units import METRES_PER_UNIT, length_unit, role_of, split_label, value_unit
from .placement import Place
from .raw import looks_swapped, read_samples
from .stored_grid import StoredGrid

MAX_HEADER_BYTES = 2**20

_PAIR = re.compile(r"""(?<!\S)(\w+)=(?:"([^"\n]*)"|'([^'\n]*)'|(\S*))""")
_TYPES = {"float": "f4", "double": "f8", "int": "i4", "short": "i2", "long": "i8", "uchar": "u1"}
_TYPES |= {"complex": "c8"}
_DATA_FORMATS = {
    f"{form}_{name}": mark + code
    for form, mark in (("native", "<"), ("xdr", ">"), ("ascii", "="))
    for name, code in _TYPES.items()
}


def read_rsf(path: PathLike) -> StoredGrid:
    """Read the samples with the last RSF axis first, as they lie in the file."""
    head, mark, _ = read_head(path, MAX_HEADER_BYTES).partition(RSF_DATA_MARK)
    if len(head) == MAX_HEADER_BYTES:
        raise file_error(path, f"its RSF header is past the limit of {MAX_HEADER_BYTES} bytes")
    text = text_preview(head) or head.decode(errors="replace")
    # Each program appends to the header, so the last of a key holds.
    header = {key: "".join(value) for key, *value in _PAIR.findall(text)}
    for key in ("n1", "in"):
        if not header.get(key):
            raise file_error(path, f"its RSF header has no {key}=")
    counts = {axis: _count(path, header, f"n{axis}") for axis in range(9, 0, -1)}
    axes = [axis for axis, count in counts.items() if count > 1]
    shape = tuple(counts[axis] for axis in axes)
    array = _read_samples(path, header, shape, len(head + mark) if mark else 0)

    roles = (role_of(header.get(f"label{axis}", "")) for axis in axes)
    names = tuple("depth" if role == "z" else role or "" for role in roles)
    units = value_unit(header.get("unit", ""))
    keys = [f"{key}{axis}" for axis in axes for key in ("label", "n", "o", "d", "unit")]
    return StoredGrid(
        array,
        axes=names if set(names) in ({"x", "depth"}, {"x", "y", "depth"}) else None,
        places=_places(path, header, axes, shape),
        units=units and str(units),
        notes=("header: " + " ".join(f"{key}={header[key]}" for key in keys if key in header),),
    )


def _count(path: PathLike, header: dict[str, str], key: str) -> int:
    text = header.get(key, "1")
    if not re.fullmatch("0*[1-9][0-9]{0,17}", text[:40]):
        raise file_error(path, f"{key} must be a positive whole number, not {excerpt(text)}")
    return int(text[:40])


def _read_samples(
    path: PathLike, header: dict[str, str], shape: tuple[int, ...], inline_offset: int
) -> np.ndarray:
    stated = check_choice(path, "data_format", header.get("data_format"), _DATA_FORMATS)
    data_format = stated or ("ascii_float" if header.get("esize") == "0" else "native_float")
    data_path = path if inline_offset else _find_data(path, header["in"])
    if data_format.startswith("ascii"):
        with reading(data_path, "list of as many numbers as its header claims"):
            return np.array(read_bytes(data_path)[inline_offset:].split(), float).reshape(shape)
    try:
        array = read_samples(data_path, np.dtype(_DATA_FORMATS[data_format]), shape, inline_offset)
    except InputError as error:
        raise error if inline_offset else file_error(path, str(error)) from None
    if not looks_swapped(array):
        return array
    # Madagascar demands a data_format. Its forerunner SEPlib takes big-endian floats.
    if stated or looks_swapped(array.byteswap()):
        raise file_error(path, f"its values are absurd as {data_format}; correct data_format")
    warn(path, "its header has no data_format; the samples make sense only as xdr_float")
    return array.byteswap()


def _find_data(path: PathLike, stated: str) -> Path:
    """Headers keep the path from the machine that wrote them, so look beside the header too."""
    folder = Path(path).parent
    with reading(path, "RSF file"):
        for candidate in (folder / stated, folder / Path(stated).name):
            if candidate.is_file():
                return candidate
    raise file_error(path, f"its data file, in={excerpt(stated)}, is missing; put it beside this")


def _places(
    path: PathLike, header: dict[str, str], axes: list[int], shape: tuple[int, ...]
) -> tuple[Place, ...]:
    def number(key: str, default: str) -> float:
        try:
            value = float(header.get(key, default))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise file_error(path, f"{key} must be a number, not {excerpt(header[key])}")
        return value

    units = [
        length_unit(header.get(f"unit{axis}", split_label(header.get(f"label{axis}", ""))[1]))
        for axis in axes
    ]
    common, places = next(filter(None, units), None), []
    for axis, count, unit in zip(axes, shape, units, strict=True):
        start, step = number(f"o{axis}", "0"), number(f"d{axis}", "1")
        if unit and f"d{axis}" not in header:
            warn(path, f"its header has no d{axis}, which Madagascar takes as 1")
        scale = METRES_PER_UNIT[unit] / METRES_PER_UNIT[common] if unit and common else 1
        places.append(
            Place(scale * (start + step * np.arange(count if step else 1)), unit and common)
        )
    return tuple(places)
