"""Named arrays in one file, listed first and loaded only when asked for."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from ..files import PathLike, check_value_count, check_version, file_error, shape_text

# What NetCDF leaves where nothing was written.
_DEFAULT_FILLS: dict[str, float] = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_DEFAULT_FILLS |= dict.fromkeys(("f4", "f8"), 9.969209968386869e36)
_NO_DATA = re.compile("(missing|fill|no_?data)_?value|no_?data")
MAX_TEXT_CHARACTERS = 200


@dataclass
class Archive:
    """What a file says of its arrays, and the means to load one."""

    path: PathLike
    format: str
    fetch: Callable[[str], np.ndarray]
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    # Of arrays and groups, under names in lower case. A short text is an attribute of its group.
    attributes: dict[str, dict[str, object]] = field(default_factory=dict)
    # The name of each index. An array of that name holds its coordinates.
    dimensions: dict[str, tuple[str, ...]] = field(default_factory=dict)
    unread: list[str] = field(default_factory=list)

    def describe(self, name: str, attributes: Iterable[tuple[str, object]]) -> None:
        """Record attributes of an array or a group."""
        self.attributes.setdefault(name, {}).update((k.lower(), v) for k, v in attributes)

    def add_text(self, name: str, text: object) -> None:
        group, _, key = name.rpartition("/")
        self.describe(group, [(key, text)])

    def text(self, name: str, *keys: str) -> str:
        """Return the first of these attributes that is set, as text."""
        own = self.attributes.get(name, {})
        parts: list[object] = next(
            (np.ravel(np.asarray(own[key])).tolist() for key in keys if key in own), []
        )
        words = (p.decode(errors="replace") if isinstance(p, bytes) else str(p) for p in parts)
        return " ".join(dict.fromkeys(words)).strip("\0 ")

    def unit(self, name: str) -> str:
        return self.text(name, "units", "unit")

    def outermost(self, names: list[str]) -> list[str]:
        """MATLAB's own variables come before the fields of its structs."""
        plain = [name for name in names if "/" not in name]
        return plain if plain and self.format == "matlab" else names

    def resolve(self, name: str) -> str:
        """Return the stored name for a path, or for a field as MATLAB spells it."""
        name = name.strip("/")
        dotted = name.replace(".", "/")
        return dotted if name not in self.shapes and dotted in self.shapes else name

    def load(self, name: str, kinds: str = "biufcSUV") -> np.ndarray:
        """Return an array whose type is one of the NumPy kinds, unpacked, with NaN in its gaps."""
        if name not in self.shapes:
            raise file_error(self.path, f"has no array {name!r}; it holds {self.listing()}")
        check_value_count(self.path, self.shapes[name])
        array = self.fetch(name) if all(self.shapes[name]) else np.zeros(self.shapes[name])
        if array.dtype.kind not in kinds:
            raise file_error(self.path, f"array {name!r} cannot be of type {array.dtype}")
        return self._unpacked(name, array) if array.dtype.kind in "iufc" else array

    def check_version(self, supported: int) -> None:
        """Refuse one of our own files if a later release wrote it."""
        if "format_version" in self.shapes:
            stated = self.load("format_version", "iufU").squeeze().tolist()
            check_version(self.path, stated, supported)

    def listing(self) -> str:
        """Name the arrays and their shapes, for a message."""
        names = [f"{name} ({shape_text(shape)})" for name, shape in self.shapes.items()]
        names += [f"{name}, which is not read" for name in self.unread]
        return ", ".join(names[:20] + ["..."] * (len(names) > 20)) or "no arrays of numbers"

    def _unpacked(self, name: str, array: np.ndarray) -> np.ndarray:
        """Follow the CF conventions, in which gaps and limits are those of the packed values."""
        own, stored = self.attributes.get(name, {}), array.dtype
        if stored.kind == "i" and self.text(name, "_unsigned").lower() == "true":
            array = array.view(stored.str.replace("i", "u"))

        def numbers(key: str, *default: float) -> np.ndarray:
            values = np.ravel(np.asarray(own.get(key, default)))
            if key in own and values.dtype.str[1:] == stored.str[1:]:
                return values.astype(stored).view(array.dtype)
            return values.astype(float)

        defaults = _DEFAULT_FILLS if name in self.dimensions else {}
        fills = [*numbers("_fillvalue", defaults.get(stored.str[1:], np.nan))]
        fills += [mark for key in own if _NO_DATA.fullmatch(key) for mark in numbers(key)]
        with np.errstate(over="ignore", invalid="ignore"):
            # A fill in double precision stands for its nearest single.
            gaps = np.isin(array, np.array(fills, stored if stored.kind == "f" else float))
            low, high = numbers("valid_range", -np.inf, np.inf)
            gaps |= (array.real < numbers("valid_min", low)[0]) | (
                array.real > numbers("valid_max", high)[0]
            )
            if own.keys() & {"scale_factor", "add_offset"}:
                scale, offset = numbers("scale_factor", 1)[0], numbers("add_offset", 0)[0]
                array = array * np.float64(scale) + np.float64(offset)
        return np.where(gaps, np.nan, array) if gaps.any() else array
