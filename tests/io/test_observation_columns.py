"""Units, polar and complex values, depths, and named dimensions, in tables and in arrays."""

import h5py
import numpy as np
import pytest

from asi_firedrake.errors import InputError
from asi_firedrake.io.files import FileWarning
from asi_firedrake.io.observations import read_observations

pytestmark = pytest.mark.filterwarnings("error::asi_firedrake.io.files.FileWarning")

PLACES = {"frequency": 4, "source_x": 1, "receiver_x": 2}
VALUE = {"real": 1, "imag": 0}


@pytest.fixture(params=["table", "row of units", "npz"])
def read(request, tmp_path, saved):
    """Save one measurement, given by its columns, and read it."""

    def read(columns, **options):
        columns = PLACES | columns
        if request.param == "npz":
            np.savez(tmp_path / "a.npz", **{name: [value] for name, value in columns.items()})
            return read_observations(tmp_path / "a.npz", **options)
        rows = [columns, map(str, columns.values())]
        if request.param == "row of units":
            rows[:1] = zip(*(name.partition(" (")[::2] for name in columns), strict=True)
        return read_observations(saved("\n".join(map(",".join, rows))), **options)

    return read


@pytest.mark.parametrize(
    "columns",
    [
        {"magnitude": 0.1, "phase (deg)": 90},
        {"Amplitude": 0.1, "Phase (rad)": np.pi / 2},
        {"mag_dB": -20, "phase_deg": -270},
        {"real (dB)": -20, "imag (\xb0)": 90},
        {"abs (dBFS)": -20, "arg (deg)": 90},
        {"value": 0.1, "phase (degrees)": 90},
        {"value": 0.1j},
        {"value": 0.1j, "phase": 90},
        {"real": 0, "imag": 0.1, "magnitude": 7, "phase": 7},
        {"real (mV)": 0, "imag (mV)": 0.1},
        {"real (V)": 0, "imag (mV)": 100},
    ],
    ids=str,
)
def test_forms_of_a_value(read, columns):
    assert read(columns).value == pytest.approx([0.1j])
    assert read(columns, convention="exp(+iwt)").value == pytest.approx([-0.1j])


@pytest.mark.parametrize(
    "columns",
    [
        {"real (mV)": 0, "imag (mV)": 100, "incident_real (V)": 1, "incident_imag (V)": 0},
        {"value (mA)": 100j, "incident (A)": 1},
        {"abs (dB re 1 \xb5Pa)": 100, "arg (deg)": 90, "incident (Pa)": 1},
        {"value (kPa)": 100j, "incident (MPa)": 1},
        {"value (\xb5V)": 100j, "incident (mV)": 1},
        {"abs (dBmV)": 40, "arg (deg)": 90, "incident (Volts)": 1},
        {"abs (dBm)": -30, "arg (deg)": 99, "incident_abs (dBm)": -10, "incident_arg (deg)": 9},
    ],
    ids=str,
)
def test_the_total_and_the_incident_field_come_to_one_unit(read, columns):
    survey = read(columns)
    assert survey.value / survey.incident == pytest.approx([0.1j])


def test_a_unit_that_is_assumed_is_said(read):
    with pytest.warns(FileWarning, match="taken to be in mV"):
        read({"value (mV)": 100j, "incident": 1})


def test_files_come_to_one_unit(saved):
    text = "frequency,source_x,receiver_x,value ({})\n4,1,2,5j"
    paths = [saved(text.format(unit), unit) for unit in ("mV", "V", "Pa")]
    assert read_observations(paths[:2]).value.tolist() == [0.005j, 5j]
    with pytest.raises(InputError, match="do not convert"):
        read_observations(paths[1:])


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"real (dB)": -20, "imag": 90}, "decibels"),
        ({"value (dB)": 1j}, "cannot be complex"),
        ({"value (V)": 1j, "incident (Pa)": 1}, "do not convert"),
        ({"value (counts)": 1j, "incident (V)": 1}, "do not convert"),
        ({"value": 1j, "source_x": 1j}, "cannot be complex"),
        ({"magnitude": 1}, "lacks phase"),
        (VALUE | {"source_z": 1, "receiver_z": 1}, 'source_depth = "source_z"'),
    ],
)
def test_doubtful_columns_are_refused(read, columns, cause):
    with pytest.raises(InputError, match=cause):
        read(columns)


def test_the_names_that_an_error_gives_read_the_file(read):
    columns, names = {"magnitude": -20, "phase": 90}, {}
    for name, label in (("phase", "phase (deg)"), ("magnitude", "magnitude (dB)")):
        with pytest.raises(InputError) as refusal:
            read(columns, names=names)
        assert f'{{{name} = "{label}"}}' in str(refusal.value)
        names[name] = label
    assert read(columns, names=names).value == pytest.approx([0.1j])
    with pytest.raises(InputError, match="phase needs a unit"):
        read({"magnitude": 1, "phase": 90}, names={"real": "magnitude", "imag": "phase"})


@pytest.mark.parametrize(
    "cell", ["(0.5-2j)", "0.5-2i", "0.5 - 2i", "5E-1-2.0e+00J", "0.5 - 2.0im", "(0,5+-2j)"]
)
def test_spellings_of_a_complex_number(saved, cell):
    path = saved(f"frequency;source_x;receiver_x;value\n4;1;2;{cell}\n4;1;3;7\n4;1;4;(nan+0j)")
    assert read_observations(path, allow_missing=True).value.tolist() == [0.5 - 2j, 7, 0]


@pytest.mark.parametrize("title", ["# magnitude in dB, phase in degrees", "# -,-,-,dB,deg"])
def test_a_comment_may_give_the_units(saved, title):
    path = saved(f"{title}\nfrequency,source_x,receiver_x,magnitude,phase\n4,1,2,-20,90")
    assert read_observations(path).value == pytest.approx([0.1j])


@pytest.mark.parametrize(
    ("columns", "options", "source", "receiver"),
    [
        ({"source_depth": 5, "receiver_depth": 6}, {}, [1, -5], [2, -6]),
        ({"Source Elevation": 5, "receiver_depth": 6}, {}, [1, 5], [2, -6]),
        ({"source_y": -5, "receiver_height": 6}, {}, [1, -5], [2, 6]),
        (
            {"source_y": 3, "receiver_y": 4, "source_depth": 5, "receiver_elev": 6},
            {}, [1, 3, -5], [2, 4, 6],
        ),
        (
            {"source_z": 5, "receiver_z": 6},
            {"names": {"source_depth": "source_z", "receiver_depth": "receiver_z"}},
            [1, -5], [2, -6],
        ),
        (
            {"source_depth": 5, "source_elevation": 9, "receiver_depth": 6},
            {"names": {"source_height": ""}}, [1, -5], [2, -6],
        ),
    ],
)  # fmt: skip
def test_depths_and_heights(read, columns, options, source, receiver):
    survey = read(VALUE | columns, **options)
    assert (survey.source.tolist(), survey.receiver.tolist()) == ([source], [receiver])


def test_a_depth_beside_a_height_is_refused(read):
    with pytest.raises(InputError, match='source_height = ""'):
        read(VALUE | {"source_depth": 5, "source_elevation": 9, "receiver_depth": 6})


@pytest.mark.parametrize(
    "label", ["source_depth", "depth", "tx_z", "RecY", "gz", "zs", "azimuth (deg)"]
)
def test_a_coordinate_is_not_dropped_in_silence(read, label):
    with pytest.warns(FileWarning, match="looks like a coordinate"):
        assert read(VALUE | {label: 5, "quality": 1, "index": 0}).dimension == 1


@pytest.mark.parametrize("counts", [(2, 2), (3, 4), (2, 1)])
@pytest.mark.parametrize("axis", ["xy", "k"])
@pytest.mark.parametrize("first", [True, False])
def test_named_dimensions_of_positions(saved_netcdf, counts, axis, first):
    ends = [np.column_stack([10.0 + np.arange(count), -np.ones(count)]) for count in counts]
    cube = np.arange(2.0 * np.prod(counts)).reshape(2, *counts)
    source, receiver = (
        ([axis, index], points.T, {}) if first else ([index, axis], points, {})
        for index, points in zip("ab", ends, strict=True)
    )
    frequency, value = (["c"], np.array([1.0, 2]), {}), ("bac", cube.T, {})
    survey = read_observations(
        saved_netcdf(frequency=frequency, source=source, receiver=receiver, value=value)
    )
    _, s, r = np.indices(cube.shape).reshape(3, -1)
    np.testing.assert_array_equal([survey.source, survey.receiver], [ends[0][s], ends[1][r]])
    np.testing.assert_array_equal(survey.value, cube.ravel())


def test_one_array_of_antennas_with_attributes(saved_netcdf):
    cube = np.arange(8.0).reshape(2, 2, 2)
    path = saved_netcdf(
        frequency=(["f"], np.array([1.0, 2]), {}),
        antennas=(["xy", "element"], np.array([[10.0, 20], [-5, -6]]), {}),
        magnitude=(["rx", "tx", "f"], cube.T, {"units": "dB"}),
        phase=(["tx", "rx", "f"], np.full((2, 2, 2), 180.0), {"units": "degree"}),
    )
    survey = read_observations(path)
    assert survey.receiver[:2].tolist() == [[10, -5], [20, -6]]
    np.testing.assert_allclose(survey.value, -(10 ** (cube.ravel() / 20)))


def test_labels_of_the_coordinates(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(frequency=[1], source=[[5], [1]], receiver=[[6], [2]], value=[1j])
        file["axis"] = ["depth", "x"]
        for end in ("source", "receiver"):
            file[end].dims[0].label, file[end].dims[1].label = "axis", "n"
    assert read_observations(tmp_path / "a.h5").receiver.tolist() == [[2, -6]]


def test_a_coordinate_that_is_positive_downward(saved_netcdf):
    columns = PLACES | VALUE | {"source_y": 5, "receiver_y": 6}
    variables = {name: ("n", np.array([float(value)]), {}) for name, value in columns.items()}
    variables["source_y"][2]["positive"] = "down"
    assert read_observations(saved_netcdf(**variables)).source.tolist() == [[1, -5]]
