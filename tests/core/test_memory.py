"""The memory limit, from files laid out as the kernel does for batch jobs and containers."""

import os
import resource

import pytest
from mpi4py import MPI

from asi_firedrake.core.memory import memory_limit, require_memory
from asi_firedrake.errors import TooLargeError

PHYSICAL = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def process_in(folder, version, group, limits, mounted="/"):
    listed, kind, file = {
        1: ("5:cpu:/other\n4:memory", "cgroup", "memory.limit_in_bytes"),
        2: ("0:", "cgroup2", "memory.max"),
    }[version]
    for name, limit in limits.items():
        (folder / "tree" / name).mkdir(parents=True, exist_ok=True)
        (folder / "tree" / name / file).write_text(f"{limit}\n")
    (folder / "cgroup").write_text(f"{listed}:{group}\n")
    (folder / "mountinfo").write_text(
        "22 1 8:1 / / rw - ext4 /dev/root rw\n"
        f"36 32 0:33 {mounted} {folder}/tree rw shared:9 - {kind} cgroup rw\n"
    )
    return folder


@pytest.mark.parametrize(("version", "unlimited"), [(1, 2**63 - 4096), (2, "max")])
def test_the_least_limit_of_a_group_and_its_ancestors_holds(tmp_path, version, unlimited):
    limits = {"": unlimited, "job": 2000, "job/step": 3000, "job/step/task": unlimited, "other": 5}
    for group, expected in (("/job/step/task", 2000), ("/other", 5), ("/", PHYSICAL)):
        assert memory_limit(MPI.COMM_SELF, process_in(tmp_path, version, group, limits)) == expected


def test_a_container_sees_only_its_own_branch(tmp_path):
    limits = {"": 4000, "job": 1000}
    for group, expected in (("/box/7/job", 1000), ("/box/7", 4000), ("/elsewhere", 4000)):
        process = process_in(tmp_path, 1, group, limits, mounted="/box/7")
        assert memory_limit(MPI.COMM_SELF, process) == expected


def test_without_control_groups_the_machine_is_the_limit(tmp_path):
    assert memory_limit(MPI.COMM_SELF, tmp_path) == PHYSICAL
    assert 0 < memory_limit(MPI.COMM_SELF) <= PHYSICAL


@pytest.mark.parametrize(("flag", "kind"), [("-v", "RLIMIT_AS"), ("-d", "RLIMIT_DATA")])
def test_ulimit_counts_less_what_the_libraries_take(tmp_path, monkeypatch, flag, kind):
    def limit_of(asked):
        return (4 * 10**8 if asked == getattr(resource, kind) else resource.RLIM_INFINITY,) * 2

    monkeypatch.setattr(resource, "getrlimit", limit_of)
    (tmp_path / "status").write_text("VmPeak:\t 7 kB\nVmSize:\t  1000 kB\nVmData:\t  1000 kB\n")
    assert memory_limit(MPI.COMM_SELF, tmp_path) == 4 * 10**8 - 1024 * 1000
    with pytest.raises(TooLargeError, match=f"ulimit {flag} leaves"):
        require_memory(MPI.COMM_SELF, 5e8, "a mesh", "lower cells")
