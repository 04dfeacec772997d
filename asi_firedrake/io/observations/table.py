"""The observation table: a header that names the columns, then one row per measurement."""

import difflib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ..files import PathLike, excerpt, file_error
from ..formats import delimited
from ..formats.delimited import WHITESPACE, parse_numbers, split_fields, split_labels
from ..units import (
    decibel_reference,
    frequency_unit,
    is_unit,
    length_unit,
    radians_in,
    stated_unit,
)
from .columns import Column, joined
from .names import ENDS, POSITIONS, column_name, split_column, used_columns
from .records import Records

MAX_TITLE_LINES = 1000

_MAX_HEADER_CHARACTERS = 10_000
# Sentences such as "frequencies in kHz" and "units: MHz, mm".
_UNITS_IN_WORDS = re.compile(
    r"\b(?:freq\w*|positions?|coordinates|lengths?|phases?|magnitudes?|amplitudes?)(?: are| is)?"
    r"(?: given)?(?: in | *[:=(\[] *)([^\W\d]+)|\bunits? *[:=](.*)",
    re.IGNORECASE,
)
_UNIT_OF = {"frequency": frequency_unit, "magnitude": decibel_reference, "phase": radians_in}
_UNIT_OF |= dict.fromkeys(POSITIONS, length_unit)
_ALSO_IN_MODELS = {"value", "magnitude", "phase"}
_POLARISATION = re.compile(r"polari[sz]ation\W{0,9}(TM|TE)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    """The line that names the columns: each label as written, and our name for it."""

    line: int
    delimiter: str
    labels: list[str]
    names: list[str]

    @property
    def known(self) -> set[str]:
        return set(self.names) - {""}


def find_header(lines: list[str], names: Mapping[str, str]) -> Header | None:
    """Return the line above the data that names the most columns, if any names two."""
    best, best_rank = None, (1, True)
    for index, line in enumerate(lines[:MAX_TITLE_LINES]):
        if len(line) > _MAX_HEADER_CHARACTERS or not re.search(r"[^\W\deEdD]", line):
            if best and re.match(r"\W*\d", line):
                break
            continue
        # numpy.savetxt writes the header as a comment; a plain header is preferred to that.
        is_plain = not re.match(r"\s*[#%]", line)
        for delimiter in delimited.DELIMITERS:
            labels = split_labels(line, delimiter)
            standard = [column_name(label, names) for label in labels]
            # A column named "source" numbers the sources.
            header = Header(index + 1, delimiter, labels, [n * (n not in ENDS) for n in standard])
            is_survey = bool(header.known - _ALSO_IN_MODELS)
            rank = (len(header.known) * is_survey, is_plain)
            if rank > best_rank:
                best, best_rank = header, rank
    return best


def stated_polarisation(title: str) -> str | None:
    """Return "TM" or "TE" if the lines above the data say which."""
    match = _POLARISATION.search(title)
    return match[1].upper() if match else None


def parse_table(
    path: PathLike, text: str, *, names: Mapping[str, str], decimal: str | None, need_values: bool
) -> Records:
    """Parse an observation table."""
    all_lines = text.split("\n")
    header = find_header(all_lines, names)
    if header is None:
        raise file_error(
            path,
            "no header line names the columns frequency, source_x, source_y, receiver_x, "
            "receiver_y, real, imag; add one, or set names to say what they are called",
        )

    def error(cause: str) -> InputError:
        return file_error(path, f"the header {cause}", header.line)

    labelled = list(zip(header.names, header.labels, strict=True))
    used = used_columns(path, labelled, names, need_values, error)
    for name, label in labelled:
        # Extra columns are ignored, which would hide a misspelling of this optional one.
        bare = split_column(label)[0].lower()
        is_near = bare != "height" and difflib.get_close_matches(bare, ["weight"], 1, 0.8)
        if is_near and not name and "weight" not in (*used, bare):
            raise error(f"has {excerpt(label)}, which looks like a misspelt weight; rename it")
    cells, lines = _read_cells(path, all_lines, header, list(used.values()))
    labels = [header.labels[index] for index in used.values()]
    rows = [(header.line, [split_column(label)[1] for label in labels])]
    rows += [(header.line, [split_column(names.get(name, ""))[1] for name in used])]
    if len(lines) > 1 and not any(re.match(r"\W*\d", cell) for cell in cells[: len(used)]):
        rows.append((lines.pop(0), cells[: len(used)]))
        del cells[: len(used)]
    rows += _commented_units(all_lines[: lines[0] - 1], header, used)
    units = [_one_unit(path, name, [(n, row[k]) for n, row in rows]) for k, name in enumerate(used)]
    numbers, faults = parse_numbers(path, cells, lines, header.delimiter, decimal, list(used))
    for fault in faults.values():
        raise fault
    ignored = ", ".join(excerpt(label) for label in header.labels if label not in ("", *labels))
    return replace(
        joined(path, dict(zip(used, map(Column, labels, units, numbers.T), strict=True))),
        polarisation=stated_polarisation("\n".join(all_lines[: header.line])),
        places=np.array(lines),
        notes=(f"ignored columns: {ignored}",) if ignored else (),
    )


def _read_cells(
    path: PathLike, all_lines: list[str], header: Header, used: list[int]
) -> tuple[list[str], list[int]]:
    """Return the cells of the used columns, row by row, and the line of each row."""
    width = max(index for index, label in enumerate(header.labels) if label) + 1
    # Between spaces an empty cell leaves no trace, so later cells would move left.
    least = width if header.delimiter == WHITESPACE else max(used) + 1
    cells: list[str] = []
    lines: list[int] = []
    for number, line in delimited.content_lines(all_lines, header.line):
        if line == all_lines[header.line - 1]:
            continue  # Tables joined end to end repeat their header.
        fields = split_fields(line, header.delimiter)
        if len(fields) == width + 1 and _is_row_name(line, fields):
            del fields[0]
        if len(fields) < least or any(fields[width:]):
            cause = f"has {len(fields)} fields where the header on line {header.line} has {width}"
            if header.delimiter == "," and len(fields) > width:
                cause += "; with decimal commas, separate the fields by semicolons or tabs"
            else:
                cause += '; complete the row, or start the line with "#" if it is no data'
            raise file_error(path, cause, number)
        cells += [fields[index] for index in used]
        lines.append(number)
    if not lines:
        raise file_error(path, "no rows follow the header", header.line)
    return cells, lines


def _is_row_name(line: str, fields: list[str]) -> bool:
    """R writes a quoted name before each row, and none in the header."""
    return bool(fields[-1]) and line.startswith('"') and line.count('"') == 2


def _commented_units(
    lines: list[str], header: Header, used: dict[str, int]
) -> Iterator[tuple[int, list[str]]]:
    """Yield the units of the used columns that each title or comment above the data gives."""
    readers = [_UNIT_OF.get(name.removeprefix("incident_"), lambda _: None) for name in used]
    for number, line in enumerate(lines, 1):
        if number == header.line or len(line) > _MAX_HEADER_CHARACTERS:
            continue
        row = dict(enumerate(split_labels(line, header.delimiter)))
        cells = [row.get(index, "").strip("()[]") for index in used.values()]
        stated = {row.get(index) for name, index in used.items() if name in POSITIONS}
        is_row = len(stated) == 1 or all(length_unit((one or "").strip("()[]")) for one in stated)
        if is_row and None not in stated and any(map(is_unit, cells)):
            yield number, cells
            continue
        for one, several in _UNITS_IN_WORDS.findall(line):
            for word in re.findall(r"(?<![\w/])(?<!\d )[^\W\d]+(?![\w/])", one or several):
                yield number, [word if read(word) else "" for read in readers]


def _one_unit(path: PathLike, name: str, stated: list[tuple[int, str]]) -> str:
    """Return the unit of a column, on which all lines that give one must agree."""
    found, read = "", _UNIT_OF.get(name.removeprefix("incident_"), str)
    for line, cell in stated:
        unit = cell.strip("()[] -")
        if name in ("frequency", *POSITIONS):
            unit = stated_unit(path, name, unit, line) or ""
        if found and unit and (read(found) or found) != (read(unit) or unit):
            raise file_error(path, f"gives two units for {name}, {found} and {unit}; use one", line)
        found = found or unit
    return found
