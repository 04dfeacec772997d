import dataclasses
import json
import re

import numpy as np
import pytest
from commands import asi

from asi_firedrake.case.reader import read_case
from asi_firedrake.io.models import GridModel, read_model, write_model
from asi_firedrake.io.observations import read_observations, write_observations


def spoil(folder, change):
    table = read_observations(folder / "data.csv")
    write_observations(folder / "data.csv", dataclasses.replace(table, value=change(table)))


def test_a_reversed_source_is_in_the_last_lines_the_summary_and_a_figure(folder, unbroken):
    spoil(folder, lambda table: table.value * np.where((table.source == [0.5, 0.1]).all(1), -1, 1))
    printed = asi("invert", "case.toml", "--out", "out", cwd=folder).stdout
    assert "(0.5, 0.1) is reversed" in printed
    assert "The data are fitted, once so corrected: the noise is 5% (given)" in printed
    summary, sound = (
        json.loads((one / "summary.json").read_text()) for one in (folder / "out", unbroken)
    )
    assert summary["error"] < 1.15 * sound["error"]
    assert summary["findings"][0]["details"]["position"] == [[0.5, 0.1]]
    assert (folder / "out" / "findings.png").exists()
    assert sound["findings"] == []


def test_the_dry_run_checks_the_data_and_writes_nothing(folder):
    spoil(folder, lambda table: table.value.conj())
    files, case = set(folder.iterdir()), folder / "case.toml"
    done = asi("invert", "case.toml", "--dry-run", cwd=folder, check=False)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert "convention" in done.stderr
    case.write_text(case.read_text().replace("[survey]", "[survey]\ncheck = false"))
    printed = asi("invert", "case.toml", "--dry-run", cwd=folder).stdout
    assert all(
        words in printed for words in ("300 measurements", "Memory: about", "Time: about", "Phase:")
    )
    assert set(folder.iterdir()) == files


def test_explicit_keys_switch_their_corrections_off(folder):
    case = folder / "case.toml"
    text = case.read_text().replace(
        "[survey]", 'known_boundary = "all"\n[survey]\nsource_strengths = "known"'
    )
    case.write_text(text + "[corrections]\nspikes = false\nsources = true\n")
    corrections = read_case(case).described()["corrections"]
    assert [key for key, on in corrections.items() if not on] == [
        "spikes",
        "calibration",
        "background",
    ]


def test_a_case_recovers_the_attenuation_too(folder):
    axis = np.linspace(0, 1, 51)
    loss = 1e-6 + 0.2 * (np.hypot(axis[:, None] - 0.7, axis - 0.3) < 0.16)
    write_model(folder / "loss.npy", GridModel(loss, (axis, axis)), quantity="squared_speed")
    with open(folder / "case.toml", "a") as case:
        case.write('[attenuation]\nrecover = true\ntruth = "loss.npy"\n')
    asi("simulate", "case.toml", "--out", "data.csv", "--overwrite", cwd=folder)
    asi("invert", "case.toml", "--out", "out", cwd=folder)
    points = [[0.7, 0.3], [0.4, 0.6]]
    assert read_model(folder / "out" / "medium.npz").sample(points) == pytest.approx(
        [2, 3], abs=0.12
    )
    saved = np.load(folder / "out" / "medium_2.npz")
    nearest = np.linalg.norm(saved["points"][:, None] - points, axis=2).argmin(axis=0)
    assert saved["values"][nearest] == pytest.approx([0.2, 0], abs=0.04)


def test_a_moved_source_is_announced_and_its_position_saved(folder):
    case, angles = folder / "case.toml", 2 * np.pi * np.arange(120) / 120
    ring = np.round(0.5 + 0.48 * np.c_[np.cos(angles), np.sin(angles)], 3).tolist()
    case.write_text(re.sub("receivers = .*", f"receivers = {ring}", case.read_text()))
    asi("simulate", "case.toml", "--out", "data.csv", "--overwrite", cwd=folder)
    table = read_observations(folder / "data.csv")
    stated = table.source + [0.05, 0] * (table.source == [0.5, 0.1]).all(1)[:, None]
    write_observations(folder / "data.csv", dataclasses.replace(table, source=stated))
    case.write_text(re.sub("(sources|receivers) = .*", "", case.read_text()))
    printed = asi("invert", "case.toml", "--out", "out", "--no-appraisal", cwd=folder).stdout
    said = ("the start is in phase", "corrected for: positions", "stage 2 takes data", "time left")
    assert all(words in printed for words in said)
    rows = np.genfromtxt(folder / "out" / "geometry.csv", None, delimiter=",", names=True)
    (moved,) = rows[rows["x"] != rows["stated_x"]]
    assert (moved["role"], moved["stated_x"]) == ("source", 0.55)
    assert [moved["x"], moved["y"]] == pytest.approx([0.5, 0.1], abs=0.01)
