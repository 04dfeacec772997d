"""The kinds of value in a case file: types that msgspec checks, each with its words for errors."""

import sys
from collections.abc import Callable, Iterator
from typing import Annotated, Any, Literal, get_args, get_origin

import msgspec
from msgspec import Meta

from ..errors import InputError

# A type as an object: a class, an `Annotated` alias, a `Literal`, or a union of these.
Kind = Any

_LARGEST = sys.float_info.max


def called(description: str, condition: Callable[[Any], bool] | None = None) -> Meta:
    """Annotates a type with what a value "must be", and with any condition beyond the type."""
    return Meta(description=description, extra=condition and {"condition": condition})


def is_box(value: object) -> bool:
    return accepts(Box, value)


# A whole number stays one, so that the summary repeats the case as it was written.
Number = Annotated[int | Annotated[float, Meta(ge=-_LARGEST, le=_LARGEST)], called("a number")]
Count = Annotated[int, Meta(gt=0), called("a positive whole number")]
Positive = Annotated[Count | Annotated[float, Meta(gt=0, le=_LARGEST)], called("a positive number")]
NotNegative = Annotated[Number, called("a number, zero or more", lambda value: value >= 0)]
Flag = Annotated[bool, called("true or false")]
Text = Annotated[str, called("text in quotes")]
Table = Annotated[dict[str, Any], called("a table")]

_ONE_FOR_EACH_AXIS = Meta(min_length=1, max_length=3)
_NOT_EMPTY = Meta(min_length=1)
_Pair = tuple[Number, Number]

Box = Annotated[
    list[_Pair],
    _ONE_FOR_EACH_AXIS,
    called("a list of [least, greatest] for each axis", lambda box: all(a < b for a, b in box)),
]
Cells = Annotated[list[Count], _ONE_FOR_EACH_AXIS, called("a list of positive whole numbers")]
Bounds = Annotated[_Pair, called("[lower, upper], both positive", lambda v: 0 < v[0] < v[1])]
Point = Annotated[list[Number], _ONE_FOR_EACH_AXIS, called("a position")]
Points = Annotated[list[Point], _NOT_EMPTY, called("a list of positions")]
Frequencies = Annotated[list[Positive], _NOT_EMPTY, called("a list of positive numbers")]
Groups = Annotated[list[Frequencies], _NOT_EMPTY, called("a list of lists of frequencies")]

Label = str | int
Labels = Annotated[Label | list[Label], called("a name, a number or a list of them")]
Region = Annotated[
    Label | list[Label | _Pair] | Table,
    called(
        "a box, or names or numbers of regions, or a table with a shape",
        lambda v: isinstance(v, dict) or is_box(v) or accepts(Labels, v),
    ),
]

File = Annotated[str | Table, called("a file name, or a table with file and options")]
Names = Annotated[list[str], _NOT_EMPTY]
Files = Annotated[
    str | Names | Table, called("a file name, a list of them, or a table with file and options")
]
MediumOrFile = Annotated[Positive | File, called("a positive number, a file name or a table")]
LossOrFile = Annotated[
    Annotated[float, Meta(ge=0, le=_LARGEST)] | File,
    called("a number, zero or more, a file name or a table"),
]
SeabedKind = Annotated[
    Number | str | Annotated[list[_Pair], Meta(min_length=2)],
    called('"start", "none", a depth, a list of [x, depth], or a file of those'),
]
Taper = Annotated[
    Number | str,
    called('"auto" or seconds', lambda v: v == "auto" if isinstance(v, str) else v >= 0),
]
Times = Annotated[
    Number | list[Number | list[Number]], called("seconds, or rows of an offset and seconds")
]
DensityKind = Annotated[File, called('"gardner", a file name, or a table with file and options')]
LossBounds = Annotated[_Pair, called("[lower, upper], from zero up", lambda v: 0 <= v[0] < v[1])]


def accepts(kind: Kind, value: object) -> bool:
    try:
        typed = msgspec.convert(value, kind)
    except msgspec.ValidationError:
        return False
    return all(meta.extra["condition"](typed) for meta in _annotations(kind) if meta.extra)


def require(kind: Kind, value: object, name: str) -> None:
    if not accepts(kind, value):
        raise InputError(f"{name} must be {_description(kind)}, not {repr(value)[:60]}")


def choices(kind: Kind) -> tuple[str, ...]:
    """The words that a kind allows, if it is a choice."""
    return get_args(bare) if get_origin(bare := _without_none(kind)) is Literal else ()


def _description(kind: Kind) -> str:
    if words := choices(kind):
        return " or ".join(f'"{word}"' for word in words)
    descriptions = [meta.description for meta in _annotations(kind) if meta.description]
    return descriptions[-1] if descriptions else f"of type {kind}"


def _annotations(kind: Kind) -> Iterator[Meta]:
    """Those of the kind as a whole, the outermost last."""
    yield from getattr(_without_none(kind), "__metadata__", ())


def _without_none(kind: Kind) -> Kind:
    """TOML has no null: None only marks a key that was left out."""
    members = get_args(kind)
    return members[0] if members[1:] == (type(None),) else kind
