"""Replaces several files of a folder in one step, and leaves its other files alone.

A rename moves only one file. So each name first becomes a symbolic link through `shown`, which
points at the old files. One rename points it at the new ones, and these then take the links'
places. A reader finds all the old files or all the new ones, wherever the writer was killed.
"""

import os
import shutil
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from ..errors import InputError

_WORK = Path(".asi_firedrake.writing")
_NEW, _OLD, _SHOWN, _LINK, _ASIDE, _READY = (
    _WORK / name for name in ("new", "old", "shown", "link", "aside", "ready")
)
# Where there are no links the files move one by one, and this one is missing meanwhile.
SUMMARY = "summary.json"


def staging_folder(folder: Path) -> Path:
    """Where the new files are written."""
    return folder / _NEW


def swap(folder: Path, dropped: Collection[str]) -> None:
    """Show the staged files in place of their namesakes and of the `dropped`. Then `settle`."""
    staged = list((folder / _NEW).iterdir())
    names = sorted({*dropped, *(file.name for file in staged)}, key=lambda name: name != SUMMARY)
    for path in (folder / name for name in names):
        if path.exists() and not path.is_file():
            raise InputError(f"{path} cannot be written: it exists and is not a regular file")
    _flush(*staged, folder / _NEW)
    try:
        _link_to_old(folder, names)
    except OSError:
        _replace_links(folder)
        _set_aside(folder, names)
    else:
        _link(folder, _SHOWN, Path(_NEW.name))
    _flush(folder / _WORK)


def settle(folder: Path) -> None:
    """Leave plain files: the new ones if a swap got that far, and otherwise the old ones."""
    if not (folder / _WORK).exists():
        return
    _replace_links(folder)
    is_ready = (folder / _READY).exists()
    if is_ready and (folder / _ASIDE).exists():
        shutil.rmtree(folder / _ASIDE)
    waiting = (folder / (_READY if is_ready else _ASIDE)).glob("*")
    for file in sorted(waiting, key=lambda file: file.name == SUMMARY):
        file.replace(folder / file.name)
    _flush(folder)
    for part in (folder / _READY, folder / _NEW):
        if part.exists():
            shutil.rmtree(part)
    # NFS keeps an old file for as long as a reader has it open.
    shutil.rmtree(folder / _WORK, ignore_errors=True)


def _link_to_old(folder: Path, names: list[str]) -> None:
    (folder / _OLD).mkdir(exist_ok=True)
    for name in names:
        if (folder / name).exists():
            os.link((folder / name).resolve(), folder / _OLD / name)
    _link(folder, _SHOWN, Path(_OLD.name))
    _flush(folder / _OLD, folder / _WORK)
    for name in names:
        _link(folder, Path(name), _SHOWN / name)
    _flush(folder)


def _link(folder: Path, name: Path, target: Path) -> None:
    (folder / _LINK).symlink_to(target)
    (folder / _LINK).replace(folder / name)


def _replace_links(folder: Path) -> None:
    for path in list(folder.iterdir()):
        if path.is_symlink() and path.readlink() == _SHOWN / path.name:
            if path.exists():
                (folder / _SHOWN / path.name).replace(path)
            else:
                path.unlink()


def _set_aside(folder: Path, names: list[str]) -> None:
    (folder / _ASIDE).mkdir(exist_ok=True)
    for name in names:
        with suppress(FileNotFoundError):
            (folder / name).replace(folder / _ASIDE / name)
    (folder / _NEW).replace(folder / _READY)


def _flush(*paths: Path) -> None:
    """Against a power cut, and because a network's disk may only now say that it is full."""
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError:
            # Some file systems cannot flush a folder.
            if path.is_file():
                raise
        finally:
            os.close(descriptor)
