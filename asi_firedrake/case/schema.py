"""The sections and keys of a case file, and what each may hold."""

import dataclasses
import difflib
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from ..errors import InputError
from ..inversion.settings import STRATEGIES

FORMAT_VERSION = 1


class Kind(NamedTuple):
    description: str
    accepts: Callable[[Any], bool]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _is_whole(value: Any) -> bool:
    return _is_number(value) and isinstance(value, int)


def _list_of(accepts: Callable[[Any], bool], fewest: int = 1, most: float = math.inf) -> Callable:
    return lambda v: isinstance(v, list) and fewest <= len(v) <= most and all(map(accepts, v))


def _choice(*choices: str) -> Kind:
    return Kind(" or ".join(f'"{choice}"' for choice in choices), lambda value: value in choices)


def _is_interval(value: Any) -> bool:
    return _list_of(_is_number, 2, 2)(value) and value[0] < value[1]


def _is_label(value: Any) -> bool:
    return isinstance(value, str) or _is_whole(value)


NUMBER = Kind("a number", _is_number)
POSITIVE = Kind("a positive number", lambda v: _is_number(v) and v > 0)
NOT_NEGATIVE = Kind("a number, zero or more", lambda v: _is_number(v) and v >= 0)
COUNT = Kind("a positive whole number", lambda v: _is_whole(v) and v > 0)
FLAG = Kind("true or false", lambda v: isinstance(v, bool))
TEXT = Kind("text in quotes", lambda v: isinstance(v, str))
TABLE = Kind("a table", lambda v: isinstance(v, dict))
BOX = Kind("a list of [least, greatest] for each axis", _list_of(_is_interval, 1, 3))
LABELS = Kind(
    "a name, a number or a list of them", lambda v: _is_label(v) or _list_of(_is_label, 0)(v)
)
POINTS = Kind("a list of positions", _list_of(_list_of(_is_number, 1, 3)))
FREQUENCIES = Kind("a list of positive numbers", _list_of(POSITIVE.accepts))
FILE = Kind("a file name, or a table with file and options", lambda v: isinstance(v, str | dict))
MEDIUM = Kind(
    "a positive number, a file name or a table", lambda v: POSITIVE.accepts(v) or FILE.accepts(v)
)

SECTIONS: dict[str, dict[str, Kind]] = {
    "domain": {
        "box": BOX,
        "cells": Kind("a list of positive whole numbers", _list_of(COUNT.accepts, 1, 3)),
        "diagonal": _choice("left", "right", "crossed"),
        "mesh": TEXT,
        "wave_mesh": TEXT,
        "length_unit": _choice("m", "km", "ft"),
    },
    "medium": {
        "start": MEDIUM,
        "truth": MEDIUM,
        "bounds": Kind("[lower, upper], both positive", lambda v: _is_interval(v) and v[0] > 0),
        "log": FLAG,
        "known_boundary": LABELS,
        "known_region": Kind(
            "a box, or names or numbers of regions", lambda v: BOX.accepts(v) or LABELS.accepts(v)
        ),
    },
    "survey": {
        "observations": FILE,
        "source_width": POSITIVE,
        "noise": NOT_NEGATIVE,
        "mute_offset": NOT_NEGATIVE,
        "source_strengths": _choice("known", "refined", "shared", "each"),
        "normalise": _choice("source", "frequency", "none"),
        "illumination": _choice("interior", "exterior", "plane"),
        "frequencies": FREQUENCIES,
        "sources": POINTS,
        "receivers": POINTS,
    },
    "physics": {
        "constant_density": FLAG,
        "quality": POSITIVE,
        "neumann": LABELS,
        "dirichlet": LABELS,
        "pml": FLAG,
    },
    "solver": {
        "degree": COUNT,
        "points_per_wavelength": POSITIVE,
        "sources_per_block": COUNT,
        "ensemble": COUNT,
        "helmholtz": TABLE,
        "spectral": TABLE,
    },
    "inversion": {
        "strategy": _choice(*STRATEGIES),
        "groups": Kind("a list of lists of frequencies", _list_of(FREQUENCIES.accepts)),
        "coarsen": FLAG,
    },
}


def _strategy_keys(name: str) -> dict[str, Kind]:
    kinds = {"bool": FLAG, "int": COUNT, "float": NUMBER, "Weight": TEXT}
    types = {
        field.name: str(field.type).split()[0] for field in dataclasses.fields(STRATEGIES[name])
    }
    return {
        key: kinds[kind] for key, kind in types.items() if kind in kinds and key != "options_prefix"
    }


def check_tables(tables: Mapping[str, Any]) -> None:
    """Refuse unknown sections and keys, values of the wrong kind, and a newer format."""
    version = tables.get("format_version", FORMAT_VERSION)
    if not COUNT.accepts(version) or version > FORMAT_VERSION:
        raise InputError(f"format_version is {version}, and this release reads {FORMAT_VERSION}")
    for section, table in tables.items():
        if section == "format_version":
            continue
        if section not in SECTIONS or not isinstance(table, dict):
            raise InputError(f"unknown section [{section}]{hint(section, SECTIONS)}")
        keys = SECTIONS[section]
        if section == "inversion":
            _check_value(section, "strategy", table.get("strategy", "guided"), keys["strategy"])
            keys = keys | _strategy_keys(table.get("strategy", "guided"))
        for key, value in table.items():
            if key not in keys:
                raise InputError(f'unknown key "{key}" in [{section}]{hint(key, keys)}')
            _check_value(section, key, value, keys[key])


def _check_value(section: str, key: str, value: Any, kind: Kind) -> None:
    if not kind.accepts(value):
        raise InputError(f"[{section}] {key} must be {kind.description}, not {repr(value)[:60]}")


def hint(word: str, known: Collection[str]) -> str:
    """What an unknown word may have meant, to end a message with."""
    if homes := [section for section, keys in SECTIONS.items() if word in keys]:
        return f"; it belongs in [{homes[0]}]"
    if owners := [name for name in STRATEGIES if word in _strategy_keys(name)]:
        return f'; it belongs in [inversion], with strategy = "{owners[0]}"'
    if close := difflib.get_close_matches(word.lower(), known, 1):
        return f'; did you mean "{close[0]}"?'
    return f"; known are {', '.join(known)}"
