"""Ends a failed command with one line, and takes every MPI rank down with it."""

import os
import signal
import sys
import time
import traceback
from typing import TYPE_CHECKING

from ..errors import InputError, SolverError

if TYPE_CHECKING:
    from mpi4py import MPI

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
_SECONDS_TO_WAIT = 5.0
_TAG = 30_001


def is_first_rank() -> bool:
    """Known from the launcher even before MPI has started."""
    return not any(int(os.environ.get(name, 0)) for name in _RANK_VARIABLES)


def is_launched() -> bool:
    return any(name in os.environ for name in _RANK_VARIABLES)


def report(error: BaseException) -> int:
    """Print the error, once, and return the exit status."""
    status, message = 1, "".join(traceback.format_exception(error)).rstrip()
    if isinstance(error, KeyboardInterrupt):
        status = 128 + getattr(error, "signal", signal.SIGINT)
        message = ": ".join([str(error) or "interrupted", *getattr(error, "__notes__", ())])
    elif isinstance(error, ImportError):
        message = f"error: {error}; `asi-firedrake check` says what is missing"
    elif isinstance(error, InputError | SolverError | OSError | MemoryError):
        status = 2 if isinstance(error, InputError) else 1
        message = " ".join(str(error).splitlines())
        if isinstance(error, MemoryError) and "out of memory" not in message:
            message = f"out of memory. {message}".strip()
        message = f"error: {message}"
    if is_first_rank():
        print(message, file=sys.stderr, flush=True)
    if (mpi := sys.modules.get("mpi4py.MPI")) is None:
        # The launcher ends the job when the first rank has reported and left.
        if not is_first_rank():
            time.sleep(_SECONDS_TO_WAIT)
            print(message, file=sys.stderr, flush=True)
    elif len(failed := _failed_ranks(mpi.COMM_WORLD)) < mpi.COMM_WORLD.size:
        if mpi.COMM_WORLD.rank > min(failed):
            time.sleep(_SECONDS_TO_WAIT)
        elif not is_first_rank():
            print(message, file=sys.stderr, flush=True)
        mpi.COMM_WORLD.Abort(status)
    return status


def _failed_ranks(world: "MPI.Comm") -> set[int]:
    """Each tells all others. A barrier could pair up with what those that did not fail are in."""
    failed, deadline = {world.rank}, time.monotonic() + _SECONDS_TO_WAIT
    sent = [world.isend(world.rank, rank, _TAG) for rank in set(range(world.size)) - failed]
    while time.monotonic() < deadline:
        if world.iprobe(tag=_TAG):
            failed.add(world.recv(tag=_TAG))
        elif all(request.Test() for request in sent) and len(failed) == world.size:
            break
        else:
            time.sleep(0.01)
    return failed


def refuse_existing(path: os.PathLike, alternative: str = "") -> InputError:
    return InputError(f"{path} exists: choose another --out, or pass {alternative}--overwrite")
