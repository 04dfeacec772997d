"""What the columns of a table, or the arrays of a file, are called, and which of them are used."""

import functools
import re
from collections.abc import Callable, Collection, Mapping, Sequence

from ...errors import InputError
from ..files import PathLike, excerpt, warn
from ..units import role_of, split_label

ENDS = ("source", "receiver")
# Each complex field, and what the names of its parts start with.
FIELDS = {"value": "", "incident": "incident_"}
POSITIONS = [f"{end}_{axis}" for end in ENDS for axis in ("x", "y", "z", "depth", "height")]
PARTS = [lead + part for lead in FIELDS.values() for part in ("real", "imag", "magnitude", "phase")]
NAMES = ("frequency", *ENDS, *POSITIONS, *FIELDS, *PARTS, "weight")

_SYNONYMS = {"freq": "frequency", "frequencies": "frequency", "re": "real", "im": "imag"}
_SYNONYMS |= {"imaginary": "imag", "arg": "phase", "angle": "phase"}
_SYNONYMS |= dict.fromkeys(("mag", "abs", "amplitude", "amp"), "magnitude")
_COORDINATE = re.compile(
    r"depth|elev|\bheight|altit|easting|northing|latit|longit|azim|radius|coord|angle|\blat\b|\blon"
    r"|tvd|\b[xyz](s|r|g|src|rec)\b"
    r"|\b(source|src|shot|tx|transmitter|s|receiver|rec|rcv|rx|g|r)? ?(pos\w* ?)?[xyz]\b"
)

split_column = functools.partial(split_label, measured=True)


def column_name(label: str, names: Mapping[str, str]) -> str:
    """Return our name for a column or array, ignoring letter case, word separators and a unit."""
    spellings = [_letters(label), _letters(split_column(label)[0])]
    # The user's name may add a unit that the file leaves out.
    for letters, adds_unit in ((spellings[0], False), (spellings[1], False), (spellings[0], True)):
        for ours, theirs in names.items():
            if theirs and letters == _letters(split_column(theirs)[0] if adds_unit else theirs):
                return ours
    standard = _standard_name(spellings[0]) or _standard_name(spellings[1])
    # A column gives up its name when the user has assigned that name to another, or to none.
    return "" if standard in names else standard


def used_columns(
    path: PathLike,
    labelled: Sequence[tuple[str, str]],
    names: Mapping[str, str],
    need_values: bool,
    error: Callable[[str], InputError],
) -> dict[str, int]:
    """Return the index of each column that is used, given our name and the label of all."""
    present, used = [name for name, _ in labelled], {}
    needed = ["frequency", *_position_names(present, error), *["weight"] * ("weight" in present)]
    needed += _value_names(present, "value", need_values) + _value_names(present, "incident", False)
    if absent := [name for name in needed if name not in present]:
        remedy = "add what is missing, or set names to say what each is called"
        remedy += "; a value is complex, real and imag, or magnitude and phase" * (
            "value" in absent
        )
        if "source_y" in absent and "source_z" in present:
            remedy += ', as in {source_depth = "source_z"} or {source_y = "source_z"}'
        raise error(f"lacks {', '.join(absent)}; {remedy}")
    for name in needed:
        found = [index for index, one in enumerate(present) if one == name]
        found = [index for index in found if labelled[index][1] == names.get(name)] or found
        if len(found) > 1:
            both = " and ".join(excerpt(labelled[index][1]) for index in found[:2])
            raise error(f"has {name} twice, as {both}; set names to choose")
        used[name] = found[0]
    taken = {labelled[index][1] for index in used.values()}
    for label in (label for _, label in labelled if label not in taken):
        words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", label).lower()
        if _COORDINATE.search(words) and names.get(column_name(label, {})) != "":
            warn(path, f"{excerpt(label)} looks like a coordinate, and is not used")
    return used


def _position_names(present: Collection[str], error: Callable[[str], InputError]) -> list[str]:
    """A depth or a height comes after x, or x and y, if both ends then have as many coordinates."""
    counts = [max((k + 1) * (f"{e}_{a}" in present) for k, a in enumerate("xyz")) for e in ENDS]
    full, plain = [], []
    for end, count in zip(ENDS, counts, strict=True):
        axes = [f"{end}_{axis}" for axis in "xyz"]
        upright = [name for name in (f"{end}_depth", f"{end}_height") if name in present]
        if len(upright) > 1 and count in (1, 2):
            raise error(f'has a depth and a height; drop one, as by names = {{{end}_height = ""}}')
        full.append([*axes[:count], *upright][:3] if count else [])
        plain += axes[: max(counts) or 2] if count or end not in present else [end]
    return full[0] + full[1] if len(full[0]) == len(full[1]) > 0 else plain


def _value_names(present: Collection[str], field: str, is_needed: bool) -> list[str]:
    real, imag, size, phase = (FIELDS[field] + p for p in ("real", "imag", "magnitude", "phase"))
    if real in present or imag in present:
        return [real, imag]
    if field in present:
        return [field, phase] if phase in present else [field]
    if size in present and (phase in present or is_needed or field == "incident"):
        return [size, phase]
    return [field] if is_needed else []


def _standard_name(letters: str) -> str:
    lead, rest = re.findall("^(source|receiver|incident|)(.*)", letters)[0]
    if lead in ENDS:
        rest = "height" if role_of(rest) == "height" else rest
    elif letters != "incidentangle":
        rest = _SYNONYMS.get(rest, rest)
    name = f"{lead}_{rest}".strip("_")
    return next((one for one in (name, letters.removesuffix("s")) if one in NAMES), "")


def _letters(label: str) -> str:
    return re.sub(r"[\W_]", "", label.casefold())
