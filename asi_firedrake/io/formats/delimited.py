"""Rows and numbers of delimited text, as programs and spreadsheets in any locale write them."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ...errors import InputError
from ..files import PathLike, excerpt, file_error
from ..options import check_choice
from ..units import role_of

WHITESPACE = " "
DELIMITERS = (",", ";", "\t", "|", WHITESPACE)
# The error for each cell that is no number, by row and column.
Faults = dict[tuple[int, int], InputError]

_SKIPPED_LINE = re.compile(r"""[\s,;|"']*$|\s*"?(#(?!N/A|NUM!|VALUE!|DIV/0!|REF!)|%|!|//|```)""")
_RULE = re.compile(r"[\s|:+]*[-=_]{3}[-=_\s|:+,;]*$")
_TRAILING_COMMENT = re.compile(r"\s#\s.*")
_NO_VALUE = {"", "na", "n/a", "null", "none", "-", "#n/a", "#num!", "#value!", "#div/0!", "#ref!"}
_NUMBER = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.ASCII)
_NUMBER_LIKE = re.compile(r"[-+]?([.,]?\d[\d.,' ]*(e[-+]?\d+)?|nan|inf|infinity)", re.ASCII)
_PART = r"(?:[\d.,]+(?:e[-+]?\d+)?|nan|inf)"
_COMPLEX = re.compile(rf"\(?(?:([-+]?{_PART}) ?(?=[-+]))?\+? ?(-? ?{_PART}) ?\*?(?:[ij]|im)\)?")
_COMMENT_MARK = re.compile(r'^\s*("?)(?:[#%!]+|//) *(?:units? *[:=] *)?', re.IGNORECASE)
_NOT_PLAIN = re.compile(r"[^-+.eE0-9]")
# Fortran's D exponent, typographic minus signs and apostrophes, no-break spaces, full-width forms.
_SPELLINGS = str.maketrans("d\u2212\u2013\u2019\xa0\u202f\u2009", "e--'   ")
_SPELLINGS |= {ord(plain) + 0xFEE0: ord(plain) for plain in "0123456789+-.,e"}
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,' ]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.' ]\d{3})+(,\d*)?"),
}


@dataclass(frozen=True)
class TextRows:
    """The cells of each row of numbers, its line, and the lines above the first."""

    path: PathLike
    rows: list[list[str]]
    lines: list[int]
    delimiter: str
    title: list[str]
    # The count of empty columns that were taken off the left.
    padding: int
    starts_quoted: bool

    def numbers(self, decimal: str | None) -> tuple[np.ndarray, Faults]:
        """Convert the cells, which must form a rectangle."""
        width = len(self.rows[0])
        for row, line in zip(self.rows, self.lines, strict=True):
            if len(row) != width:
                raise file_error(
                    self.path,
                    f"has {len(row)} values where line {self.lines[0]} has {width}; complete the "
                    'row, or start the line with "#" if it is no data',
                    line,
                )
        cells = [cell for row in self.rows for cell in row]
        return parse_numbers(self.path, cells, self.lines, self.delimiter, decimal)


def content_lines(lines: Sequence[str], start: int = 0) -> Iterator[tuple[int, str]]:
    """Yield the number and text of each line that is not empty, a ruling or a comment."""
    for index in range(start, len(lines)):
        line = lines[index]
        if not _SKIPPED_LINE.match(line) and not _RULE.match(line):
            yield index + 1, _TRAILING_COMMENT.sub("", line) if "#" in line else line


def split_fields(line: str, delimiter: str) -> list[str]:
    """Split one line, and take quotes and padding off its fields."""
    if '"' in line:
        if delimiter == WHITESPACE:
            line = " ".join(line.split())
        try:
            fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            fields = line.split(delimiter)
        return [field.strip() for field in fields]
    if delimiter == WHITESPACE:
        # A no-break space between digits groups thousands; it does not end the number.
        return line.split() if line.isascii() else re.split("[ \t]+", line.strip())
    return [field.strip() for field in line.split(delimiter)]


def split_labels(line: str, delimiter: str) -> list[str]:
    """Split a header, which may be a comment. A unit in brackets stays with its name."""
    line = _COMMENT_MARK.sub(r"\1", line)
    if delimiter == WHITESPACE:
        line = re.sub(r"(?<=\w) ([(\[])", r"\1", line)
    return split_fields(line, delimiter)


def parse_numbers(
    path: PathLike,
    cells: list[str],
    lines: Sequence[int],
    delimiter: str,
    decimal: str | None,
    labels: Sequence[str] | None = None,
) -> tuple[np.ndarray, Faults]:
    """Convert cells, given row by row, to an array with a row per line.

    No value gives NaN. So does a word, and the caller raises its fault if it needs that cell.
    """
    check_choice(path, "decimal", decimal, (".", ","))
    width = len(cells) // len(lines)
    # Spreadsheets in comma locales separate fields by semicolons or tabs, and write 1500 as 1.500.
    doubtful = ",." if delimiter in ";\t" else ","
    if decimal != "," and not _NOT_PLAIN.search("".join(cells)):
        pointed = next((cell for cell in cells if "." in cell), "")
        if decimal or "." not in doubtful or not _MAYBE_THOUSANDS.fullmatch(pointed):
            with suppress(ValueError):  # The slow path finds the cell at fault.
                return np.array(cells, dtype=float).reshape(-1, width), {}

    spelt = [_parts(cell) for cell in cells]
    mark, grouping = (decimal, True) if decimal else _decimal_mark(chain(*spelt))
    values, faults = [], {}
    for index, parts in enumerate(spelt):
        (row, column), cell = divmod(index, width), parts[0]
        if mark is None and _MAYBE_THOUSANDS.fullmatch(cell) and cell[-4] in doubtful:
            cause = f'in {excerpt(cells[index])} the "{cell[-4]}" may mark decimals or thousands'
            raise file_error(path, f'{cause}; set decimal to "." or ","', lines[row])
        try:
            numbers = [_number(part, mark or ".", grouping) for part in parts]
            values.append(complex(*numbers) if len(numbers) > 1 else numbers[0])
        except ValueError:
            values.append(np.nan)
            name = labels[column] if labels else f"column {column + 1}"
            cause = f"{excerpt(cells[index])} in {name} is not a number"
            if "\ufffd" in cell:
                cause += '; the file is not UTF-8, so set encoding (such as "cp1252")'
            elif _NUMBER_LIKE.fullmatch(cell):
                cause += f' with the decimal mark "{mark or "."}"; correct it, or set decimal'
            faults[row, column] = file_error(path, cause, lines[row])
    return np.reshape(values, (-1, width)), faults


def split_rows(path: PathLike, text: str, decimal: str | None) -> TextRows:
    """Split text into its title lines and the cells of the rows below them."""
    all_lines, delimiter = text.split("\n"), None
    rows: list[list[str]] = []
    lines: list[int] = []
    for number, line in content_lines(all_lines):
        # Below a header, a row of dashes stands for its units.
        if not rows and number > 1 and not line.strip("-,;|\t "):
            continue
        delimiter = delimiter or _number_delimiter(line, decimal)
        delimiter = delimiter or _list_delimiter(all_lines, number, line)
        if delimiter and any(fields := split_fields(line, delimiter)):
            rows.append(fields)
            lines.append(number)
    if delimiter is None or not rows:
        raise file_error(path, "holds no rows of numbers")
    # Spreadsheets pad with empty columns on either side. A short row keeps no empty cell.
    padding = min(next(k for k, cell in enumerate(row) if cell) for row in rows)
    ends = [next(k for k in range(len(row), 0, -1) if row[k - 1]) for row in rows]
    width, full = max(ends), len(rows[np.argmax(ends)])
    ends = [width if len(row) >= full else end for row, end in zip(rows, ends, strict=True)]
    rows = [row[padding:end] for row, end in zip(rows, ends, strict=True)]
    first, title = all_lines[lines[0] - 1], all_lines[: lines[0] - 1]
    starts_quoted = first.startswith('"') and first.count('"') == 2
    return TextRows(path, rows, lines, delimiter, title, padding, starts_quoted)


def _list_delimiter(lines: list[str], number: int, line: str) -> str | None:
    """A row of a list may be mostly words. It is as wide as the last, and follows a header."""
    last = next(one for one in reversed(lines) if not _SKIPPED_LINE.match(one))
    for mark in DELIMITERS:
        # A row of units may hold a 1, though not first.
        cells = enumerate(split_fields(line, mark))
        numeric = [_is_numeric(cell) and (cell != "1" or not k) for k, cell in cells]
        if any(numeric) and 1 < len(numeric) == len(split_fields(last, mark)):
            above = [split_labels(one, mark) for one in lines[max(number - 4, 0) : number - 1]]
            headers = [labels for labels in above if not any(map(_is_numeric, labels))]
            if any(map(role_of, chain(*headers))) or (numeric[0] and mark != WHITESPACE):
                return mark
    return None


def _number_delimiter(line: str, decimal: str | None) -> str | None:
    """Return the delimiter of a row of numbers, or None for a title line.

    A row with a few bad cells still counts as a row: skipping it would lose data in silence.
    """
    candidates = [mark for mark in ";|" if mark in line]
    if "\t" in line and ",\t" not in line and not re.search(r"[\d.] +[-+.\d]", line):
        candidates.append("\t")
    # Bare spaces between numbers leave the comma as a decimal mark, as in "1,5 2,5".
    if "," in line and ('"' in line or (decimal != "," and not re.search(r"\d\s+[-+\d]", line))):
        candidates.append(",")
    if "\t" in line and all(
        _GROUPED["."].fullmatch(field) or _GROUPED[","].fullmatch(field) or " " not in field
        for field in split_fields(line, "\t")
    ):
        candidates.append("\t")
    for delimiter in (*candidates, WHITESPACE):
        fields = [field for field in split_fields(line, delimiter) if field]
        if 2 * sum(_is_numeric(one) or _parts(one)[0] in _NO_VALUE for one in fields) > len(fields):
            return delimiter
    return None


def _is_numeric(cell: str) -> bool:
    return bool(_NUMBER_LIKE.fullmatch(_parts(cell)[0]))


def _parts(cell: str) -> Sequence[str]:
    """Return a cell in plain spelling: a complex number as its two parts."""
    cell = cell.lower().strip("'")
    cell = cell if cell in _NO_VALUE else cell.translate(_SPELLINGS)
    match = cell.endswith(("i", "j", "m", ")")) and _COMPLEX.fullmatch(cell)
    return (match[1] or "0", match[2].replace(" ", "")) if match else (cell,)


def _decimal_mark(cells: Iterable[str]) -> tuple[str | None, bool]:
    """Return the mark that the cells prove, and whether they prove that the other one groups."""
    mark = None
    for cell in cells:
        if "." in cell and "," in cell:
            for candidate, pattern in _GROUPED.items():
                if pattern.fullmatch(cell):
                    return mark or candidate, True
        elif mark is None and cell.count(".") + cell.count(",") == 1:
            proof = _NUMBER_LIKE.fullmatch(cell) and not _MAYBE_THOUSANDS.fullmatch(cell)
            mark = ("." if "." in cell else ",") if proof else None
    return mark, False


def _number(cell: str, mark: str, grouping: bool) -> float:
    if cell in _NO_VALUE:
        return np.nan
    other = "," if mark == "." else "."
    if (grouping or other not in cell) and _GROUPED[mark].fullmatch(cell):
        cell = re.sub(f"[{other}' ]", "", cell)
    # A cell that can only be read one way may differ from the rest, as typed cells do.
    is_doubtful = other in cell and (grouping or _MAYBE_THOUSANDS.fullmatch(cell))
    if is_doubtful or not _NUMBER.fullmatch(cell := cell.replace(",", ".")):
        raise ValueError(cell)
    return float(cell)
