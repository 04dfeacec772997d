"""The sections of a Gmsh file as streams of numbers, in text or binary."""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ...errors import InputError
from ..files import PathLike, excerpt, file_error

_SECTION = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")
_NO_NUMBER = re.compile(rb"(?<!\S)(?![-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s)\S+")


class Section:
    """The numbers of one section, in text or binary, handed out in order."""

    def __init__(
        self, path: PathLike, name: str, body: bytes, line: int, types: dict[str, str] | None
    ) -> None:
        self.path, self.name, self.body, self.line = path, name, body, line
        self.position, self.is_binary = 0, types is not None
        # Text turns into doubles, and is then read as binary is.
        self.types = types or dict.fromkeys(("int", "size", "real"), "f8")
        self.data = np.frombuffer(body, np.uint8) if types else self._parse_text().view(np.uint8)

    def error(self, cause: str) -> InputError:
        line = None if self.is_binary else self.line
        return file_error(self.path, f"${self.name} {cause}", line)

    def take(self, kind: str, count: int) -> np.ndarray:
        """Return the next values of kind "int", "size" or "real"."""
        values = self.records(np.dtype(self.types[kind]), count)
        return values if kind == "real" else self.whole(values)

    def records(self, dtype: np.dtype, count: int) -> np.ndarray:
        start, self.position = self.position, self.position + count * dtype.itemsize
        if not start <= self.position <= len(self.data):
            raise self.error("holds less than its counts claim")
        return self.data[start : self.position].view(dtype)

    def integers(self, kind: str, count: int) -> list[int]:
        return self.take(kind, count).tolist()

    def leading_count(self) -> int:
        """Return the count that opens a section of version 2.2, which is always text."""
        if not self.is_binary:
            return self.integers("size", 1)[0]
        if not (match := re.match(rb"(\d{1,18})\r?\n", self.body)):
            raise self.error("does not start with a count")
        self.position = match.end()
        return int(match[1])

    def whole(self, values: np.ndarray) -> np.ndarray:
        if not self.is_binary and not ((abs(values) < 2**53) & (values == values.round())).all():
            raise self.error("has a fraction where a whole number belongs; a count may be wrong")
        return values.astype(np.int64)

    def finish(self) -> None:
        if self.data[self.position :].tobytes().strip():
            raise self.error("holds more than its counts say")

    def _parse_text(self) -> np.ndarray:
        # Before version 2.3, NumPy only warns of a word that is no number.
        with suppress(ValueError, DeprecationWarning), warnings.catch_warnings(action="error"):
            return np.fromstring(self.body.strip(), sep=" ")
        if not (word := _NO_NUMBER.search(self.body)):
            raise self.error("holds something that is not a number")
        line = self.line + 1 + self.body.count(b"\n", 0, word.start())
        text = excerpt(word[0].decode(errors="replace"))
        raise file_error(self.path, f"{text} in ${self.name} is not a number", line)


def sections(path: PathLike, data: bytes) -> Iterator[tuple[str, bytes, int]]:
    """Yield the name, body and first line of each section."""
    position, counted, line = 0, 0, 1
    while match := _SECTION.match(data, position):
        line += data.count(b"\n", counted, match.start(1))
        counted = match.start(1)
        name, closing = match[1].decode(), b"$End" + match[1]
        end = data.find(closing, match.end())
        if end < 0:
            raise file_error(path, f"is truncated: ${name[:40]} is never closed")
        yield name, data[match.end() : end], line
        position = end + len(closing)
    if rest := data[position:].strip():
        text = excerpt(rest[:50].decode(errors="replace"))
        raise file_error(path, f"is truncated or damaged: {text} is outside any section")
