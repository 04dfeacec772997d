"""From files in any observation format to its records."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np

from ..files import PathLike, Paths, check_measurement_count, file_error
from ..formats.arrays import ARCHIVE_FORMATS, open_archive
from ..formats.detection import detect_format
from ..formats.segy import TRACE_FORMATS, open_traces
from ..options import alternatives, check_choice, finite_numbers, refuse_unused
from ..text import read_text
from ..units import chosen_length_unit
from .arrays import read_arrays
from .columns import common_unit
from .fresnel import looks_like_fresnel, parse_fresnel
from .gathers import gather_records, pressure_traces
from .names import NAMES
from .preparation import Preparation
from .records import Records, position_scale
from .table import MAX_TITLE_LINES, find_header, parse_table
from .touchstone import network_records
from .trace_positions import trace_positions

FORMATS = ("table", "fresnel", "touchstone", *TRACE_FORMATS, *ARCHIVE_FORMATS)
OUR_CONVENTION, OPPOSITE_CONVENTION = "exp(-iwt)", "exp(+iwt)"

_OPPOSITE = ("fresnel", "touchstone")
_OPTION_USERS = {
    "convention": ("table", "fresnel", "touchstone", *ARCHIVE_FORMATS),
    "incident": ("touchstone",),
    "names": ("table", *ARCHIVE_FORMATS),
    "encoding": ("table", "fresnel", "touchstone"),
    "decimal": ("table", "fresnel"),
    "positions": ("touchstone", *TRACE_FORMATS),
    **dict.fromkeys(("dimension", "keep_offsets", "headers"), TRACE_FORMATS),
    **dict.fromkeys(("taper", "mute", "window", "damping"), TRACE_FORMATS),
}
_CONVENTION = re.compile(r"(?:exp|e\^?)\(?([-+]?)[ij]wt\)?")


@dataclass(frozen=True)
class ObservationOptions(Preparation):
    """The options of ``read_observations``, as given."""

    format: str | None = None
    convention: str | None = None
    frequencies: Sequence[float] | None = None
    allow_missing: bool = False
    length_unit: str | None = None
    names: Mapping[str, str] | None = None
    incident: Paths | None = None
    dimension: int | None = None
    keep_offsets: bool | None = None
    encoding: str | None = None
    decimal: str | None = None
    positions: Mapping[str, str | float] | Sequence[Sequence[float]] | None = None
    headers: Mapping[str | int, float] | None = None
    max_offset: float | None = None
    offset_power: float | None = None


class ObservationKeywords(TypedDict, total=False):
    """The same options, as keywords."""

    format: str | None
    convention: str | None
    frequencies: Sequence[float] | None
    allow_missing: bool
    length_unit: str | None
    names: Mapping[str, str] | None
    incident: Paths | None
    dimension: int | None
    keep_offsets: bool | None
    encoding: str | None
    decimal: str | None
    positions: Mapping[str, str | float] | Sequence[Sequence[float]] | None
    headers: Mapping[str | int, float] | None
    max_offset: float | None
    offset_power: float | None


def text_observation_format(text: str, names: Mapping[str, str]) -> str | None:
    """Return "table" or "fresnel" if the text looks like one of them."""
    lines = text.split("\n", MAX_TITLE_LINES)[:MAX_TITLE_LINES]
    header = find_header(lines, names)
    if header and len(header.known) > 3:
        return "table"
    if looks_like_fresnel(lines):
        return "fresnel"
    return "table" if header else None


def chosen_frequencies(path: PathLike, options: ObservationOptions) -> np.ndarray | None:
    """Return the ``frequencies`` option, ascending and without repeats."""
    if options.frequencies is None:
        return None
    return np.unique(finite_numbers(path, "frequencies", options.frequencies, positive=True))


def read_records(
    paths: Sequence[PathLike], options: ObservationOptions, *, need_values: bool
) -> tuple[str, dict[PathLike, Records]]:
    """Return the files' format and the records of each, in the convention exp(-i omega t).

    The options have been through ``checked_options``.
    """
    formats = {path: _format(path, options) for path in paths}
    records = {
        path: _read_spectra(path, format, options, need_values)
        for path, format in formats.items()
        if format not in ("touchstone", *TRACE_FORMATS)
    }
    if networks := [path for path in paths if formats[path] == "touchstone"]:
        found = network_records(networks, options.positions, options.incident, options.encoding)
        records.update(zip(networks, found, strict=True))
    factors = common_unit(paths[0], [one.value_unit for one in records.values()])[1]
    for (path, one), factor in zip(records.items(), factors, strict=True):
        is_opposite = formats[path] in _OPPOSITE or options.convention == OPPOSITE_CONVENTION
        records[path] = one.converted(factor, is_opposite)
    if gathers := [
        pressure_traces(open_traces(path, format, options.headers))
        for path, format in formats.items()
        if format in TRACE_FORMATS
    ]:
        placed = trace_positions(
            gathers, options.positions, options.dimension, options.keep_offsets
        )
        frequencies = chosen_frequencies(paths[0], options)
        for traces, places in zip(gathers, placed, strict=True):
            scale = position_scale(traces.path, traces.length_unit, options.length_unit)
            records[traces.path] = gather_records(traces, places, frequencies, options, scale)
    check_measurement_count(paths[-1], sum(len(one.frequency) for one in records.values()))
    return ", ".join(dict.fromkeys(formats.values())), {path: records[path] for path in paths}


def _format(path: PathLike, options: ObservationOptions) -> str:
    format = options.format or detect_format(path)
    if format == "text" or (options.encoding and not options.format and format not in FORMATS):
        text = read_text(path, encoding=options.encoding, lenient=True)
        format = text_observation_format(text, options.names or {}) or "table"
    if format not in FORMATS:
        raise file_error(
            path,
            f'looks like format "{format}", which holds no observations; if that is wrong, set '
            f"format to {alternatives(FORMATS)}",
        )
    refuse_unused(path, format, vars(options), _OPTION_USERS)
    if format in _OPPOSITE and options.convention == OUR_CONVENTION:
        cause = f"{format.title()} files are in the convention {OPPOSITE_CONVENTION}"
        raise file_error(path, f"{cause}; remove convention")
    return format


def _read_spectra(
    path: PathLike, format: str, options: ObservationOptions, need_values: bool
) -> Records:
    names, decimal = options.names or {}, options.decimal
    if format in ARCHIVE_FORMATS:
        with open_archive(path, format) as archive:
            return read_arrays(archive, names=names, need_values=need_values)
    text = read_text(path, encoding=options.encoding, lenient=True)
    if format == "table":
        return parse_table(path, text, names=names, decimal=decimal, need_values=need_values)
    return parse_fresnel(path, text, decimal=decimal, allow_missing=options.allow_missing)


def checked_options(path: PathLike, options: ObservationOptions) -> ObservationOptions:
    """Return the options, with each choice in its one spelling."""
    for name in ("allow_missing", *["keep_offsets"] * (options.keep_offsets is not None)):
        if not isinstance(value := getattr(options, name), bool):
            raise file_error(path, f"{name} must be true or false, not {value!r}")
    if options.dimension not in (None, 2, 3):
        raise file_error(path, f"dimension must be 2 or 3, not {options.dimension!r}")
    for name in ("taper", "damping", "max_offset", "offset_power"):
        if (value := getattr(options, name)) and (name, value) != ("taper", "auto"):
            finite_numbers(path, name, [value], positive=True)
    names = {} if options.names is None else options.names
    if not isinstance(names, Mapping) or not all(isinstance(n, str) for n in names.values()):
        raise file_error(path, f'names must be a table such as {{frequency = "f"}}, not {names!r}')
    names = {
        str(check_choice(path, "each key of names", ours, NAMES)): theirs
        for ours, theirs in names.items()
    }
    return replace(
        options,
        format=check_choice(path, "format", options.format, FORMATS),
        length_unit=chosen_length_unit(path, options.length_unit),
        convention=chosen_convention(path, options.convention),
        names=names or None,
    )


def chosen_convention(path: PathLike, given: object) -> str | None:
    """Return one of the two conventions, however it is spelt, or None if none is given."""
    spelt = re.sub(r"[\s*{}\\]", "", str(given).lower()).replace("\u2212", "-")
    if match := _CONVENTION.fullmatch(re.sub("omega|\u03c9", "w", spelt)):
        return OUR_CONVENTION if match[1] == "-" else OPPOSITE_CONVENTION
    return check_choice(path, "convention", given, (OUR_CONVENTION, OPPOSITE_CONVENTION))
