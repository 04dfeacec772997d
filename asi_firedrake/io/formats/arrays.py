"""Opening the files that hold named arrays: NumPy, HDF5, NetCDF and MATLAB."""

import math
import mmap
import zipfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import IO

import numpy as np

from ...internals.netcdf import attributes_of
from ..files import PathLike, check_value_count, checked_size, file_error, read_head, reading
from .archive import MAX_TEXT_CHARACTERS, Archive
from .detection import HDF5_SIGNATURE
from .matlab import open_matlab

ARCHIVE_FORMATS = ("npz", "hdf5", "netcdf", "matlab")


def open_archive(path: PathLike, format: str) -> AbstractContextManager[Archive]:
    """Open a file in one of ``ARCHIVE_FORMATS``."""
    head = read_head(path, 520)
    if format == "hdf5" or (format != "npz" and HDF5_SIGNATURE in (head[:8], head[512:])):
        from .hdf5 import open_hdf5  # h5py is slow to import, and most runs do not need it.

        return open_hdf5(path, format)
    return {"npz": _open_npz, "netcdf": _open_netcdf, "matlab": open_matlab}[format](path)


def read_npy(path: PathLike) -> np.ndarray:
    """Return the array of a ``.npy`` file."""
    size = checked_size(path)
    with reading(path, ".npy file"), open(path, "rb") as file:
        return _read_npy_stream(path, file, size)


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype


def _read_npy_stream(path: PathLike, file: IO[bytes], size: int) -> np.ndarray:
    shape, dtype = _npy_header(file)
    if dtype.hasobject:
        raise file_error(path, "holds pickled Python objects, which are never loaded")
    if dtype.itemsize > 4 * MAX_TEXT_CHARACTERS:
        raise file_error(path, f"holds an array of type {dtype} where numbers are expected")
    claimed, held = math.prod(shape) * dtype.itemsize, size - file.tell()
    if claimed > held:
        raise file_error(
            path, f"is truncated: a header claims {claimed} bytes of data and {held} follow"
        )
    check_value_count(path, shape)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


@contextmanager
def _open_npz(path: PathLike) -> Iterator[Archive]:
    with reading(path, ".npz file"), zipfile.ZipFile(path) as zipped:

        def fetch(name: str) -> np.ndarray:
            member = zipped.getinfo(name + ".npy")
            with zipped.open(member) as file:
                return _read_npy_stream(path, file, member.file_size)

        archive, members = Archive(path, "npz", fetch), zipped.namelist()
        names = [member.removesuffix(".npy") for member in members if member.endswith(".npy")]
        if members and not names:
            raise file_error(path, "is a zip archive of other files than arrays; unpack it first")
        for name in names:
            with zipped.open(name + ".npy") as file:
                archive.shapes[name], dtype = _npy_header(file)
            is_short = math.prod(archive.shapes[name]) * dtype.itemsize <= 4 * MAX_TEXT_CHARACTERS
            if dtype.kind in "SU" and is_short:
                archive.add_text(name, fetch(name))
        yield archive


@contextmanager
def _open_netcdf(path: PathLike) -> Iterator[Archive]:
    import scipy.io  # Slow to import, and most runs do not need it.

    with reading(path, "NetCDF file"), open(path, "rb") as file:
        # A mapping yields no more bytes than it holds, whatever the header claims.
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        with scipy.io.netcdf_file(mapped, mmap=False) as netcdf:
            variables = dict(netcdf.variables)
            archive = Archive(path, "netcdf", lambda name: variables[name].data)
            archive.describe("", attributes_of(netcdf).items())
        for name, variable in variables.items():
            if variable.typecode() == "c":
                archive.add_text(name, variable.data.tobytes()[:MAX_TEXT_CHARACTERS])
            else:
                archive.shapes[name], archive.dimensions[name] = variable.shape, variable.dimensions
                archive.describe(name, attributes_of(variable).items())
        yield archive
