"""MATLAB files of versions 5 to 7. SciPy trusts their tags and crashes, so we check them first."""

import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..files import MAX_ARRAY_VALUES, PathLike, file_error, reading
from .archive import MAX_TEXT_CHARACTERS, Archive

_HEADER_BYTES = 128
_TAG_BYTES = 8
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_NUMBER_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800
_HEAD_BYTES = 4096


@contextmanager
def open_matlab(path: PathLike) -> Iterator[Archive]:
    """List the arrays, and those in structs as ``struct/field``."""
    import scipy.io  # Slow to import, and most runs do not need it.

    with reading(path, "MATLAB file"), open(path, "rb") as file:
        data = np.memmap(path, np.uint8, "r").data
        order = {b"IM": "<", b"MI": ">"}.get(bytes(data[_HEADER_BYTES - 2 : _HEADER_BYTES]), "")
        if not order:
            raise file_error(path, "is not a MATLAB file of version 5 to 7.3")
        elements = list(_elements(data[_HEADER_BYTES:], order))
        if not all(kind and len(content) for kind, content in elements):
            raise file_error(path, "is truncated: its variables' lengths do not add up to its size")
        variables: dict[str, tuple[tuple[int, memoryview], int]] = {}
        in_structs: dict[str, np.ndarray] = {}

        def load(name: str) -> np.ndarray:
            variable, count = variables[name]
            if not _is_sound(_body(variable, 16 * count + _HEAD_BYTES), order):
                raise file_error(path, f"variable {name!r} is damaged or too large; save it again")
            return scipy.io.loadmat(file, variable_names=[name])[name]

        def record(name: str, value: np.ndarray) -> None:
            if type(value) is not np.ndarray or value.dtype == object:
                archive.unread.append(f"{name} (a cell, sparse array or object)")
            elif value.dtype.names and value.size != 1:
                archive.unread.append(f"{name} (an array of structs)")
            elif value.dtype.names:
                for field in value.dtype.names:
                    record(f"{name}/{field}", value.flat[0][field])
            elif value.dtype.kind == "U":
                archive.add_text(name, value)
            else:
                archive.shapes[name], in_structs[name] = value.shape, value

        archive = Archive(path, "matlab", lambda n: in_structs[n] if "/" in n else load(n))
        for variable in elements:
            name, kind, shape = _heading(_body(variable, _HEAD_BYTES), order)
            if name in variables:
                raise file_error(path, f"holds two variables named {name!r}")
            count = math.prod(shape)
            variables[name] = variable, MAX_ARRAY_VALUES if kind == _STRUCT else count
            if kind in _NUMBER_CLASSES and name:
                archive.shapes[name] = shape
            elif (kind, count) == (_STRUCT, 1) or (kind == _CHAR and count <= MAX_TEXT_CHARACTERS):
                record(name, load(name))
            elif name:
                archive.unread.append(f"{name} (no plain array, nor a single struct)")
                archive.add_text(name, "a MATLAB cell or string; save it as characters")
        yield archive


def _body(element: tuple[int, memoryview], most: int) -> memoryview:
    """Return the start of a variable's own elements."""
    kind, data = element
    if kind != _COMPRESSED:
        return data
    return memoryview(zlib.decompressobj().decompress(data[: 2 * most], most))[_TAG_BYTES:]


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and content of each element; one that is cut short has type 0."""
    position = 0
    while position < len(data):
        start = position + _TAG_BYTES
        kind, length = struct.unpack(order + "II", bytes(data[position:start]).ljust(_TAG_BYTES))
        position = start + length + -length % 8 * (kind != _COMPRESSED)
        if kind >> 16:  # Up to four bytes are packed into the tag.
            kind, length, position, start = kind & 0xFFFF, kind >> 16, start, start - 4
        yield (
            kind if max(position - 7, start + length) <= len(data) else 0,
            data[start : start + length],
        )


def _heading(data: memoryview, order: str) -> tuple[str, int, tuple[int, ...]]:
    """Return the name, class and shape of a variable."""
    elements = _elements(data, order)
    kind = struct.unpack_from(order + "I", next(elements)[1])[0] & 0xFF
    shape = [] if kind == _OPAQUE else np.frombuffer(next(elements)[1], order + "i4").tolist()
    return bytes(next(elements)[1]).decode("latin-1"), kind, tuple(shape)


def _is_sound(data: memoryview, order: str) -> bool:
    """Tell whether an array has the elements that its class calls for, at every depth."""
    if not (elements := list(_elements(data, order))):
        return not data
    flags = struct.unpack_from(order + "I", elements[0][1])[0]
    _, kind, shape = _heading(data, order)
    kinds, nested = [kind for kind, _ in elements], [e for kind, e in elements if kind == _MATRIX]
    if len(elements[0][1]) != _TAG_BYTES or not set(kinds) <= {*_DATA_TYPES, _MATRIX}:
        return False
    if kind in (_CHAR, _SPARSE, *_NUMBER_CLASSES):
        # After the flags come the shape, the name, the real part and perhaps the imaginary part.
        needed = (6 if kind == _SPARSE else 4) + bool(flags & _COMPLEX_FLAG)
        return len(kinds) == needed and not nested
    fits = kind not in (_CELL, _STRUCT) or math.prod(shape) <= max(len(nested), 1)
    return fits and all(_is_sound(element, order) for element in nested)
