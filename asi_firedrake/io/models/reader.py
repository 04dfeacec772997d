"""From a model file and its options to a medium."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..files import PathLike, file_error
from .formats import model_format, read_stored
from .media import GridModel, MeshModel
from .options import ModelOptions, checked_options
from .stored_grid import StoredGrid, build_grid


def read_model(
    path: PathLike,
    *,
    format: str | None = None,
    variable: str | None = None,
    shape: Sequence[int] | None = None,
    axes: Sequence[str] | None = None,
    spacing: float | Sequence[float] | None = None,
    origin: Sequence[float] | None = None,
    box: Sequence[Sequence[float]] | None = None,
    quantity: str | None = None,
    units: str | None = None,
    length_unit: str | None = None,
    dtype: str | None = None,
    byte_order: str | None = None,
    range: Sequence[float] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    fill: float | None = None,
    labels: str | None = None,
    headers: Mapping[str | int, float] | None = None,
) -> GridModel | MeshModel:
    """Read a medium as its squared wave speed.

    An option overrules the file. What neither fixes is asked for in the error, never guessed.

    :param format: "segy", "su", "rsf", "raw", "npy", "npz", "hdf5", "netcdf", "matlab", "text" or
        "image"; by default from the content.
    :param variable: the array or column to read, if the file holds several.
    :param shape: the count along each index of the file, the slowest first.
    :param axes: what each index of the file is: "x", "y", "z" (the last points up), the same
        with a minus sign if reversed, or "depth". For rows that go down, ``["depth", "x"]``.
    :param spacing: one number, or one for each index of the file.
    :param origin: the corner with the lowest x, y, z (the top, along "depth"); by default zero.
    :param box: ``[[x0, x1], [y0, y1], ...]``, in place of ``spacing`` and ``origin``.
    :param quantity: "speed", "squared_speed", "slowness", "squared_slowness" or "permittivity";
        by default from ``units``.
    :param units: of the values, such as "m/s", "km/s", "mm/us", "s/m" or "m^2/s^2"; or
        "consistent" to take them as they are.
    :param length_unit: such as "m", "km" or "mm": the unit of ``spacing``, ``origin``, ``box``
        and the result.
    :param dtype: of raw samples, such as "float32".
    :param byte_order: of raw samples, "little" or "big".
    :param range: the values of black and of white in an image.
    :param encoding: of a text file without a byte-order mark.
    :param decimal: "." or ",", where the numbers in a text file leave it open.
    :param fill: the value, in ``units``, wherever the file's is missing, zero or negative.
    :param labels: "row", "column", "both" or "none": whether a text grid starts with labels.
    :param headers: values that overrule SEG-Y fields, by first byte, as in ``{3225: 5}``.
    """
    given = {name: value for name, value in locals().items() if name != "path"}
    options = checked_options(path, ModelOptions(**given))
    stored = read_stored(path, model_format(path, options), options)
    return stored if isinstance(stored, MeshModel) else build_grid(path, stored, options)


def read_mask(path: PathLike, options: ModelOptions) -> GridModel:
    """Read a grid of zeros and ones, or a picture in which white is one."""
    options = checked_options(path, replace(options, quantity="squared_speed", units="consistent"))
    stored = read_stored(path, kind := model_format(path, options), options)
    if is_picture := isinstance(stored, StoredGrid) and stored.needs_range:
        stored = read_stored(path, kind, replace(options, range=(0, 1)))
    if isinstance(stored, MeshModel):
        raise file_error(path, "holds a mesh, and a mask must be a grid")
    if not (is_picture or options.range or np.isin(stored.array, (0, 1)).all()):
        raise file_error(path, "a mask may hold only 0 and 1")
    # A medium is positive.
    grid = build_grid(path, replace(stored, array=1.0 + stored.array, units=None), options)
    return replace(grid, values=grid.values - 1)
