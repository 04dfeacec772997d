"""How much memory a job may use, and the refusal of one that cannot fit."""

import os
from pathlib import Path

from mpi4py import MPI

from ..errors import TooLargeError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit(comm: MPI.Comm) -> float:
    """The bytes of all the machines that `comm` spans, or of their containers."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in map(Path, _CGROUP_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return float(sum(dict(comm.allgather((MPI.Get_processor_name(), min(limits)))).values()))


def require_memory(comm: MPI.Comm, needed: float, what: str, remedy: str) -> None:
    if needed > (limit := memory_limit(comm)):
        raise TooLargeError(
            f"{what} would need about {needed / 1e9:,.0f} GB of memory, and there are "
            f"{limit / 1e9:,.0f} GB: {remedy}"
        )
