"""How much memory a job may use, and the refusal of one that cannot fit."""

import functools
import math
import os
import re
import resource
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from mpi4py import MPI

from ..errors import TooLargeError

_THIS_PROCESS = Path("/proc/self")
# With the line of the process's status that each one limits.
_ULIMITS = {"-v": (resource.RLIMIT_AS, "VmSize"), "-d": (resource.RLIMIT_DATA, "VmData")}


def memory_limit(comm: MPI.Comm, process: Path = _THIS_PROCESS) -> float:
    """The bytes that the ranks of `comm` may take between them."""
    return min(_limits(comm, process).values())


def require_memory(comm: MPI.Comm, needed: float, what: str, remedy: str) -> None:
    limits = _limits(comm, _THIS_PROCESS)
    if needed > limits[origin := min(limits, key=limits.__getitem__)]:
        raise TooLargeError(
            f"{what} would need about {_gigabytes(needed)} of memory, and {origin} "
            f"{_gigabytes(limits[origin])}: {remedy}"
        )


def _limits(comm: MPI.Comm, process: Path) -> dict[str, float]:
    """That of the machines or of the job's share of each, and those on each process."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    # Of equal limits the outermost counts, since the ranks below it share it.
    limit, group = min(_cgroup_limits(process), default=(math.inf, ""))
    own = (MPI.Get_processor_name(), physical), {group: limit}, _room_under_ulimits(process)
    machines: dict[tuple[str, int], dict[str, float]] = {}
    rooms: dict[str, float] = {}
    for machine, limits, ulimits in comm.allgather(own):
        machines.setdefault(machine, {}).update(limits)
        for flag, room in ulimits:
            # The ranks share the work evenly, so the one with the least room decides.
            origin = f"ulimit {flag} leaves"
            rooms[origin] = min(rooms.get(origin, math.inf), float(room * comm.size))
    shared = sum(min(size, sum(groups.values())) for (_, size), groups in machines.items())
    return {"there are": float(shared), **rooms}


def _room_under_ulimits(process: Path) -> list[tuple[str, int]]:
    return [
        (flag, max(limit - _taken_at_first(process, counter), 0))
        for flag, (kind, counter) in _ULIMITS.items()
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY
    ]


@functools.cache
def _taken_at_first(process: Path, counter: str) -> int:
    """By the libraries, mostly. Later it would count the very factors that are estimated."""
    found = re.search(rf"^{counter}:\s*(\d+) kB", _text(process / "status"), re.MULTILINE)
    return 1024 * int(found[1]) if found else 0


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{1 if size < 1e10 else 0}f} GB"


def _cgroup_limits(process: Path) -> Iterator[tuple[int, str]]:
    """Each limit on the process's control groups and their ancestors, with the group's folder."""
    for line in _text(process / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        # Version 2 has one tree for all controllers, and names none.
        kind, file = (
            ("cgroup", "memory.limit_in_bytes") if controllers else ("cgroup2", "memory.max")
        )
        for folder in _folders(process, kind, PurePosixPath(group)):
            if (text := _text(folder / file).strip()).isdigit():
                yield int(text), str(folder)


def _folders(process: Path, kind: str, group: PurePosixPath) -> Iterator[Path]:
    """Of a group and of its ancestors. A container mounts only its own branch of the tree."""
    for line in _text(process / "mountinfo").splitlines():
        mount, _, filesystem = line.partition(" - ")
        if filesystem.startswith(f"{kind} "):
            branch, mount_point = mount.split()[3:5]
            below = group.relative_to(branch) if group.is_relative_to(branch) else PurePosixPath()
            yield from (Path(mount_point, part) for part in (below, *below.parents))


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
