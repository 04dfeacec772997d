"""What a long run says while it works, through the logger "asi_firedrake"."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

_LOGGER = logging.getLogger("asi_firedrake")


def announce(message: str, level: int = logging.INFO) -> None:
    if MPI.COMM_WORLD.rank == 0:
        _LOGGER.log(level, message)


@contextmanager
def heard_by(handler: logging.Handler) -> Iterator[None]:
    level = _LOGGER.level
    _LOGGER.addHandler(handler)
    _LOGGER.setLevel(logging.INFO)
    try:
        yield
    finally:
        _LOGGER.removeHandler(handler)
        _LOGGER.setLevel(level)
