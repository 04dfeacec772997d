"""One writer at a time in a folder. The kernel holds the lock, so it ends with its process."""

import fcntl
import os
import socket
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from ..errors import InputError

_LOCK = ".asi_firedrake.lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Makes the folder if need be, and takes it away again if nothing was put there."""
    missing = [one for one in (folder, *folder.parents) if not one.exists()]
    with _acquired(folder):
        try:
            yield
        finally:
            (folder / _LOCK).unlink(missing_ok=True)
            with suppress(OSError):
                for made in missing:
                    made.rmdir()


@contextmanager
def _acquired(folder: Path) -> Iterator[None]:
    path = folder / _LOCK
    while True:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise InputError(f"{folder} is a file, or lies in one: name a folder") from None
        with open(path, "a+b", buffering=0) as file:
            _lock(file, folder)
            # Its last holder may have removed the file between our opening and our locking it.
            if path.exists() and os.path.samestat(path.stat(), os.fstat(file.fileno())):
                with suppress(OSError):
                    # Whoever may write to the folder can then take over from a dead run.
                    path.chmod(folder.stat().st_mode & 0o666)
                with suppress(OSError):
                    file.truncate(0)
                    file.write(f" (process {os.getpid()} on {socket.gethostname()})".encode())
                yield
                return


def _lock(file: IO[bytes], folder: Path) -> None:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        file.seek(0)
        raise InputError(
            f"{folder} is in use by another run{file.read(200).decode(errors='replace')}: "
            "wait for it to end, or choose another folder"
        ) from None
    except OSError as error:
        message = f"{folder} cannot be locked ({error.strerror}): start no second run there"
        warnings.warn(message, stacklevel=1)
