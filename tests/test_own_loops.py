"""The demos that adapt a space by a loop of their own, copied out and run at a small size."""

import re
import shutil
import sys

import pytest
from commands import ROOT, run


def errors_of(name, folder, *flags):
    script = shutil.copy(ROOT / "demos" / f"{name}.py", folder)
    printed = run([sys.executable, script, *map(str, flags)], folder).stdout
    return {what: float(error) for what, error in re.findall(r"Error of (.+): ([\d.]+)%", printed)}


def test_algorithm_1_finds_the_five_inclusions(tmp_path):
    errors = errors_of("algorithm_1", tmp_path, "--cells", 30, "--highest", 6)
    assert errors["the result"] < 9.3


def test_adapting_the_space_sharpens_an_initial_temperature(tmp_path):
    errors = errors_of("heat", tmp_path, "--cells", 32, "--out", tmp_path)
    assert errors["the result"] < 26.5
    assert errors["the first space"] == pytest.approx(33.8, abs=1)
    assert (tmp_path / "heat.png").exists()
