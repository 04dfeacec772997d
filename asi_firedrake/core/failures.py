"""PETSc's errors as ours, raised on every rank alike so that all recover in the same way."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import InputError, SolverError, TooLargeError

# Ranks that do not arrive by then are stuck inside the call that failed here.
_SECONDS_TO_WAIT = 60.0


@contextmanager
def failing_together(comm: MPI.Comm, what: str) -> Iterator[None]:
    """A PETSc error or a SolverError on any rank leaves the block as one SolverError on all.

    A lack of memory is shared likewise, but not as a SolverError: another try would not help.
    """
    failure, lacks_memory = "", False
    try:
        with _unwrapped():
            yield
    except PETSc.Error as error:
        failure = f"{what} failed: {_cause(error)}"
    except SolverError as error:
        failure = str(error)
    except (MemoryError, TooLargeError) as error:
        is_plain = isinstance(error, MemoryError) and "out of memory" not in str(error)
        failure = f"{what} ran out of memory. {error}".strip() if is_plain else str(error)
        lacks_memory = True
    if comm.size > 1:
        lacks_memory, failure = _agreed(comm, lacks_memory, failure)
    if failure:
        raise too_large(failure, comm.size) if lacks_memory else SolverError(failure)


def too_large(message: str, ranks_aware: int = 1) -> Exception:
    """A TooLargeError ends a run in order, which takes all ranks. A MemoryError ends the job."""
    return (TooLargeError if ranks_aware == MPI.COMM_WORLD.size else MemoryError)(message)


@contextmanager
def reading_options(prefix: str) -> Iterator[None]:
    """An option that PETSc refuses is bad input, which no second try can mend."""
    try:
        with _unwrapped():
            yield
    except PETSc.Error as error:
        raise InputError(f"PETSc refuses an option of {prefix}: {_cause(error)}") from None


@contextmanager
def _unwrapped() -> Iterator[None]:
    """petsc4py wraps a callback's exception in its own, and slepc4py that in a SystemError."""
    try:
        yield
    except (SystemError, PETSc.Error) as error:
        original: BaseException = error
        while isinstance(original, SystemError | PETSc.Error) and original.__cause__:
            original = original.__cause__
        raise original from None


def _cause(error: PETSc.Error) -> str:
    """The last line of PETSc's report, which follows its traceback."""
    return str(error).strip().splitlines()[-1].split("] ", 1)[-1]


def _agreed(comm: MPI.Comm, lacks_memory: bool, failure: str) -> tuple[bool, str]:
    failed = np.array([bool(failure)])
    request = comm.Iallreduce(MPI.IN_PLACE, failed, MPI.LOR)
    deadline = time.monotonic() + _SECONDS_TO_WAIT
    while failure and not request.Test():
        if time.monotonic() > deadline:
            kind = MemoryError if lacks_memory else RuntimeError
            raise kind(f"{failure}; the other ranks did not return from it")
        time.sleep(0.001)
    request.Wait()
    return max(comm.allgather((lacks_memory, failure))) if failed[0] else (False, "")
