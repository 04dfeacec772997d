"""The options of ``read_model``."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ..files import PathLike, file_error
from ..formats.arrays import ARCHIVE_FORMATS
from ..formats.segy import TRACE_FORMATS
from ..options import alternatives, check_choice
from ..units import POWERS, chosen_length_unit, value_unit

FORMATS = (*TRACE_FORMATS, "rsf", "raw", "npy", *ARCHIVE_FORMATS, "text", "image")
RAW_TYPES = ("float32", "float64", "int16", "int32", "uint8", "uint16", "complex64", "complex128")
QUANTITIES = (*POWERS, "permittivity")
LABELS = ("none", "row", "column", "both")
CONSISTENT = "consistent"


@dataclass(frozen=True)
class ModelOptions:
    """The options of ``read_model``, as given."""

    format: str | None = None
    variable: str | None = None
    shape: Sequence[int] | None = None
    axes: Sequence[str] | None = None
    spacing: float | Sequence[float] | None = None
    origin: Sequence[float] | None = None
    box: Sequence[Sequence[float]] | None = None
    quantity: str | None = None
    units: str | None = None
    length_unit: str | None = None
    dtype: str | None = None
    byte_order: str | None = None
    range: Sequence[float] | None = None
    encoding: str | None = None
    decimal: str | None = None
    fill: float | None = None
    labels: str | None = None
    headers: Mapping[str | int, float] | None = None


def checked_options(path: PathLike, options: ModelOptions) -> ModelOptions:
    """Return the options, with each choice in its one spelling."""
    return replace(
        options,
        format=check_choice(path, "format", options.format, FORMATS),
        quantity=check_choice(path, "quantity", options.quantity, QUANTITIES),
        units=chosen_units(path, options.units),
        length_unit=chosen_length_unit(path, options.length_unit),
        dtype=check_choice(path, "dtype", options.dtype, RAW_TYPES),
        byte_order=check_choice(path, "byte_order", options.byte_order, ("little", "big")),
        labels=check_choice(path, "labels", options.labels, LABELS),
    )


def chosen_units(path: PathLike, given: object) -> str | None:
    """Return the unit of a model's values, checked."""
    if given is None or str(given).lower() == CONSISTENT:
        return given if given is None else CONSISTENT
    if (unit := value_unit(str(given))) is None:
        examples = alternatives(("m/s", "km/s", "ft/s", "mm/us", "s/m", "m^2/s^2", CONSISTENT))
        raise file_error(path, f"units must be such as {examples}, not {given!r}")
    return str(unit)


def axis_names(path: PathLike, axes: object, dimension: int) -> list[str]:
    """Return the checked names of the file's indices."""
    given = re.split(r"[\s,]+", axes.strip()) if isinstance(axes, str) else axes
    names = [str(name).lower() for name in given] if isinstance(given, list | tuple) else []
    coordinates = "xyz"[:dimension]
    allowed = [*coordinates, *(f"-{name}" for name in coordinates), "depth"]
    if not set(names) <= set(allowed) or sorted(
        axis_position(name, dimension) for name in names
    ) != list(range(dimension)):
        vertical = coordinates[-1]
        raise file_error(
            path,
            f"axes must list each of {', '.join(coordinates)} once, in the order of the file's "
            f'indices, with "depth" in place of "{vertical}" if that index runs downward; not '
            f"{axes!r}",
        )
    return names


def axis_position(name: str, dimension: int) -> int:
    """Return which coordinate an index runs along."""
    return dimension - 1 if name == "depth" else "xyz".index(name[-1])
