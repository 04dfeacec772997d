"""A folder that holds one run, whole: it has one writer, and its files change all at once."""

import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..core.parallel import on_root
from ..core.store import StoreReader
from ..errors import InputError
from ..inversion.signals import postponed_signals
from .archive import FORMAT_VERSION, file_suffix
from .lock import locked
from .swap import SUMMARY, settle, staging_folder, swap

RESTART = "restart.npz"
# The summary's list of the files that go when the result is replaced.
_LISTED = "files_of_this_run"
# What the releases without that list wrote: once, and for each parameter.
_ONCE = ("result.npz", "history.csv", "history.png", "fit.png", "findings.png")
_EACH = (
    *("medium{}" + end for end in (".npz", ".vtu", ".png")),
    *("medium{}_grid" + end for end in (".npy", ".npy.json", ".sgy")),
    *("basis{}.png", "pieces{}.csv", "uncertainty{}.npz", "appraisal{}.png"),
)


class RunFolder:
    """Get one from `claimed`. The methods that take a `comm` are collective over it."""

    def __init__(self, path: Path) -> None:
        self.path, self.restart = path, path / RESTART
        # A run that replaces another saves its state here, until a result of its own goes with it.
        self.pending_restart = path / f".asi_firedrake.{RESTART}"

    def contents(self) -> list[Path]:
        """Those files that show an earlier run."""
        names = (RESTART, "result.npz", "medium.npz", "medium_grid.npy", SUMMARY)
        return [self.path / name for name in names if (self.path / name).exists()]

    def summary(self) -> dict[str, Any]:
        return _summary_in(self.path)

    @contextmanager
    def replacing(self, comm: MPI.Comm, keeps_restart: bool = True) -> Iterator[Path]:
        """Yields an empty folder. The files written there become the result, all or none."""
        with self._staging(comm) as staged:
            yield staged
            on_root(comm, lambda: self._replace(staged, keeps_restart))

    @contextmanager
    def adding(self, comm: MPI.Comm, details: Mapping[str, object]) -> Iterator[Path]:
        """Likewise, but they join the result that is there, and `details` join its summary."""
        with self._staging(comm) as staged:
            yield staged
            on_root(comm, lambda: self._add(staged, details))

    def tidy(self) -> None:
        """Clear away what a killed writer left."""
        settle(self.path)
        for name in (self.pending_restart.name, f"{self.pending_restart.name}.partial"):
            (self.path / name).unlink(missing_ok=True)
        # Under this name, earlier releases kept the state of a run that they began to replace.
        if (replaced := self.path / f"replaced_{RESTART}").exists():
            replaced.unlink() if self.restart.exists() else replaced.replace(self.restart)

    @contextmanager
    def _staging(self, comm: MPI.Comm) -> Iterator[Path]:
        staged = staging_folder(self.path)
        with postponed_signals(), _spoken_of_as(staged, self.path):
            try:
                on_root(comm, lambda: staged.mkdir(parents=True))
                yield staged
            except BaseException:
                # Not collective, since the other ranks may know nothing of this failure.
                if comm.rank == 0:
                    with suppress(OSError):
                        settle(self.path)
                raise
            on_root(comm, lambda: settle(self.path))

    def _replace(self, staged: Path, keeps_restart: bool) -> None:
        _list_files(staged, _summary_in(staged), [])
        state = [] if keeps_restart else [RESTART, f"{RESTART}.partial"]
        swap(self.path, [*self._files(), *state])

    def _add(self, staged: Path, details: Mapping[str, object]) -> None:
        _list_files(staged, {**self.summary(), **details}, self._files())
        swap(self.path, [])

    def _files(self) -> list[str]:
        """Of the result that is here. The user's own files are not among them."""
        if not isinstance(names := self.summary().get(_LISTED), list):
            count = 1
            with suppress(InputError):
                archive = self.path / "result.npz"
                header = StoreReader(archive, MPI.COMM_SELF, "result", FORMAT_VERSION).header
                count = len(header["eigenvalues"])
            each = [name.format(file_suffix(k)) for name in _EACH for k in range(count)]
            names = [*_ONCE, *each] if set(self.contents()) - {self.restart} else []
        return [file.name for file in self.path.iterdir() if file.name in names]


@contextmanager
def claimed(path: Path, comm: MPI.Comm) -> Iterator[RunFolder]:
    """Refuses a folder that another run is using."""
    folder = RunFolder(path)
    with ExitStack() as held:

        def claim() -> None:
            held.enter_context(locked(path))
            folder.tidy()
            held.callback(folder.pending_restart.unlink, missing_ok=True)

        on_root(comm, claim)
        yield folder
        # No rank may leave while the first still writes: a launcher would end the job.
        on_root(comm, held.close)


def _summary_in(folder: Path) -> dict[str, Any]:
    with suppress(FileNotFoundError, ValueError):
        if isinstance(summary := json.loads((folder / SUMMARY).read_text()), dict):
            return summary
    return {}


def _list_files(staged: Path, summary: dict[str, Any], kept: list[str]) -> None:
    names = {SUMMARY, *kept, *(file.name for file in staged.iterdir())} - {RESTART}
    (staged / SUMMARY).write_text(json.dumps(summary | {_LISTED: sorted(names)}, indent=2) + "\n")


@contextmanager
def _spoken_of_as(staged: Path, folder: Path) -> Iterator[None]:
    """Errors and warnings name a file where the user will look for it."""

    def renamed(one: object) -> Any:
        return str(one).replace(str(staged), str(folder)) if isinstance(one, str | Path) else one

    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except (InputError, OSError) as error:
        if isinstance(error, OSError) and error.errno:
            raise OSError(error.errno, renamed(error.strerror), renamed(error.filename)) from error
        error.args = tuple(map(renamed, error.args))
        raise
    finally:
        for one in caught:
            if str(staged) in str(one.message) and isinstance(one.message, Warning):
                one.message = one.category(*map(renamed, one.message.args))
            warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
