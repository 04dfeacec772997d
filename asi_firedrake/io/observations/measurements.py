"""Frequency-domain measurements, whatever file they came from."""

from dataclasses import dataclass

import numpy as np

from ...errors import InputError


@dataclass(frozen=True, eq=False)
class Observations:
    """Measurements, with one entry for each in every array.

    Attributes:
        frequency: (n,), in Hz.
        source: (n, d) positions.
        receiver: (n, d) positions.
        value: (n,) complex, for the time dependence exp(-i omega t).
        weight: (n,), 1 unless given; 0 marks a missing measurement.
        incident: (n,) complex, the field measured without the target, or None.
        polarisation: "TM", "TE" or None.
        channel: (n,) numbers of the instruments, where their positions do not tell, or None.
    """

    frequency: np.ndarray
    source: np.ndarray
    receiver: np.ndarray
    value: np.ndarray
    weight: np.ndarray = None  # type: ignore[assignment]
    incident: np.ndarray | None = None
    polarisation: str | None = None
    channel: np.ndarray | None = None

    def __post_init__(self) -> None:
        count = np.size(self.frequency)
        if self.weight is None:
            object.__setattr__(self, "weight", np.ones(count))
        if np.shape(self.source)[1:] not in ((1,), (2,), (3,)):
            raise InputError(f"source must have shape (n, 1 to 3), not {np.shape(self.source)}")
        if self.polarisation not in (None, "TM", "TE"):
            raise InputError(f'polarisation must be "TM", "TE" or None, not {self.polarisation!r}')
        dimension = np.shape(self.source)[1]
        for name, given in self._arrays().items():
            kind: type = {"value": complex, "incident": complex, "channel": int}.get(name, float)
            array: np.ndarray = np.asarray(given, kind)
            shape = (count, dimension) if name in ("source", "receiver") else (count,)
            if array.shape != shape:
                raise InputError(f"{name} must have shape {shape}, not {array.shape}")
            object.__setattr__(self, name, array)

    def __len__(self) -> int:
        return len(self.frequency)

    @property
    def dimension(self) -> int:
        """The number of coordinates of a position."""
        return self.source.shape[1]

    def select(self, rows: np.ndarray) -> "Observations":
        """Return the measurements picked by a mask or by indices."""
        picked = {name: array[rows] for name, array in self._arrays().items()}
        return Observations(**picked, polarisation=self.polarisation)

    def _arrays(self) -> dict[str, np.ndarray]:
        return {k: v for k, v in vars(self).items() if k != "polarisation" and v is not None}
