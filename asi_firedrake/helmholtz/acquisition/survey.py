"""What was measured: one entry for each frequency, source and receiver."""

import copy
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from .channels import Channels
from .elements import Elements
from .exterior import ExteriorReceivers, Illumination
from .receivers import Receivers
from .sources import FormSources, Source, Sources


@dataclass(frozen=True, eq=False)
class Survey:
    """A list of measurements, in any order. Sources may have different receivers.

    Measurement k is made at `frequency[k]`, from source number `source[k]` of `sources`, by
    receiver number `receiver[k]` of `receivers`. Its complex value is `data[k]`, and `weight[k]`
    multiplies its squared residual: zero leaves it out. If instruments move from shot to shot, as
    in a streamer, `channel[k]` numbers the one that recorded it, for corrections to follow.
    """

    sources: Sources
    receivers: Receivers
    frequency: np.ndarray
    source: np.ndarray
    receiver: np.ndarray
    data: np.ndarray | None = None
    weight: np.ndarray | float = 1.0
    channel: np.ndarray | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.sources, Sources):
            object.__setattr__(self, "sources", FormSources(self.sources))
        if not isinstance(self.receivers, Receivers):
            raise InputError("receivers must be Receivers(points), or one of its kinds")
        count = np.size(self.frequency)
        if count == 0:
            raise InputError("the survey has no measurements")
        if np.ndim(self.weight) == 0:
            object.__setattr__(self, "weight", np.full(count, self.weight))
        kinds = {
            "frequency": float,
            "source": int,
            "receiver": int,
            "data": complex,
            "weight": float,
            "channel": int,
        }
        for name, kind in kinds.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _column(name, getattr(self, name), kind, count))
        if (self.frequency <= 0).any() or (self.weights < 0).any():
            raise InputError("frequencies must be positive, and weights not negative")
        for name, members in (("source", self.sources), ("receiver", self.receivers)):
            if not np.isin(getattr(self, name), np.arange(len(members))).all():
                raise InputError(f"{name} numbers must lie between 0 and {len(members) - 1}")
        if isinstance(self.receivers, ExteriorReceivers) and not (
            isinstance(self.sources, Illumination)
            and self.sources.background == self.receivers.background
        ):
            raise InputError("exterior receivers need exterior sources in the same background")

    @classmethod
    def full(
        cls, frequencies: ArrayLike, sources: Sources | Sequence[Source], receivers: Receivers
    ) -> "Survey":
        """Every receiver for every source at every frequency, in that order from the inside out."""
        grid = np.meshgrid(
            np.asarray(frequencies), range(len(sources)), range(len(receivers)), indexing="ij"
        )
        frequency, source, receiver = (axis.ravel() for axis in grid)
        sources = sources if isinstance(sources, Sources) else FormSources(sources)
        return cls(sources, receivers, frequency, source, receiver)

    def __len__(self) -> int:
        return len(self.frequency)

    @property
    def frequencies(self) -> np.ndarray:
        """The distinct frequencies, ascending."""
        return np.unique(self.frequency)

    @property
    def weights(self) -> np.ndarray:
        """Each measurement's own weight times its receiver's."""
        return self.weight * self.receivers.weights.take(self.receiver, mode="clip")

    @property
    def has_offsets(self) -> bool:
        """Whether the waves set out from points within the domain."""
        return self.sources.points is not None and self.sources.inside

    @cached_property
    def channels(self) -> Channels:
        """Without `channel`, each receiver is one."""
        if self.channel is None:
            return Channels(self.receiver, self.receivers.points)
        sources = None if self.sources.points is None else self.sources.points[self.source]
        return Channels.numbered(self.channel, self.receivers.points[self.receiver], sources)

    @cached_property
    def elements(self) -> Elements:
        return Elements.of(self.sources.points, len(self.sources), self.channels)

    def shifted(self, shifts: np.ndarray) -> "Survey":
        """With each of the `elements` moved by its row."""
        if not shifts.any():
            return self
        sources, receivers = copy.copy(self.sources), copy.copy(self.receivers)
        sources.points = sources.points + shifts[self.elements.of_source]
        receivers.points = receivers.points.copy()
        receivers.points[self.receiver] += shifts[self.channels.of]
        return dataclasses.replace(self, sources=sources, receivers=receivers)

    def with_data(self, data: ArrayLike, *, noise: float = 0.0, seed: int = 0) -> "Survey":
        """The survey with these values, plus complex Gaussian noise if asked for.

        For each source and frequency, the noise has `noise` times the norm of the values.
        """
        data = _column("data", data, complex, len(self))
        if not 0 <= noise < np.inf:
            raise InputError(f"the noise level must not be negative, not {noise}")
        if noise:
            draws = np.random.default_rng(seed).normal(size=2 * len(self)).view(complex)
            shots = self.shots()
            signal, drawn = (np.bincount(shots, np.abs(part) ** 2) for part in (data, draws))
            data = data + noise * np.sqrt(signal / drawn)[shots] * draws
        return dataclasses.replace(self, data=data)

    def select(self, keep: np.ndarray) -> "Survey":
        """The measurements that a mask or an index array picks."""
        columns = ("frequency", "source", "receiver", "data", "weight", "channel")
        picked = {name: getattr(self, name) for name in columns}
        picked = {name: values[keep] for name, values in picked.items() if values is not None}
        return dataclasses.replace(self, **picked)

    def muted(self, offset: float) -> "Survey":
        """Without the receivers nearer than `offset` to their source, where it is unresolved."""
        far_enough = self.offsets() >= offset * (1 - 1e-9)
        if not far_enough.any():
            raise InputError(f"muting offsets under {offset:g} leaves no measurement")
        return self.select(far_enough)

    def offsets(self) -> np.ndarray:
        """The distance from source to receiver, for each measurement."""
        if self.sources.points is None:
            raise InputError("only sources with a position have offsets")
        separation = self.sources.points[self.source] - self.receivers.points[self.receiver]
        return np.linalg.norm(separation, axis=1)

    def shots(self) -> np.ndarray:
        """Numbers the pairs of frequency and source from zero, for each measurement."""
        frequency = np.searchsorted(self.frequencies, self.frequency)
        return np.unique(frequency * len(self.sources) + self.source, return_inverse=True)[1]


def _column(name: str, values: ArrayLike, kind: type, count: int) -> np.ndarray:
    column: np.ndarray = np.array(values, dtype=kind).ravel()
    if len(column) != count:
        raise InputError(f"the survey has {count} measurements, but {name} has {len(column)}")
    if not np.isfinite(column).all():
        first = np.flatnonzero(~np.isfinite(column))[0]
        raise InputError(f"{name} holds NaN or infinity, first at measurement {first}")
    return column
