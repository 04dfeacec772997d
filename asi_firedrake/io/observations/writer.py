"""Writing measurements as a table or as arrays."""

from pathlib import Path

import numpy as np

from ..files import PathLike, file_error, replacing
from .arrays import FORMAT_VERSION
from .measurements import Observations
from .names import ENDS

_UNWRITTEN_SUFFIXES = (".npy", ".h5", ".hdf5", ".mat", ".sgy", ".segy", ".su", ".nc", ".xlsx")


def write_observations(path: PathLike, observations: Observations) -> None:
    """Write a comma-separated table, or arrays if the path ends in ``.npz``. No digit is lost."""
    suffix = Path(path).suffix.lower()
    if suffix in _UNWRITTEN_SUFFIXES:
        raise file_error(path, f"observations are written as .csv or .npz, not as {suffix}")
    with replacing(path) as scratch:
        if suffix == ".npz":
            _write_arrays(scratch, observations)
        else:
            _write_table(scratch, observations)


def _write_arrays(path: Path, observations: Observations) -> None:
    arrays = {name: value for name, value in vars(observations).items() if value is not None}
    with path.open("wb") as file:
        np.savez(file, format_version=FORMAT_VERSION, **arrays)


def _write_table(path: Path, observations: Observations) -> None:
    columns = {"frequency": observations.frequency}
    for end in ENDS:
        columns.update(zip([f"{end}_{a}" for a in "xyz"], vars(observations)[end].T, strict=False))
    columns.update(real=observations.value.real, imag=observations.value.imag)
    if (observations.weight != 1).any():
        columns["weight"] = observations.weight
    if (incident := observations.incident) is not None:
        columns.update(incident_real=incident.real, incident_imag=incident.imag)
    with path.open("w", encoding="utf-8", newline="\n") as file:
        if observations.polarisation:
            file.write(f"# polarisation: {observations.polarisation}\n")
        file.write(",".join(columns) + "\n")
        for row in np.column_stack(list(columns.values())):
            file.write(",".join(map(repr, row.tolist())) + "\n")
