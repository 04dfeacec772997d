"""A matrix that is given cell by cell, and the sums of products that are laid out like it."""

import ctypes
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .native import indices, read, written


class CellMatrices(NamedTuple):
    """Each part has the shape (cells, nodes of a cell, nodes of a cell), unless they are packed.

    Packed, a part has a row for each cell's upper triangle. The imaginary one then has only the
    `imaginary_rows`, which are -1 for a cell whose matrix is real.
    """

    real: np.ndarray
    imaginary: np.ndarray | None
    imaginary_rows: np.ndarray | None = None

    def values(self, cells: np.ndarray | slice = np.s_[:]) -> np.ndarray:
        """The whole, complex matrices of these cells."""
        values = self.real[cells].astype(complex)
        if self.imaginary_rows is None:
            return values if self.imaginary is None else values + 1j * self.imaginary[cells]
        if self.imaginary is not None:
            rows = self.imaginary_rows[cells]
            values[rows >= 0] += 1j * self.imaginary[rows[rows >= 0]]
        width = math.isqrt(2 * values.shape[1])
        slots, upper = np.empty((width, width), dtype=int), np.triu_indices(width)
        slots[upper] = slots.T[upper] = np.arange(values.shape[1])
        return values.take(slots, axis=1)

    def are_symmetric(self) -> bool:
        """Of matrices that are not packed."""
        return all(
            np.abs(part - part.transpose(0, 2, 1)).max(initial=0)
            <= 1e-12 * np.abs(part).max(initial=0)
            for part in (self.real, self.imaginary)
            if part is not None
        )

    def passed(self, count: int, width: int) -> object:
        """As the compiled code takes them, for so many cells of so many nodes."""
        return _arrays(read, self.real, self.imaginary, self.imaginary_rows, count, width)


class CellProducts(NamedTuple):
    """The conjugates of sums of products of two solutions, laid out as `CellMatrices` are.

    Packed, an entry is the sum of those on both sides of the diagonal. With `real_stays_real`, the
    imaginary part may be left out wherever the matrix has none.
    """

    real: np.ndarray
    imaginary: np.ndarray
    real_stays_real: bool
    imaginary_rows: np.ndarray | None = None

    def passed(self, count: int, width: int) -> object:
        return _arrays(written, self.real, self.imaginary, self.imaginary_rows, count, width)


class _Arrays(ctypes.Structure):
    _fields_ = tuple((name, ctypes.c_void_p) for name in ("real", "imaginary", "imaginary_rows"))


def _arrays(
    pointer: Callable[..., ctypes.c_void_p],
    real: np.ndarray,
    imaginary: np.ndarray | None,
    rows: np.ndarray | None,
    count: int,
    width: int,
) -> object:
    shape = (width, width) if rows is None else (width * (width + 1) // 2,)
    stored = count if rows is None or imaginary is None else len(imaginary)
    pointers = (
        pointer(real, float, count, *shape),
        None if imaginary is None else pointer(imaginary, float, stored, *shape),
        None if rows is None else read(indices(rows, -1, stored), np.intc, count),
    )
    arrays = _Arrays(*pointers)
    # The structure holds bare addresses, and these hold any copies that were made.
    arrays.pointers = pointers
    return ctypes.byref(arrays)
