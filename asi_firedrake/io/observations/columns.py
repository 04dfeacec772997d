"""From named columns and their units to frequencies, positions and complex values."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..files import PathLike, excerpt, file_error, warn
from ..units import HERTZ_PER_UNIT, decibel_reference, radians_in, sized_unit, stated_unit
from .names import ENDS, FIELDS, NAMES, column_name, split_column
from .records import Records


class Column(NamedTuple):
    """A column or an array, with its label and its unit as the file spells them."""

    label: str
    unit: str
    numbers: np.ndarray


def joined(path: PathLike, columns: Mapping[str, Column]) -> Records:
    """Join the columns that ``used_columns`` chose. Each array keeps the shape that it has."""
    for name, (label, unit, numbers) in columns.items():
        is_plain = name in FIELDS and not decibel_reference(unit)
        if not is_plain and np.iscomplex(numbers).any():
            raise file_error(path, f"{excerpt(label)} cannot be complex; give its parts apart")
    real = {name: one.numbers.real.astype(float) for name, one in columns.items()}
    placing = [name for name in columns if name.startswith(ENDS)]
    units = [stated_unit(path, name, columns[name].unit) or "" for name in placing]
    length_unit, factors = common_unit(path, units)
    ends: dict[str, list[np.ndarray]] = {end: [] for end in ENDS}
    for name, factor in zip(placing, factors, strict=True):
        along = factor * real[name]
        if name.endswith("depth") and (along < 0).any() and not (along > 0).any():
            warn(path, f"{name} is negative, so it points up; if it is a height, set names")
        ends[name.partition("_")[0]].append(0.0 - along if name.endswith("depth") else along)
    source, receiver = (
        parts[0] if end in columns else _stacked(path, end, parts).reshape(-1, len(parts))
        for end, parts in ends.items()
    )
    fields = {field: _parts(path, field, columns) for field in FIELDS}
    units = [part.unit for parts in fields.values() for part in parts]
    value_unit, factors = common_unit(path, units)
    if not all(units) and (sized_unit(value_unit) or (1,))[0] != 1:
        warn(path, f"its values without a unit are taken to be in {value_unit}, as the others are")
    values, scales = {}, iter(factors)
    for field, parts in fields.items():
        if parts:
            # Side by side in memory, as arithmetic would warn about infinities.
            values[field] = _stacked(path, field, [p.numbers * next(scales) for p in parts])
    value, incident = (values[f].view(complex)[..., 0] if f in values else None for f in FIELDS)
    hertz = HERTZ_PER_UNIT[stated_unit(path, "frequency", columns["frequency"].unit) or "Hz"]
    frequency, weight = real["frequency"] * hertz, real.get("weight")
    return Records(
        frequency, source, receiver, value, weight, incident, None, length_unit or None, value_unit
    )


def common_unit(path: PathLike, units: Sequence[str]) -> tuple[str, list[float]]:
    """Return one unit, and the factor to it from each. Only units that differ are converted."""
    stated = list(dict.fromkeys(filter(None, units)))
    sized, listing = [sized_unit(unit) for unit in units], " and ".join(map(excerpt, stated))
    if len(stated) > 1 and (any(sized) or any(map(decibel_reference, stated))):
        if not all(sized) or len(plain := {one[1] for one in sized if one}) > 1:
            cause = f"its units, {listing}, do not convert or leave a column open"
            raise file_error(path, f"{cause}; give each column a unit of one kind")
        return plain.pop(), [one[0] for one in sized if one]
    if len(stated) > 1:
        warn(path, f"the units of its values, {listing}, are not known, and are taken to be alike")
    return "".join(stated[:1]), [1.0] * len(units)


def _parts(path: PathLike, field: str, columns: Mapping[str, Column]) -> list[Column]:
    """Return the real and the imaginary part of a field, in linear units, if the file has it."""
    order = [field, *(FIELDS[field] + part for part in ("real", "magnitude", "imag", "phase"))]
    if not (names := [name for name in order if name in columns]):
        return []
    (label, unit, first), second = (_without_false_unit(columns[names[k]]) for k in (0, -1))
    reference, radians = decibel_reference(unit), radians_in(second.unit)
    is_polar = radians or "phase" in names[-1] + column_name(second.label, {})
    if reference and not is_polar:
        raise file_error(path, f"{excerpt(label)} is in decibels; add a phase in (deg) or (rad)")
    if len(names) > 1 and not is_polar:
        return [Column(label, unit, first.real), second._replace(numbers=second.numbers.real)]
    if len(names) > 1 and not np.iscomplex(first).any():
        if not radians:
            example = f'names = {{{names[-1]} = "{split_column(second.label)[0]} (deg)"}}'
            raise file_error(
                path, f"the phase needs a unit, (deg) or (rad); add it, or set {example}"
            )
        if not reference and (first.real < 0).any():
            example = f'names = {{{names[0]} = "{label} (dB)"}}'
            raise file_error(path, f"a magnitude is negative; if it is in decibels, set {example}")
        size, angle = np.moveaxis(_stacked(path, field, [first.real, second.numbers.real]), -1, 0)
        with np.errstate(invalid="ignore", over="ignore"):
            first = (10 ** (size / 20) if reference else size) * np.exp(1j * radians * angle)
    return [Column(label, reference or unit, part) for part in (first.real, first.imag)]


def _without_false_unit(column: Column) -> Column:
    """Brackets may hold no unit, as in "S21 (real)"."""
    is_false = column.unit.strip(" -") in ("", "1") or column_name(column.unit, {}) in NAMES
    return column._replace(unit="") if is_false else column


def _stacked(path: PathLike, name: str, parts: list[np.ndarray]) -> np.ndarray:
    if len({part.shape for part in parts}) > 1:
        raise file_error(path, f"the parts of {name} differ in shape")
    return np.ascontiguousarray(np.stack(parts, axis=-1), float)
