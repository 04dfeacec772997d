"""Measurements as a file holds them: what each observation format hands to the common checks."""

from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ..files import PathLike, file_error
from ..options import alternatives
from ..units import METRES_PER_UNIT


@dataclass(frozen=True)
class Records:
    """One entry per measurement, not yet checked."""

    frequency: np.ndarray
    source: np.ndarray
    receiver: np.ndarray
    value: np.ndarray | None
    weight: np.ndarray | None = None
    incident: np.ndarray | None = None
    polarisation: str | None = None
    length_unit: str | None = None
    value_unit: str = ""
    # Where each entry came from: the number of its line, or of its trace.
    places: np.ndarray | None = None
    place_kind: str = "line"
    notes: tuple[str, ...] = ()
    channel: np.ndarray | None = None

    def converted(self, factor: float, conjugate: bool) -> "Records":
        """Return the records with their fields in another unit, or the other convention."""
        fields = [
            f.conj() if conjugate and f is not None else f for f in (self.value, self.incident)
        ]
        value, incident = (f if f is None or factor == 1 else f * factor for f in fields)
        return replace(self, value=value, incident=incident)

    def error_at(self, path: PathLike, index: int, cause: str) -> InputError:
        """Return the error for a fault in one entry."""
        if self.places is None:
            return file_error(path, f"measurement {index + 1}: {cause}")
        if self.place_kind == "line":
            return file_error(path, cause, self.places[index])
        return file_error(path, f"{self.place_kind} {self.places[index]}: {cause}")


def position_scale(path: PathLike, stated: str | None, wanted: str | None) -> float:
    if stated is None or (stated == "m" and wanted is None):
        return 1.0
    if wanted is None:
        raise file_error(
            path,
            f"positions are in {stated}; set length_unit to the unit to work in, "
            f"{alternatives(METRES_PER_UNIT)}",
        )
    return METRES_PER_UNIT[stated] / METRES_PER_UNIT[wanted]
