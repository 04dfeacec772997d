"""Units and the names of coordinates, in the spellings that files and people use."""

import math
import re
import unicodedata
from typing import NamedTuple

from .files import PathLike, excerpt, file_error
from .options import alternatives, check_choice

METRES_PER_UNIT = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "cm": 1e-2, "mm": 1e-3, "um": 1e-6}
HERTZ_PER_UNIT = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
SECONDS_PER_UNIT = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
# The power of the speed that each quantity is.
POWERS = {"speed": 1, "squared_speed": 2, "slowness": -1, "squared_slowness": -2}

_WORDS = {"kilo": "k", "centi": "c", "milli": "m", "micro": "u", "nano": "n", "mega": "m"}
_WORDS |= {"giga": "g", "met(?:er|re)s?": "m", "f(?:ee|oo)t": "ft", "sec(?:ond)?s?": "s"}
_WORDS = {"microns?": "um", "hertz": "hz", "\u03bc": "u", **_WORDS}
_SIGNAL_WORDS = {"milli": "m", "micro|\u03bc": "u", "kilo": "k", "v(olts?)?": "V", "pascals?": "Pa"}
_ROLES = dict.fromkeys(("x", "distance", "lateral", "position", "inline", "easting"), "x")
_ROLES |= dict.fromkeys(("y", "crossline", "northing"), "y") | {"z": "z", "depth": "depth"}
_ROLES |= dict.fromkeys(("height", "elevation", "elev", "altitude"), "height")
_PREFIXES = {"": 1.0, "p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "c": 1e-2, "k": 1e3, "M": 1e6}
# There are no megavolts here: MV is more likely a header in capitals.
_SIGNAL = re.compile(r"([pnumck]?|M(?=Pa))([VA](?:/m)?|T|Pa|bar|m(?:/s)?)")
_DECIBELS = re.compile(r"(?!dbar)(?:db|decibels?)[ (]*(?:re\.? ?(?:1 ?(?=\D))?)?(.*?)\)?", re.I)
_FACTOR = r"([a-z]+)(?:\^|\*\*)?(-?[12])?"
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]$")
_SUFFIXED = re.compile(r"(?:[ _]in)?[ _/]([^\W\d_]+)$")


class ValueUnit(NamedTuple):
    """A power of a length over a time."""

    quantity: str
    length: str
    time: str = "s"

    def __str__(self) -> str:
        power = POWERS[self.quantity]
        parts = (self.length, self.time) if power > 0 else (self.time, self.length)
        return "/".join(part + "^2" * (abs(power) == 2) for part in parts)


def length_unit(text: str) -> str | None:
    """Return the key of ``METRES_PER_UNIT`` that the text spells, if any."""
    return symbol if (symbol := _symbols(text)) in METRES_PER_UNIT else None


def frequency_unit(text: str) -> str | None:
    """Return the key of ``HERTZ_PER_UNIT`` that the text spells, if any."""
    if text.strip() == "mHz" or "milli" in text.lower():
        return None
    symbol = re.sub(r"^(1/s|s\^?-1)$", "hz", _symbols(text))
    return next((unit for unit in HERTZ_PER_UNIT if unit.lower() == symbol), None)


def value_unit(text: str) -> ValueUnit | None:
    """Read a unit such as ``km/s``, ``m s-1``, ``mm/us``, ``s2/km2`` or ``(m/s)^2``."""
    text = re.sub(r"^([kcmu]?m)s(\^?-1)$", r"\1 s\2", _symbols(text).replace(" per ", "/"))
    squared = re.fullmatch(r"\((.*)\)(?:\^|\*\*)?2", text)
    match = re.fullmatch(rf"{_FACTOR} *([ .*/]) *{_FACTOR}", squared[1] if squared else text)
    if not match:
        return None
    scale, sign = 2 if squared else 1, -1 if match[3] == "/" else 1
    powers = {match[1]: scale * int(match[2] or 1), match[4]: scale * sign * int(match[5] or 1)}
    for length, time in ((match[1], match[4]), (match[4], match[1])):
        for quantity, power in POWERS.items():
            is_known = length in METRES_PER_UNIT and time in SECONDS_PER_UNIT
            if is_known and powers == {length: power, time: -power}:
                return ValueUnit(quantity, length, time)
    return None


def radians_in(text: str) -> float | None:
    """Return the size of the unit of angle that the text spells, if any."""
    if re.fullmatch(r"deg(ree)?s?\.?|\xb0", text := text.strip().lower()):
        return math.pi / 180
    return 1.0 if re.fullmatch(r"rad(ian)?s?", text) else None


def decibel_reference(text: str) -> str | None:
    """Return what 0 dB stands for, if the text spells decibels: mV for dBmV, or else dB or dBm."""
    if not (match := _DECIBELS.fullmatch(text.strip())):
        return None
    return match[1] if match[1] != "m" and sized_unit(match[1]) else f"dB{match[1].lower()}"


def sized_unit(text: str) -> tuple[float, str] | None:
    """Return a unit of length or of a signal as a multiple of the plain one: mV is (0.001, V)."""
    if text in METRES_PER_UNIT:
        return METRES_PER_UNIT[text], "m"
    for word, symbol in _SIGNAL_WORDS.items():
        text = re.sub(word, symbol, text, flags=re.IGNORECASE)
    match = _SIGNAL.fullmatch(text)
    return (_PREFIXES[match[1]], match[2]) if match else None


def is_unit(text: str) -> bool:
    """Tell whether the text spells a unit of a position, a frequency or a measured value."""
    readers = (length_unit, frequency_unit, radians_in, decibel_reference, sized_unit)
    return any(read(text) for read in readers)


def chosen_length_unit(path: PathLike, given: object) -> str | None:
    """Return the ``length_unit`` option, checked."""
    spelt = isinstance(given, str) and length_unit(given)
    return check_choice(path, "length_unit", spelt or given, METRES_PER_UNIT)


def stated_unit(path: PathLike, name: str, written: str, line: int | None = None) -> str | None:
    """Return the unit that a file gives to its frequencies or to a position."""
    if not (written := written.strip(" -")) or written == "1":
        return None
    is_frequency = name == "frequency"
    if unit := (frequency_unit if is_frequency else length_unit)(written):
        return unit
    known = alternatives(HERTZ_PER_UNIT if is_frequency else METRES_PER_UNIT)
    raise file_error(path, f"the unit of {name} must be {known}, not {excerpt(written)}", line)


def split_label(label: str, measured: bool = False) -> tuple[str, str]:
    """Return the name and the unit in a label such as ``x (km)``, ``x_mm`` or ``f/kHz``.

    A suffix such as that of ``real_V`` is a unit only in ``measured`` data, and not in ``vp_V``.
    """
    label = unicodedata.normalize("NFKC", label)
    match = _BRACKETED.search(label)
    if not match and (suffix := _SUFFIXED.search(label)):
        is_known = length_unit(suffix[1]) or frequency_unit(suffix[1])
        match = suffix if is_known or (measured and is_unit(suffix[1])) else None
    return (label[: match.start()].strip(), match[1]) if match else (label, "")


def role_of(label: str) -> str | None:
    """Return "x", "y", "z", "depth" or "height", if the label says which an axis is."""
    return _ROLES.get(split_label(label)[0].strip().lower())


def _symbols(text: str) -> str:
    text = text.strip().casefold().replace("\xb2", "2")
    for word, symbol in _WORDS.items():
        text = re.sub(word, symbol, text)
    return text
