"""A writer is killed, or fails, at each of its steps. A copy of the folder stands for a kill."""

import errno
import fcntl
import itertools
import json
import os
import shutil
import signal
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from commands import CHANGES_TO_FILES, files_in
from mpi4py import MPI

from asi_firedrake import InputError, load_result, save_result
from asi_firedrake.io.files import FileWarning, warn
from asi_firedrake.results.run_folder import claimed

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
STORED = sorted((Path(__file__).parent / "stored").glob("result*"))
ALONE = MPI.COMM_SELF


def write(folder, run, *names):
    with claimed(folder, ALONE) as home, home.replacing(ALONE) as staged:
        for name in ("summary.json", "result.npz", *names):
            (staged / name).write_text(json.dumps({"run": run}))


def forked(action):
    """The child's exit status."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    try:
        action()
        os._exit(0)
    finally:
        os._exit(1)


def fail(*_):
    raise OSError(errno.ENOSPC, "the disk is full")


def meet_mishaps(before, left, mishap, has_links):
    """Fills `left` with the folder as each step leaves it. An audit hook cannot be removed."""
    armed, folder = [], before.with_name("written")

    def hook(event, arguments):
        if event == "os.symlink" and not has_links:
            raise OSError(errno.EPERM, "as on FAT")
        if armed and event in CHANGES_TO_FILES:
            action = armed.pop()
            action(next(steps))
            armed.append(action)

    def keep(step):
        shutil.copytree(folder, left / f"{step:03}", symlinks=True)

    sys.addaudithook(hook)
    for failing in itertools.count():
        shutil.copytree(before, folder)
        steps = itertools.count()
        armed.append(keep if mishap == "kill" else lambda step, at=failing: step == at and fail())
        with suppress(OSError):
            write(folder, "new", "wavelets.csv")
        armed.clear()
        if mishap == "kill" or next(steps) <= failing:
            return
        folder.rename(left / f"{failing:03}")


@pytest.mark.parametrize("has_links", [True, False], ids=["links", "no links"])
@pytest.mark.parametrize("mishap", ["kill", "full disk"])
def test_one_whole_run_is_left_at_every_step(mishap, has_links, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    write(before := tmp_path / "before", "old", "pieces.csv")
    (before / "notes.txt").write_text("the user's own")
    write(after := shutil.copytree(before, tmp_path / "after"), "new", "wavelets.csv")
    runs, seen = [files_in(before), files_in(after)], []
    assert set(runs[0]) ^ set(runs[1]) == {"pieces.csv", "wavelets.csv"}
    (left := tmp_path / "left").mkdir()
    assert forked(lambda: meet_mishaps(before, left, mishap, has_links)) == 0
    for folder in sorted(left.iterdir()):
        found = files_in(folder)
        with claimed(folder, ALONE):
            seen.append(runs.index(files_in(folder)))
        if has_links or "summary.json" in found:
            assert found == runs[seen[-1]]
        else:
            assert any(found.items() <= run.items() for run in runs)
        assert sorted(os.listdir(folder)) == sorted(runs[seen[-1]])
        assert not any(file.is_symlink() for file in folder.iterdir())
    assert seen.count(0) > 10 and seen.count(1) > 10
    assert mishap != "kill" or seen == sorted(seen)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_waits_until_the_files_are_in_place(number, tmp_path):
    def interrupted():
        with claimed(tmp_path, ALONE) as home, home.replacing(ALONE) as staged:
            os.kill(os.getpid(), number)
            (staged / "result.npz").touch()

    assert forked(interrupted) == -number
    assert set(files_in(tmp_path)) == {"result.npz", "summary.json"}


def test_a_folder_in_use_is_refused_until_its_writer_dies(tmp_path):
    def die_in_it():
        with claimed(tmp_path, ALONE):
            os.kill(os.getpid(), signal.SIGKILL)

    assert forked(die_in_it) == -signal.SIGKILL
    assert os.listdir(tmp_path)
    with claimed(tmp_path, ALONE):
        for _ in ("a refusal", "leaves the lock in place"):
            with pytest.raises(InputError, match=rf"in use by another run \(process {os.getpid()}"):
                write(tmp_path, "second")
    assert not os.listdir(tmp_path)


def test_a_file_system_without_locks_gives_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", fail)
    with pytest.warns(UserWarning, match="cannot be locked"):
        write(tmp_path, "new")
    assert "result.npz" in files_in(tmp_path)


def test_a_folder_of_an_earlier_release_keeps_its_state_and_loses_its_result(tmp_path):
    folder = shutil.copytree(STORED[0], tmp_path / "result")
    (folder / "restart.npz").rename(folder / "replaced_restart.npz")
    for name in ("pieces.csv", "fit.png", "medium_2.npz", "case.toml"):
        (folder / name).touch()
    write(folder, "new")
    own = {"medium_2.npz", "case.toml"}
    assert set(os.listdir(folder)) == {"summary.json", "result.npz", "restart.npz", *own}


def test_messages_name_a_file_by_its_final_place_and_no_folder_is_replaced(tmp_path):
    with claimed(tmp_path, ALONE) as home:
        with pytest.warns(FileWarning) as caught, home.replacing(ALONE) as staged:
            warn(staged / "medium.sgy", "is coarse")
        assert str(caught[0].message) == f"{tmp_path}/medium.sgy: is coarse"
    (tmp_path / "fit.png").mkdir()
    with pytest.raises(InputError, match=r"fit\.png cannot be written"):
        write(tmp_path, "new", "fit.png")
    assert set(os.listdir(tmp_path)) == {"fit.png", "summary.json"}


def test_bad_arguments_are_refused_before_anything_is_written(tmp_path):
    result = load_result(STORED[0])
    for options, cause in (
        ({"labels": [r"$\bm{\kappa}$"]}, "cannot draw the label"),
        ({"length_unit": "mm", "time_unit": r"$\micro$s"}, "cannot draw the label"),
        ({"length_unit": "furlong"}, "length_unit must be"),
        ({"truth": [None, None]}, "truth needs"),
        ({"truth": 2.0}, "truth must be a Function"),
    ):
        with pytest.raises(InputError, match=cause):
            save_result(result, tmp_path / "new" / "result", **options)
    with suppress(TypeError):
        save_result(result, tmp_path / "new" / "result", details={(1, 2): "is no key of JSON"})
    assert not os.listdir(tmp_path)
