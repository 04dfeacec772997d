"""Observations held as named arrays in NumPy, HDF5, NetCDF and MATLAB files."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..files import check_measurement_count, file_error, shape_text
from ..formats.archive import Archive
from ..options import check_choice
from .columns import Column, joined
from .names import ENDS, FIELDS, column_name, split_column, used_columns
from .records import Records

FORMAT_VERSION = 1

_TRANSCEIVERS = re.compile(r"(pos|position|element|transducer|antenna)s?", re.IGNORECASE)
# What the indices of the values may be called, and the index of a position's coordinates.
_INDICES = ("f$|freq", "source|src|shot|tx|trans?mit", "rec|rcv|rx")
_COORDINATES = re.compile(r"[xyz]{2}|coord|ax[ei]s|comp|n?dim(ension)?s?$|spa[ct]", re.IGNORECASE)


def holds_survey(archive: Archive) -> bool:
    """Tell whether arrays are named as frequencies and positions."""
    names = {name for name, _ in _labelled(archive, {})}
    return "frequency" in names and bool(names & {"source", "source_x"})


def read_arrays(archive: Archive, *, names: Mapping[str, str], need_values: bool) -> Records:
    """Read an entry per measurement, or values indexed [frequency, source, receiver]."""
    path = archive.path
    archive.check_version(FORMAT_VERSION)

    def error(cause: str) -> InputError:
        return file_error(path, f"{cause}; it holds {archive.listing()}")

    labelled = _labelled(archive, names)
    used = used_columns(path, labelled, names, need_values, error)
    found = {name: labelled[index][1] for name, index in used.items()}
    for whole, stored in labelled:
        is_index = archive.dimensions.get(stored) == (stored,)
        if whole in (*ENDS, *FIELDS) and whole not in found and not is_index:
            raise file_error(path, f"holds {whole} both whole and in parts; keep one")
    records = joined(path, _columns(archive, found, names))
    frequency = records.frequency
    source, receiver = _as_rows(records.source), _as_rows(records.receiver)
    if frequency.size != max(frequency.shape, default=1):
        raise file_error(path, f"frequency must be a vector, not {shape_text(frequency.shape)}")
    if source.ndim != 2 or source.shape[1:] != receiver.shape[1:] or source.shape[1] > 3:
        raise file_error(
            path,
            "source and receiver need a row per position and the same 1 to 3 columns, not "
            f"{shape_text(source.shape)} and {shape_text(receiver.shape)}",
        )

    counts = (frequency.size, len(source), len(receiver))
    arrays = {n: a for n in (*FIELDS, "weight") if (a := getattr(records, n)) is not None}
    is_cube = len(set(counts)) > 1 or any(array.ndim == 3 for array in arrays.values())
    expected = counts if is_cube else counts[:1]
    for name, array in arrays.items():
        if _long_axes(array.shape) != _long_axes(expected):
            raise file_error(
                path,
                f"{name} is {shape_text(array.shape)}, but frequency, source and receiver call for "
                f"{shape_text(expected)}",
            )
    check_measurement_count(path, math.prod(expected))
    f, s, r = np.indices(counts).reshape(3, -1) if is_cube else [slice(None)] * 3
    return replace(
        records,
        frequency=frequency.ravel()[f],
        source=source[s],
        receiver=receiver[r],
        polarisation=_polarisation(archive, found),
        **{name: array.ravel() for name, array in arrays.items()},
    )


def _labelled(archive: Archive, names: Mapping[str, str]) -> list[tuple[str, str]]:
    """Pair our names with those in the file. An array may be in any group; an empty one is none."""
    paths = {ours: archive.resolve(theirs) for ours, theirs in names.items()}
    candidates: dict[str, list[str]] = {}
    for stored in (name for name, shape in archive.shapes.items() if all(shape)):
        label = _own(stored)
        meanings = [ours for ours, theirs in paths.items() if theirs in (stored, label)]
        for ours in meanings or [column_name(label, names)]:
            is_both = not ours and _TRANSCEIVERS.fullmatch(split_column(label)[0])
            candidates.setdefault("both" if is_both else ours, []).append(stored)
    if not any(name.endswith((*ENDS, "_x")) for name in candidates):
        candidates |= dict.fromkeys(ENDS, candidates.get("both", []))
    return [(ours, one) for ours, all_ in candidates.items() for one in archive.outermost(all_)]


def _columns(
    archive: Archive, found: dict[str, str], names: Mapping[str, str]
) -> dict[str, Column]:
    """Load the arrays. Where the file names their indices, put those in our order."""
    arrays = {name: archive.load(stored, "biufc") for name, stored in found.items()}
    indices = {name: archive.dimensions.get(stored, ()) for name, stored in found.items()}
    measured = [index for name in found if not name.startswith(ENDS) for index in indices[name]]
    shared = set(indices.get("source", ())) & set(indices.get("receiver", ()))

    def likeness(index: str, count: int) -> tuple[bool, ...]:
        """The index of the coordinates is short, counts no measurements, and serves both ends."""
        is_named = bool(_COORDINATES.match(_own(index)))
        return count <= 3, index not in measured, is_named, index in shared

    for end in (end for end in ENDS if len(indices.get(end, ())) == 2):
        first, second = map(likeness, indices[end], arrays[end].shape)
        if first > second:
            arrays[end], indices[end] = arrays[end].T, indices[end][::-1]
        arrays[end] = _by_axis(archive, indices[end][1], arrays[end])
    listings = [indices.get(n, indices.get(f"{n}_x", ()))[:1] for n in ("frequency", *ENDS)]
    columns = {}
    for name, stored in found.items():
        array = arrays[name]
        if not name.startswith(ENDS):
            array = _in_our_order(array, indices[name], listings)
        elif name[-2:] in ("_y", "_z") and archive.text(stored, "positive").lower() == "down":
            array = 0.0 - array
        unit = archive.unit(stored) or split_column(_own(stored))[1]
        columns[name] = Column(stored, unit or split_column(names.get(name, ""))[1], array)
    return columns


def _by_axis(archive: Archive, index: str, points: np.ndarray) -> np.ndarray:
    """Follow any labels of the coordinates, such as "y", "x" or "x", "depth"."""
    group, _, name = index.rpartition("/")
    labels = re.findall("depth|height|elev|[xyz]", archive.text(group, name.lower()).lower())
    if len(labels) != points.shape[1]:
        return points
    points = np.where(np.array(labels) == "depth", 0.0 - points, points)
    return points[:, np.argsort([label if len(label) == 1 else "z" for label in labels])]


def _in_our_order(
    array: np.ndarray, indices: tuple[str, ...], listings: list[tuple[str, ...]]
) -> np.ndarray:
    """Return values as [frequency, source, receiver]. An index is known by its name or its use."""
    order: dict[int, int] = {}
    for rank, (pattern, listing) in enumerate(zip(_INDICES, listings, strict=True)):
        free = [k for k in range(len(indices)) if k not in order.values()]
        named = [k for k in free if re.match(f"n?_?({pattern})", _own(indices[k]).lower())]
        if found := named or [k for k in free if (indices[k],) == listing]:
            order[rank] = found[0]
    if array.ndim == 3:
        others = (k for k in range(3) if k not in order.values())
        return array.transpose([order[r] if r in order else next(others) for r in range(3)])
    return array.transpose(list(order.values())) if len(order) == array.ndim else array


def _own(path: str) -> str:
    return path.rpartition("/")[2]


def _polarisation(archive: Archive, found: dict[str, str]) -> str | None:
    """Return the one stated nearest to the measurements, or else anywhere."""
    stated = {
        owner: text
        for owner in archive.attributes
        if (text := archive.text(owner, "polarisation", "polarization"))
    }
    inner = found.get("value") or found.get("real") or found.get("phase") or found["frequency"]
    around = [owner for owner in stated if f"{inner}/".startswith(f"{owner}/".lstrip("/"))]
    text = stated[max(around, key=len)] if around else " ".join(set(stated.values()))
    return check_choice(archive.path, "polarisation", text or None, ("TM", "TE"))


def _as_rows(array: np.ndarray) -> np.ndarray:
    """A vector, or a MATLAB row too long to be one point, lists positions on a line."""
    is_row = array.ndim == 2 and len(array) == 1 and array.size > 3
    return array.reshape(-1, 1) if array.ndim < 2 or is_row else array


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    """MATLAB adds and drops axes of length one."""
    return [length for length in shape if length != 1]
