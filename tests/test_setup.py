"""`./run` and `stack/`, with scripts in place of the package managers and of their pip."""

import re
import shutil
import signal
import subprocess
import sys

import pytest
from commands import ROOT, environment, run

TOOLS = ["bash", "cat", "cp", "dirname", "env", "grep", "mkdir", "readlink", "rm", "sed", "sleep"]
TOOLS += ["tail", "touch"]
MANAGER = """#!/bin/sh
echo "${0##*/} $*" >>"$HOME/calls"
while [ "$1" != -p ]; do shift; done
mkdir -p "$2/bin" && cp "$HOME/python3" "$2/bin"
"""
PYTHON = """#!/bin/sh
case "$*" in
  *wheels.txt) step=wheels ;;
  *h5py) step=h5py ;;
  *" firedrake") step=firedrake ;;
  *) exit ;;
esac
echo "$step $*" >>"$HOME/calls"
if [ "$step" = "$FAILS" ]; then
  line=0
  while [ $line -lt 99 ]; do line=$((line + 1)); echo "output $line."; done
  exit 1
elif [ "$step" = "$INTERRUPTED" ]; then
  until [ -e "$CONDA_PREFIX/../.stamps/h5py" ]; do sleep 0.01; done
  kill -INT 0
fi
"""


class Machine:
    """It has a shell's tools and these managers, but no Python."""

    def __init__(self, home, *managers):
        self.home, self.bin = home, home / "bin"
        self.folder = home / "my cache" / "asi-firedrake" / "conda"
        self.bin.mkdir()
        for tool in TOOLS:
            (self.bin / tool).symlink_to(shutil.which(tool))
        scripts = {home / "python3": PYTHON} | {self.bin / name: MANAGER for name in managers}
        for path, text in scripts.items():
            path.write_text(text)
            path.chmod(0o755)

    def run(self, *words, root=ROOT, **variables):
        (self.home / "calls").write_text("")
        own = {"HOME": self.home, "PATH": self.bin, "XDG_CACHE_HOME": self.home / "my cache"}
        return subprocess.run(
            [root / "run", *(words or ["demo"])],
            env=own | variables,
            capture_output=True,
            text=True,
            timeout=100,
            # A process group of its own for Ctrl-C, which pytest may have been told to ignore.
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )

    def calls(self):
        return (self.home / "calls").read_text().splitlines()

    def steps(self):
        return sorted(call.split()[0] for call in self.calls())


def test_an_active_firedrake_comes_before_any_manager(tmp_path):
    machine = Machine(tmp_path, "micromamba")
    ours = {name: value for name, value in environment().items() if name != "ASI_FIREDRAKE_STACK"}
    ours |= {"PATH": f"{machine.bin}:{ours['PATH']}", "XDG_CACHE_HOME": str(tmp_path / "cache")}
    words = [ROOT / "run", "python3", "-c", "import sys; print(sys.prefix)"]
    assert run(words, tmp_path, env=ours | {"HOME": str(tmp_path)}).stdout.strip() == sys.prefix
    assert not (tmp_path / "cache" / "asi-firedrake").exists()


@pytest.mark.parametrize("first", range(3))
def test_the_first_manager_is_used_with_conda_forge_alone(tmp_path, first):
    managers = ["micromamba", "mamba", "conda"][first:]
    machine = Machine(tmp_path, *managers)
    done = machine.run("bash", "-c", "command -v python3")
    assert done.stdout == f"{machine.folder}/env/bin/python3\n", done.stderr
    assert machine.steps() == sorted([managers[0], "wheels", "h5py", "firedrake"])
    assert "--override-channels" in machine.calls()[0]
    assert re.findall(r" (?:-c|--channel) (\S+)", machine.calls()[0]) == ["conda-forge"]


def test_every_dependency_goes_to_the_manager_or_to_pip(tmp_path):
    machine = Machine(tmp_path, "conda")
    machine.run()
    listed = (ROOT / "stack" / "environment.yml").read_text().partition("dependencies:")[2]
    for name, part in zip(("packages", "wheels"), listed.split("- pip:"), strict=True):
        given = (machine.folder / ".stamps" / f"{name}.txt").read_text().splitlines()
        assert given == re.findall("- (.+)", part)


def test_without_a_manager_it_turns_to_the_source(tmp_path):
    done = Machine(tmp_path).run()
    assert done.returncode == 1
    assert "This build needs Debian" in done.stderr


def test_a_variable_overrides_the_choice(tmp_path):
    machine = Machine(tmp_path, "micromamba", "conda")
    assert "must be active, micromamba" in machine.run(ASI_FIREDRAKE_STACK="spack").stderr
    assert machine.run(ASI_FIREDRAKE_STACK="conda").returncode == 0
    assert machine.calls()[0].startswith("conda create")


def test_an_interrupted_set_up_carries_on(tmp_path):
    machine = Machine(tmp_path, "micromamba")
    assert machine.run(INTERRUPTED="firedrake").returncode in (-signal.SIGINT, 130)
    assert machine.run().returncode == 0
    assert machine.steps() == ["firedrake"]
    done = machine.run()
    assert (done.returncode, done.stderr, machine.steps()) == (0, "", [])


@pytest.mark.parametrize("step", ["wheels", "h5py", "firedrake"])
def test_a_failure_names_its_step_and_shows_the_end_of_the_log(tmp_path, step):
    machine = Machine(tmp_path, "micromamba")
    done = machine.run("bash", "-c", "echo went on", FAILS=step)
    assert (done.returncode, done.stdout) == (1, "")
    assert re.findall('The step "(.*)" failed', done.stderr) == [step]
    assert "output 99." in done.stderr
    assert "output 1." not in done.stderr


def test_new_versions_make_a_new_environment(tmp_path):
    machine, checkout = Machine(tmp_path, "mamba"), tmp_path / "checkout"
    machine.run()
    shutil.copytree(ROOT / "stack", checkout / "stack")
    shutil.copy(ROOT / "run", checkout)
    versions = checkout / "stack" / "environment.yml"
    versions.write_text(re.sub("scipy==.*", "scipy==99.0", versions.read_text()))
    assert machine.run(root=checkout).returncode == 0
    assert machine.steps() == ["firedrake", "h5py", "mamba", "wheels"]


def test_pip_is_asked_for_what_is_absent_or_out_of_bounds(tmp_path):
    (tmp_path / "pip.py").write_text("import sys; print(sys.argv[3:])")
    (tmp_path / "setup.cfg").write_text(
        "[options]\ninstall_requires =\n  numpy >= 2\n  scipy>=99\n  pillow\n  h5py<1\n"
        "[options.extras_require]\ntest =\n  pytest\n  not-installed\n"
    )
    words = [sys.executable, ROOT / "stack" / "requirements.py", "setup.cfg", "test"]
    assert run(words, tmp_path).stdout == "['scipy>=99', 'h5py<1', 'not-installed']\n"
