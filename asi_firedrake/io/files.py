"""Size limits, one-line errors and atomic writing, shared by every format."""

import errno
import math
import os
import re
import stat
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError

PathLike = str | os.PathLike[str]
Paths = PathLike | Sequence[PathLike]

MAX_TEXT_BYTES = 128 * 2**20
MAX_MESH_BYTES = 512 * 2**20
MAX_FILE_BYTES = 16 * 2**30
MAX_ARRAY_VALUES = 2**27
MAX_MEASUREMENTS = 20_000_000

# The name is at fault, not the disk.
_BAD_PATH = (errno.EEXIST, errno.ENOTDIR, errno.EISDIR, errno.ENAMETOOLONG, errno.ELOOP)


def file_error(path: PathLike, cause: str, line: int | None = None) -> InputError:
    """Return the error for a fault in a file, on one line."""
    place = f"{path}" if line is None else f"{path}, line {line}"
    return InputError(" ".join(f"{place}: {cause}".splitlines()))


class FileWarning(UserWarning):
    """A file was read, but something in it was left out or had to be assumed."""

    def __init__(self, path: PathLike, cause: str) -> None:
        super().__init__(path, cause)
        self.path, self.cause = path, cause

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}"


def warn(path: PathLike, cause: str) -> None:
    """Say what was left out or assumed. ``inspect`` lists it as a note."""
    warnings.warn(FileWarning(path, cause), stacklevel=2)


def excerpt(text: str) -> str:
    """Quote a piece of a file, short enough for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def shape_text(shape: Sequence[int]) -> str:
    """Spell a shape as ``3 x 4``."""
    return " x ".join(map(str, shape)) or "1"


@contextmanager
def reading(path: PathLike, kind: str = "file") -> Iterator[None]:
    """Report any failure inside as a fault of the file.

    The format libraries raise nearly every built-in exception type on damaged input.
    """
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError) as error:
        raise file_error(path, "no such file") from error
    except PermissionError as error:
        raise file_error(path, "no permission to read it") from error
    except Exception as error:
        raise file_error(path, f"not a readable {kind}: {str(error)[:200]}") from error


def listed_files(paths: Paths) -> list[PathLike]:
    """Return the files that names or patterns stand for; those of a pattern in counting order."""
    files: list[PathLike] = []
    for name in [paths] if isinstance(paths, str | os.PathLike) else paths:
        # A folder that exists is no pattern, whatever its name.
        folder = next((up for up in Path(name).parents if os.path.isdir(up)), Path(name))
        pattern = str(Path(name).relative_to(folder))
        if os.path.exists(name) or not re.search(r"[*?[]", pattern):
            files.append(name)
            continue
        with reading(name, "pattern"):
            found = [file for file in folder.glob(pattern) if not file.name.startswith(".")]
        if not found:
            raise file_error(name, "no file matches this pattern")
        files += sorted(found, key=lambda f: re.sub(r"\d+", lambda n: n[0].zfill(20), str(f)))
    if not files:
        raise InputError("the list of files is empty")
    seen = set()
    for file in files:
        if (real := os.path.realpath(file)) in seen:
            raise file_error(file, "is listed twice; list it once")
        seen.add(real)
    return files


def checked_size(path: PathLike, limit: int = MAX_FILE_BYTES) -> int:
    """Return the size in bytes of a regular file that is within the limit."""
    with reading(path):
        status = os.stat(path)
    if stat.S_ISDIR(status.st_mode):
        raise file_error(path, "is a folder, not a file")
    if not stat.S_ISREG(status.st_mode):
        raise file_error(path, "is not a regular file")
    if status.st_size > limit:
        raise file_error(
            path, f"{status.st_size} bytes is past the limit of {limit // 2**20} MiB for its format"
        )
    return status.st_size


def read_bytes(path: PathLike, limit: int = MAX_TEXT_BYTES) -> bytes:
    """Return the contents of a regular file that is within the limit."""
    checked_size(path, limit)
    with reading(path):
        return Path(path).read_bytes()


def read_head(path: PathLike, count: int) -> bytes:
    """Return the first bytes of a regular file."""
    checked_size(path)
    with reading(path), open(path, "rb") as file:
        return file.read(count)


def check_value_count(path: PathLike, shape: Sequence[int]) -> None:
    """Refuse an array that is too large, before memory is taken for it."""
    if math.prod(map(int, shape)) > MAX_ARRAY_VALUES:
        raise file_error(
            path, f"an array of {shape_text(shape)} is past the limit of {MAX_ARRAY_VALUES} values"
        )


def check_measurement_count(path: PathLike, count: int) -> None:
    """Refuse a survey that is too large, before memory is taken for it."""
    if count > MAX_MEASUREMENTS:
        raise file_error(path, f"{count} measurements are past the limit of {MAX_MEASUREMENTS}")


def check_version(path: PathLike, version: object, supported: int) -> None:
    """Refuse one of our own files if a later release wrote it."""
    if not isinstance(version, int | float) or not 1 <= version < math.inf or version % 1:
        raise file_error(
            path, f"format_version must be a positive whole number, not {excerpt(str(version))}"
        )
    if version > supported:
        raise file_error(
            path,
            f"format_version {int(version)} is newer than {supported}, the last that this release "
            "reads; upgrade asi_firedrake",
        )


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that takes the place of ``path`` once it is written in full.

    A path that can name no file is an ``InputError``; any other failure is an ``OSError``.
    """
    target = Path(os.path.realpath(path))
    if os.path.exists(target) and not target.is_file():
        raise file_error(path, "cannot be written: it exists and is not a regular file")
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        cause = f"cannot be written: {error.strerror or error}"
        if error.errno in _BAD_PATH:
            raise file_error(path, f"{cause}; choose another name") from error
        raise OSError(error.errno or errno.EIO, f"{path} {cause}") from error
