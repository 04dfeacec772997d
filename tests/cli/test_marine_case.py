"""The keys of a marine case, and the checks in a result folder."""

import json
import sys

import firedrake as fd
import numpy as np
import pytest
import segyio

import asi_firedrake as asi
from asi_firedrake import InputError
from asi_firedrake.case.build import Setup
from asi_firedrake.case.reader import read_case
from asi_firedrake.cli import invert, main
from asi_firedrake.core.fields import node_coordinates
from asi_firedrake.io.observations import read_observations

MARINE = """\
[domain]
box = [[0, 2], [-1, 0]]
cells = [4, 20]
length_unit = "km"

[medium]
start.file = "start.npy"
start.axes = ["x", "depth"]
start.spacing = 0.02
start.quantity = "speed"
start.units = "m/s"

[survey]
observations = "shots.sgy"
frequencies = [2]
check = false

[physics]
"""


@pytest.fixture
def marine(tmp_path):
    """Writes a case with these lines added. Its start has 360 m of water, and its traces swell."""
    depth = np.tile(0.02 * np.arange(51), (101, 1))
    np.save(tmp_path / "start.npy", np.where(depth < 0.359, 1500, 1800.0))
    np.save(tmp_path / "density.npy", np.where(depth < 0.359, 1030, 2100.0))
    spec, times = segyio.spec(), 0.02 * np.arange(250)
    spec.format, spec.tracecount, spec.samples = 5, 24, 1000 * times
    with segyio.create(tmp_path / "shots.sgy", spec) as file:
        file.bin.update(hdt=20000, mfeet=1)
        for index, (shot, channel) in enumerate(np.ndindex(3, 8)):
            wave = np.exp(-20 * (times - 2 - channel / 15) ** 2)
            file.trace[index] = np.float32(wave + np.sin(times + index))
            source = 1100 + 330 * shot
            places = {73: source, 81: source - 200 - 100 * channel, 49: 50, 41: -50}
            file.header[index] = {13: channel + 1, **places}

    def write(lines):
        (tmp_path / "case.toml").write_text(MARINE + lines)
        return tmp_path / "case.toml"

    return write


@pytest.mark.parametrize(
    ("lines", "depth", "densities"),
    [
        ('constant_density = true\ndensity = "Gardner"', 0.36, (1, 2.019)),
        ('density = "gardner"\nwater_density = 1.03\nseabed = 0.47', 0.47, (1.03, 2.019)),
        ('density = "gardner"\nseabed = "seabed.csv"', 0.22, (1, 2.019)),
        (
            'density = {file="density.npy", axes=["x", "depth"], spacing=0.02, units="kg/m3"}',
            0.36,
            (1030, 2100),
        ),
    ],
)
def test_the_seabed_parts_the_start_the_density_and_what_is_known(marine, lines, depth, densities):
    path = marine(lines + "\nrecover_density = true")
    path.with_name("seabed.csv").write_text("x, depth\n0, 0.22  # flat\n2 0.22\n")
    setup = Setup(read_case(path), fd.COMM_WORLD)
    speed, density = setup.parameters()
    is_water = node_coordinates(setup.start.function_space())[:, 1] > -depth
    assert np.array_equal(speed.known_region.dat.data_ro, is_water)
    assert speed.start.dat.data_ro == pytest.approx(np.where(is_water, 1.5, 1.8) ** 2)
    assert density.start.dat.data_ro == pytest.approx(np.where(is_water, *densities), rel=1e-3)
    assert setup.labels() == [None, "density"]
    assert (len(setup.survey.receivers), len(setup.survey.channels)) == (24, 8)


def test_the_waves_are_damped_as_the_traces_are(marine):
    path = marine("constant_density = true")
    plain = read_case(path)
    for old, new in (
        ("check =", "damping = 0.5\ncheck ="),
        ('"shots.sgy"', '{ file = "shots.sgy", damping = 0.5 }'),
    ):
        path.write_text(MARINE.replace(old, new) + "constant_density = true")
        assert Setup(case := read_case(path), fd.COMM_WORLD).equation.damping == 0.5
        assert not np.allclose(case.observations.value, plain.observations.value)


def test_gathers_with_the_default_equation_get_a_warning_and_mistakes_an_error(marine):
    with pytest.warns(UserWarning, match="density fall as the speed rises"):
        read_case(marine(""))
    marine("").with_name("seabed.csv").write_text("0,0.2\n#N/A,0.3\n2,0.4\n")
    for lines, cause in (
        ('density = "gardener"', '"gardner" or a model file'),
        ("recover_density = true", "needs a start"),
        ('density = "gardner"\nseabed = "seabed.csv"', "line 2"),
    ):
        with pytest.raises(InputError, match=cause):
            read_case(marine("constant_density = true\n" + lines))


def test_a_run_from_before_tapers_channels_and_kept_offsets_resumes_without(marine, monkeypatch):
    path = marine("constant_density = false\n[inversion]\niterations_per_stage = 1")
    path.write_text(path.read_text().replace('"shots.sgy"', '{file = "shots.sgy", dimension = 2}'))
    with segyio.open(path.with_name("shots.sgy"), "r+", ignore_geometry=True) as file:
        for header in file.header:
            header[85] = (header[13] - 1) ** 2 // 2
    now, then = (read_case(path, as_released=one).observations for one in (False, True))
    assert np.max(now.source - now.receiver) == pytest.approx(np.hypot(0.9, 0.024))
    assert np.max(then.source - then.receiver) < np.max(now.source - now.receiver) - 5e-5
    command = ["invert", str(path), "--out", str(path.with_name("out")), "--no-appraisal"]
    monkeypatch.setattr(sys, "argv", ["asi-firedrake"])
    with monkeypatch.context() as earlier:
        earlier.setattr(invert, "read_case", lambda path: read_case(path, as_released=True))
        assert main(command) == 0
    assert main([*command, "--resume"]) == 0
    summary = json.loads((path.with_name("out") / "summary.json").read_text())
    assert "taper" not in summary["settings"]["survey"]
    assert read_case(path).settings.survey.taper == "auto"


def test_the_folder_holds_the_predictions_whose_residual_it_states(folder, unbroken):
    data, predicted = map(read_observations, (folder / "data.csv", unbroken / "predicted.npz"))
    for name in ("frequency", "source", "receiver"):
        assert np.array_equal(getattr(predicted, name), getattr(data, name))
    residual = np.linalg.norm(predicted.value - data.value) / np.linalg.norm(data.value)
    assert json.loads((unbroken / "summary.json").read_text())["residual"] == pytest.approx(
        residual
    )
    assert residual < 0.07
    wavelets = np.loadtxt(unbroken / "wavelets.csv", delimiter=",", skiprows=1)
    assert wavelets[:, -2:].tolist() == [[1, 0]] * 12


@pytest.mark.filterwarnings("ignore::asi_firedrake.inversion.history.FindingWarning")
def test_the_library_saves_the_checks_too(marine, tmp_path):
    setup = Setup(read_case(marine("constant_density = false")), fd.COMM_WORLD)
    stages = setup.stages(setup.inverse_problem())
    result = asi.invert(stages, setup.start, strategy=asi.Guided(iterations_per_stage=1))
    asi.save_result(result, tmp_path / "out", stages=stages)
    predicted = read_observations(tmp_path / "out" / "predicted.npz")
    residual = (predicted.value - setup.survey.data)[predicted.weight > 0]
    size = np.linalg.norm(setup.survey.data[predicted.weight > 0])
    assert np.linalg.norm(residual) / size == pytest.approx(result.residual, rel=1e-3)
    with pytest.raises(InputError, match="HelmholtzProblem"):
        asi.save_result(result, tmp_path / "other", stages=[])
