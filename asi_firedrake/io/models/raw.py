"""Samples with no header of their own: bare, or in Fortran's records."""

import math
from contextlib import suppress

import numpy as np

from ..files import PathLike, check_value_count, checked_size, file_error, reading, shape_text, warn
from .stored_grid import NO_DATA


def read_samples(
    path: PathLike, dtype: np.dtype, shape: tuple[int, ...], offset: int = 0
) -> np.ndarray:
    """Return the samples from ``offset`` to the end of the file."""
    held, needed = checked_size(path) - offset, math.prod(shape) * dtype.itemsize
    cause = f"{shape_text(shape)} values of {dtype.name} claims {needed} bytes, and it has {held}"
    if held < needed:
        raise file_error(path, f"is truncated, or shape or type is wrong: a shape of {cause}")
    check_value_count(path, shape)
    with reading(path):
        if held == needed:
            return np.fromfile(path, dtype, offset=offset).reshape(shape)
        records = _fortran_records(path, dtype)
    sizes = [len(record) for record in records]
    header = sum(sizes) - needed
    first = int(np.searchsorted(np.cumsum(sizes), header, "right"))
    # Records like those of the samples are more samples, and no header.
    if (
        header != sum(sizes[:first])
        or header >= needed
        or (first and sizes[first] in sizes[:first])
    ):
        found = f"Fortran records of {sum(sizes)} bytes in all" if sizes else "no Fortran records"
        cause += f", with {found}; check shape, type and byte order"
        raise file_error(path, f"is too long: a shape of {cause}")
    if first:
        warn(path, f"its first {first} of {len(records)} Fortran records are taken for a header")
    return np.concatenate(records[first:]).view(dtype).reshape(shape)


def looks_swapped(array: np.ndarray) -> bool:
    """Round speeds turn into subnormal numbers, and others into any size. A mark has one size."""
    with np.errstate(invalid="ignore"):
        sizes = np.abs(array[np.isfinite(array) & (array != 0)])
    huge = sizes[sizes >= NO_DATA]
    return bool((sizes < 1e-30).any() or len(np.unique(huge)) > 1 or 0 < len(huge) == len(sizes))


def _fortran_records(path: PathLike, dtype: np.dtype) -> list[np.ndarray]:
    """Each record stands between two counts of its bytes. Return none unless they fill the file."""
    from scipy.io import FortranEOFError, FortranFile  # Slow to import.

    for marker in ("u4", "u8"):
        records: list[np.ndarray] = []
        # Any other fault shows that these are no records.
        with suppress(Exception), FortranFile(path, "r", dtype.byteorder + marker) as file:
            with suppress(FortranEOFError):
                # A file of zeros would pass for empty records.
                while len(record := file.read_record(np.uint8)) or records:
                    records.append(record)
            if records:
                return records
    return []
