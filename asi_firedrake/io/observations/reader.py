"""From a file and its options to checked measurements."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..files import PathLike, Paths, file_error, listed_files
from .formats import (
    ObservationKeywords,
    ObservationOptions,
    checked_options,
    chosen_frequencies,
    read_records,
)
from .measurements import Observations
from .records import Records, position_scale

# Loose enough for frequencies that were stored in single precision.
_FREQUENCY_TOLERANCE = 1e-6


def read_observations(
    path: Paths,
    *,
    format: str | None = None,
    convention: str | None = None,
    frequencies: Sequence[float] | None = None,
    allow_missing: bool = False,
    length_unit: str | None = None,
    names: Mapping[str, str] | None = None,
    incident: Paths | None = None,
    dimension: int | None = None,
    keep_offsets: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    positions: Mapping[str, str | float] | Sequence[Sequence[float]] | None = None,
    headers: Mapping[str | int, float] | None = None,
    taper: float | str | None = None,
    mute: ArrayLike | None = None,
    window: ArrayLike | None = None,
    damping: float | None = None,
    max_offset: float | None = None,
    offset_power: float | None = None,
) -> Observations:
    """Read measurements, in the order of the file.

    :param path: a file, a pattern such as ``shot_*.su``, or a list of them.
    :param format: "table", "fresnel", "touchstone", "segy", "su", "npz", "hdf5", "netcdf" or
        "matlab"; by default from the content.
    :param convention: the file's time dependence, "exp(-iwt)" (the default) or "exp(+iwt)".
    :param frequencies: those to keep, or to transform SEG-Y traces to, in Hz.
    :param allow_missing: give weight 0 to values that are empty, NaN or infinite.
    :param length_unit: such as "m", "km" or "mm"; positions with a stated unit are converted.
    :param names: what the file calls our columns or arrays, as in ``{"frequency": "f"}``.
    :param incident: for each Touchstone file, the one that was measured without the target.
    :param dimension: 2 or 3, for SEG-Y; by default 2 if every y coordinate is the same.
    :param keep_offsets: false projects the receivers of a crooked line, as it does the sources.
    :param encoding: of a text file without a byte-order mark.
    :param decimal: "." or ",", where the numbers in a text file leave it open.
    :param positions: the SEG-Y fields that hold a coordinate, as in ``{"source_height": "-sy"}``;
        or a row of coordinates for each port of a Touchstone file.
    :param headers: values that overrule SEG-Y fields, by first byte, as in ``{3217: 4000}``.
    :param taper: the length in seconds of the ramps at the ends of traces, or "auto".
    :param mute: the time from which traces are kept, or rows of offset and that time.
    :param window: the start and the end of what is kept, or rows of offset, start and end.
    :param damping: multiplies the traces by exp(-damping t). `Helmholtz` needs the same.
    :param max_offset: leave out receivers farther from their source.
    :param offset_power: weight each residual by this power of its offset.
    """
    options = ObservationOptions(**{key: one for key, one in locals().items() if key != "path"})
    paths = listed_files(path)
    options = checked_options(paths[0], options)
    return from_records(read_records(paths, options, need_values=True)[1], options)


def read_geometry(path: Paths, **options: Unpack[ObservationKeywords]) -> Observations:
    """Read a survey for a simulation, with the options of ``read_observations``.

    The file need hold no values, and any that it holds are dropped: ``value`` is zero and
    ``incident`` is None.
    """
    return read_survey(path, ObservationOptions(**options))[0]


def read_survey(path: Paths, options: ObservationOptions) -> tuple[Observations, bool]:
    """Return the geometry, and whether an incident field was dropped from it."""
    paths = listed_files(path)
    options = checked_options(paths[0], options)
    files = read_records(paths, options, need_values=False)[1]
    bare = {file: replace(one, value=None, incident=None) for file, one in files.items()}
    return from_records(bare, options), any(one.incident is not None for one in files.values())


def from_records(files: Mapping[PathLike, Records], options: ObservationOptions) -> Observations:
    """Check the records of each file, keep the chosen frequencies, and join them."""
    (path, first), *others = files.items()
    for other, records in others:
        for what, differs in (
            ("dimension", records.source.shape[1:] != first.source.shape[1:]),
            ("polarisation", records.polarisation != first.polarisation),
            ("incident field", (records.incident is None) != (first.incident is None)),
        ):
            if differs:
                raise file_error(other, f"differs from {path} in its {what}; list only files alike")
    chosen = chosen_frequencies(path, options)
    parts = [_checked(file, records, chosen, options) for file, records in files.items()]
    held = np.unique(np.concatenate([records.frequency for records in files.values()]))
    for wanted in () if chosen is None else chosen:
        if not _is_near(held, [wanted]).any():
            listing = ", ".join(f"{f:.7g}" for f in held[:20]) + ", ..." * (len(held) > 20)
            raise file_error(
                path, f"has no data at {wanted:.7g} Hz; choose frequencies from {listing}"
            )
    names = [name for name in parts[0] if all(name in part for part in parts)]
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in names}
    if not arrays["weight"].any():
        raise file_error(
            path, "every measurement is missing or has weight 0, within any max_offset"
        )
    return Observations(**arrays, polarisation=first.polarisation)


def _checked(
    path: PathLike, records: Records, chosen: np.ndarray | None, options: ObservationOptions
) -> dict[str, np.ndarray]:
    def require(valid: np.ndarray, cause: str) -> None:
        if not valid.all():
            raise records.error_at(path, int(valid.argmin()), cause)

    frequency = records.frequency
    if not records.source.size:
        raise file_error(path, "holds no measurements")
    weight = np.ones(len(frequency)) if records.weight is None else records.weight
    require(np.isfinite(frequency) & (frequency > 0), "frequency must be a positive number")
    for name, position in (("source", records.source), ("receiver", records.receiver)):
        require(np.isfinite(position).all(axis=1), f"a {name} coordinate is empty, NaN or infinite")
    require(np.isfinite(weight) & (weight >= 0), "weight must be a number, zero or more")

    kept = np.ones(len(frequency), bool) if chosen is None else _is_near(frequency, list(chosen))
    value = np.zeros(len(frequency), complex) if records.value is None else records.value
    incident = records.incident
    measured = np.isfinite(value) & (incident is None or np.isfinite(incident))
    if not options.allow_missing:
        require(
            measured | (weight == 0) | ~kept,
            "a value is empty, NaN or infinite; set allow_missing = true if such rows are missing "
            "measurements",
        )
    scale = position_scale(path, records.length_unit, options.length_unit)
    arrays = {
        "frequency": frequency,
        "source": records.source * scale,
        "receiver": records.receiver * scale,
        "value": np.where(measured, value, 0),
        "weight": np.where(measured, weight, 0),
    }
    offset = np.hypot.reduce(np.abs(arrays["receiver"] - arrays["source"]), axis=1)
    arrays["weight"] = arrays["weight"] * offset ** (2 * (options.offset_power or 0))
    kept &= offset <= (1 + 1e-9) * (options.max_offset or np.inf)
    if records.channel is not None:
        arrays["channel"] = records.channel
    if incident is not None:
        arrays["incident"] = np.where(measured, incident, 0)
    return {name: array[kept] for name, array in arrays.items()}


def _is_near(frequency: np.ndarray, chosen: list[float]) -> np.ndarray:
    return np.any([np.abs(frequency - one) <= _FREQUENCY_TOLERANCE * one for one in chosen], axis=0)
