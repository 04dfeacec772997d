"""From a file in any model format to the array that it stores."""

import json
import math
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..files import PathLike, checked_size, file_error, reading, shape_text
from ..formats.archive import Archive
from ..formats.arrays import ARCHIVE_FORMATS, open_archive, read_npy
from ..formats.detection import detect_format
from ..formats.segy import TRACE_FORMATS
from ..options import alternatives, finite_numbers, refuse_unused
from ..text import read_text
from .images import read_image
from .layout import sidecar_path, with_layout
from .media import MeshModel
from .options import FORMATS, RAW_TYPES, ModelOptions
from .raw import looks_swapped, read_samples
from .rsf import read_rsf
from .stored_grid import StoredGrid, check_positive
from .tables import read_table
from .traces import read_traces
from .variables import read_variable

_RAW_OPTIONS = {
    "shape": "the slowest index first",
    "dtype": alternatives(RAW_TYPES),
    "byte_order": '"little" or "big"',
}
MEDIUM_FORMAT_VERSION = 1

_OPTION_USERS = {
    "variable": (*ARCHIVE_FORMATS, "text"),
    "labels": ("text",),
    "headers": TRACE_FORMATS,
    "dtype": ("raw",),
    "byte_order": ("raw",),
    "range": ("image",),
    "encoding": ("text",),
    "decimal": ("text",),
}


def model_format(path: PathLike, options: ModelOptions) -> str:
    """Return the format of a model file, and check that the options suit it."""
    format = options.format or detect_format(path)
    if options.format is None and format in ("text", "raw", "su"):
        # Raw samples can pass for text, and text in a rare encoding for raw samples.
        format = "raw" if options.dtype else "text" if options.encoding else format
    if format not in FORMATS:
        raise file_error(path, f"is a {format.title()} file, which holds no model")
    refuse_unused(path, format, vars(options), _OPTION_USERS)
    return format


def read_stored(path: PathLike, format: str, options: ModelOptions) -> StoredGrid | MeshModel:
    """Read a model file without interpreting its values."""
    if format in ARCHIVE_FORMATS:
        with open_archive(path, format) as archive:
            if is_mesh_model(archive) and options.variable is None:
                return _read_mesh_model(archive, options)
            stored = read_variable(archive, options.variable)
    elif format == "text":
        stored = read_table(path, options)
    elif format in TRACE_FORMATS:
        stored = read_traces(path, format, options)
    elif format == "image":
        stored = read_image(path, options.range)
    elif format == "raw":
        stored = _read_raw(path, options)
    else:
        stored = read_rsf(path) if format == "rsf" else _read_npy(path)
    return _reshaped(path, stored, options.shape)


def raw_options_to_give(options: ModelOptions) -> dict[str, str]:
    """Return the options still needed to decode raw samples, each with a hint."""
    return {name: hint for name, hint in _RAW_OPTIONS.items() if vars(options)[name] is None}


def is_mesh_model(archive: Archive) -> bool:
    """Tell whether the arrays are those of an inversion's ``medium.npz``."""
    return {"points", "cells", "values"} <= archive.shapes.keys()


def _read_mesh_model(archive: Archive, options: ModelOptions) -> MeshModel:
    path = archive.path
    archive.check_version(MEDIUM_FORMAT_VERSION)
    for name, value in vars(options).items():
        if value is not None and name not in ("format", "length_unit"):
            raise file_error(path, f"holds a squared speed on its own mesh; remove {name}")
    points, cells, values = (archive.load(name, "iuf") for name in ("points", "cells", "values"))
    try:
        model = MeshModel(points[:, None] if points.ndim == 1 else points, cells, values)
    except InputError as error:
        raise file_error(path, str(error)) from error
    check_positive(path, model.values)
    return model


def _shape(path: PathLike, shape: object) -> tuple[int, ...]:
    counts = finite_numbers(path, "shape", shape, positive=True)
    if counts.ndim != 1 or (counts % 1).any():
        raise file_error(path, f"shape must be a list of whole numbers, not {shape}")
    return tuple(map(int, counts))


def _reshaped(path: PathLike, stored: StoredGrid, shape: object) -> StoredGrid:
    """Split or join indices as ``shape`` says; without it, drop those of length one."""
    array = stored.array
    if shape is None:
        places = tuple(
            p for p, count in zip(stored.places, array.shape, strict=False) if count != 1
        )
        return stored if stored.axes else replace(stored, array=array.squeeze(), places=places)
    wanted = _shape(path, shape)
    if wanted == array.shape:
        return stored
    # The same counts in another order would scramble the model, not transpose it.
    regrouped = len(wanted) != array.squeeze().ndim or wanted == array.squeeze().shape
    if math.prod(wanted) != array.size or not regrouped:
        raise file_error(
            path,
            f"holds {shape_text(array.shape)} values, which shape {list(wanted)} does not fit; "
            "correct or remove shape, and set the order with axes",
        )
    return replace(stored, array=array.reshape(wanted), axes=None, places=())


def _read_raw(path: PathLike, options: ModelOptions) -> StoredGrid:
    size = checked_size(path)
    if wanted := [f"{name} ({hint})" for name, hint in raw_options_to_give(options).items()]:
        raise file_error(path, f"is {size} bytes with no header, so set: {'; '.join(wanted)}")
    dtype = np.dtype(options.dtype).newbyteorder("<" if options.byte_order == "little" else ">")
    array = read_samples(path, dtype, _shape(path, options.shape))
    if looks_swapped(array):
        raise file_error(path, "holds values beyond 1e-30 to 1e30; check byte_order and dtype")
    return StoredGrid(array)


def _read_npy(path: PathLike) -> StoredGrid:
    stored = StoredGrid(read_npy(path))
    sidecar = sidecar_path(path)
    if not sidecar.exists():
        return stored
    with reading(sidecar, "JSON file"):
        return with_layout(sidecar, stored, json.loads(read_text(sidecar)))
