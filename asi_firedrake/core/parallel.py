"""Collective helpers, so that every rank takes the same branch."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

T = TypeVar("T")


def in_bulk(comm: MPI.Comm) -> MPI.Comm:
    """For objects that grow with the mesh or the data: plain `gather` and its kin fail at 2 GiB."""
    return pkl5.Intracomm(comm)


def total(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """The sum of an array over the ranks."""
    if comm.size == 1:
        return local
    summed = np.array(local, order="C")
    comm.Allreduce(MPI.IN_PLACE, summed)
    return summed


def dot(comm: MPI.Comm, left: np.ndarray, right: np.ndarray) -> float:
    return float(total(comm, np.asarray(left @ right)))


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    return comm.allreduce(bool(condition), op=MPI.LOR)


def extremes(comm: MPI.Comm, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest along the first axis, over all ranks."""
    local = values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf)
    least, greatest = zip(*comm.allgather(local), strict=True)
    return np.min(least, axis=0), np.max(greatest, axis=0)


def on_root(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0. Every rank gets its result, or its exception."""
    outcome: tuple = (None, None)
    if comm.rank == 0:
        try:
            outcome = action(), None
        except Exception as error:
            outcome = None, error
    if comm.size > 1:
        outcome = in_bulk(comm).bcast(outcome)
    if outcome[1] is not None:
        raise outcome[1]
    return outcome[0]
