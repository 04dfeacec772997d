"""What is done to time traces before their transform: tapers, a mute, a window and damping."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..files import PathLike, file_error

# Samples, their times, which are NaN beyond a trace's end, and the traces' offsets.
Block = tuple[np.ndarray, np.ndarray, np.ndarray]
# An end that holds a wave of amplitude a and swell of amplitude A loses pi a / omega of the wave
# to a taper of two periods, and A / omega of leakage. So it gains if a^2 is under A^2 / 10.
_PERIODS, _WAVE_SHARE = 2, 0.1


@dataclass(frozen=True, kw_only=True)
class Preparation:
    taper: float | str | None = None
    mute: ArrayLike | None = None
    window: ArrayLike | None = None
    damping: float | None = None

    def factors(self, path: PathLike, block: Block, period: float) -> np.ndarray:
        """For each sample. ``period`` is that of the lowest frequency."""
        length = _PERIODS * period if self.taper == "auto" else float(self.taper or 0)
        samples, times, offsets = block
        factors, last = np.exp(-(self.damping or 0) * times), np.nanmax(times, 1)[:, None]
        for inward in (times - times[:, :1], last - times) if length else ():
            is_tapered = self.taper != "auto" or _holds_swell(samples, inward / length)
            factors *= np.where(is_tapered, _ramp(inward, length), 1)
        # The ramps of a mute and a window lie outside what they keep.
        if self.mute is not None:
            (start,) = _by_offset(path, "mute", self.mute, ["time"], offsets)
            factors *= _ramp(times - start + length, length)
        if self.window is not None:
            start, end = _by_offset(path, "window", self.window, ["start", "end"], offsets)
            factors *= _ramp(np.minimum(times - start, end - times) + length, length)
        return np.nan_to_num(factors)


def _ramp(time: np.ndarray, length: float) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(time / length, 0, 1)) ** 2 if length else 1.0 * (time >= 0)


def _holds_swell(samples: np.ndarray, inward: np.ndarray) -> np.ndarray:
    """Whether a cubic explains each trace where ``inward`` is under 1, and that is a small part."""
    order = np.argsort(inward, axis=1)[:, : (inward < 1).sum(axis=1).max()]
    cubics = np.linalg.qr(np.vander(np.linspace(-1, 1, order.shape[1]), 4))[0]
    end = np.take_along_axis(samples, order, axis=1)
    is_slow = ((end @ cubics) ** 2).sum(axis=1) > (1 - _WAVE_SHARE) * (end**2).sum(axis=1)
    return (is_slow & (np.nanmax(inward, axis=1) > 3))[:, None]


def _by_offset(path: PathLike, name: str, given: object, columns: list, x: np.ndarray) -> list:
    with suppress(TypeError, ValueError):
        table = np.array(given, float)
        table = np.r_[0, table][None] if table.ndim < 2 else table
        is_ordered = (np.diff(table[:, 0]) > 0).all() and (np.diff(table[:, 1:]) > 0).all()
        if table.shape[1:] == (1 + len(columns),) and is_ordered and np.isfinite(table).all():
            return [np.interp(x, table[:, 0], one)[:, None] for one in table.T[1:]]
    row = ", ".join(columns)
    raise file_error(path, f"{name} is [{row}] in seconds, or ascending rows of [offset, {row}]")
