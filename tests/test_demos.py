"""Each demo is copied out, runs alone at a small size, and must print the figures it promises.

The bounds lie about a tenth above the measured errors.
"""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

DEMOS = Path(__file__).parents[1] / "demos"


@pytest.fixture
def demo(tmp_path):
    def run(name, *flags):
        script = shutil.copy(DEMOS / f"{name}.py", tmp_path)
        command = [sys.executable, script, *map(str, flags), "--out", tmp_path]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        print(done.stdout)
        assert list(tmp_path.glob("*.png"))
        lines = re.findall(r"^(.+): ([\d.]+)%?$", done.stdout, re.MULTILINE)
        return {label.removeprefix("Error of "): float(number) for label, number in lines}

    return run


def test_five_inclusions(demo):
    errors = demo("five_inclusions", "--cells", 40, "--highest", 6)
    assert errors["the start"] == pytest.approx(19.9, abs=0.2)
    assert errors["the result"] < 7.8


def test_decomposition(demo):
    figures = demo("decomposition", "--cells", 160)
    assert figures["phi_0 and eight modes"] <= 0.05
    assert figures["Growth of the first eight eigenvalues, at most"] < 1.3
    assert figures["Growth of the ninth"] > 3


@pytest.mark.parametrize(
    ("name", "cells", "bound", "tikhonov"),
    [("conductivity", 32, 12.9, 19.8), ("time_domain", 20, 10.5, 11.6)],
)
def test_plain_firedrake_models(demo, name, cells, bound, tikhonov):
    errors = demo(name, "--cells", cells)
    assert errors["the result"] < bound
    assert errors["tuned Tikhonov"] == pytest.approx(tikhonov, rel=0.1)
    assert errors["the result"] < errors["tuned Tikhonov"] < errors["the start"]


def test_the_groundwater_flux_lies_within_its_error_bar(demo):
    found = demo("groundwater", "--cells", 24, "--samples", 60)
    assert found["the result"] < 0.6 * found["the start"]
    gap = abs(found["Predicted flux"] - found["True flux"])
    assert gap < 2 * found["Its standard deviation"] < 0.5 * found["True flux"]


def test_two_parameters(demo):
    errors = demo("two_parameters", "--cells", 24)
    for name, bound in (("diffusion", 12), ("absorption", 20.8)):
        assert errors[f"the result, {name}"] < bound < errors[f"the start, {name}"] / 3


def test_helmholtz_in_three_dimensions(demo):
    errors = demo("helmholtz_3d", "--cells", 12)
    assert errors["the result"] < 12.1 < errors["the start"] / 2


def test_salt_dome(demo):
    errors = demo("salt_dome", "--cells", 98, "--highest", 0.5)
    assert errors["the start"] == pytest.approx(32.2, abs=0.5)
    assert errors["the result"] < 19.1


def test_the_ring_array_finds_the_tumour(demo):
    found = demo("ring_array", "--wavelengths", 12, "--elements", 32, "--degree", 3)
    assert found["Distance of the fastest piece from the tumour, in mm"] < 1
    assert found["Its diameter in mm, which is 8"] == pytest.approx(8, abs=1.5)
    assert found["Its speed in m/s, which is 1580"] == pytest.approx(1580, abs=40)


def test_the_marine_line_goes_from_segy_to_the_checks(demo, tmp_path):
    flags = "--shots", 5, "--spacing", 0.05, "--frequencies", 3, "--iterations", 2
    errors = demo("marine", *flags)
    assert errors["the result, in m/s"] < 0.75 * errors["the start, in m/s"]
    for name in ("phase", "amplitude", "wavelets", "change", "profiles"):
        assert (tmp_path / f"{name}.png").exists()
    findings = json.loads((tmp_path / "summary.json").read_text())["findings"]
    (reversed_ones,) = (one for one in findings if one["kind"] == "reversed_receivers")
    assert reversed_ones["details"]["channel"] == [31]


def test_the_fresnel_demo_says_where_to_get_its_data(tmp_path):
    command = [sys.executable, DEMOS / "fresnel.py", tmp_path / "FoamDielExtTM.exp"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode != 0
    assert "Institut Fresnel" in done.stderr


def test_a_laboratory_rod_is_found(demo, shared_data):
    found = demo(
        "fresnel", shared_data / "fresnel" / "FoamDielExtTM.exp", "--cells", 48, "--highest", 3
    )
    assert found["Distance of the rod from its known position, in mm"] < 2.5
    assert 2.7 < found["Mean permittivity of the rod"] < 3.15
