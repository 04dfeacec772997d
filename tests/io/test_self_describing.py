"""What NetCDF, HDF5, MATLAB and RSF files say about their arrays is honoured."""

import contextlib
import io

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from asi_firedrake.errors import InputError
from asi_firedrake.io.describe import describe
from asi_firedrake.io.files import FileWarning
from asi_firedrake.io.models import read_model
from asi_firedrake.io.observations import read_observations

SPEEDS = 1500.0 + 500 * np.arange(4)[:, None] + 10 * np.arange(5)
ROWS_DOWN = {"axes": ["depth", "x"], "spacing": 10, "units": "m/s"}
SURVEY = {"frequency": [1.0], "source": [[0.0, 1]], "receiver": [[2.0, 3]], "value": [1j]}


def assert_is_the_section(model):
    assert model.box == ((0, 40), (-30, 0))
    np.testing.assert_allclose(model.values, SPEEDS[::-1].T ** 2)


@pytest.mark.parametrize("name", ["packed.nc", "classic.nc"])
@pytest.mark.parametrize("options", [ROWS_DOWN, {}])
def test_netcdf(awkward, name, options):
    assert_is_the_section(read_model(awkward / name, **options))


@pytest.mark.parametrize(
    ("name", "heights", "attributes"),
    [
        ("depth", [30, 20, 10, 0], {"units": "meters"}),
        ("z", [-30, -20, -10, 0], {"units": "m"}),
        ("level", [0.03, 0.02, 0.01, 0], {"units": "km", "positive": "down"}),
    ],
)
def test_coordinates_orient_and_place_a_model(saved_netcdf, name, heights, attributes):
    path = saved_netcdf(
        x=(["x"], np.arange(40.0, -1, -10), {"units": "m"}),
        **{name: ([name], np.array(heights, float), attributes)},
        vp=(
            ["time", "x", name],
            SPEEDS[None, ::-1, ::-1].swapaxes(1, 2) / 1000,
            {"units": "km s-1"},
        ),
    )
    for options in ({}, {"axes": ["x", "depth"], "spacing": 10}, {"box": [[0, 40], [-30, 0]]}):
        assert_is_the_section(read_model(path, length_unit="m", **options))


def test_uneven_coordinates(saved_netcdf):
    depths = (["depth"], np.array([0.0, 10, 30, 70]), {"units": "m"})
    path = saved_netcdf(depth=depths, vp=(["depth"], SPEEDS[:, 0], {"units": "m/s"}))
    assert read_model(path).sample([-30]) == 2500**2
    with pytest.warns(FileWarning, match="overrules its own along depth, 10 to 40 m"):
        read_model(path, spacing=10)


@pytest.mark.parametrize(
    ("gap", "attributes"),
    [
        (np.int16(9999), {"_FillValue": np.int16(9999)}),
        (np.int16(9999), {"valid_range": np.array([0, 5000], np.int16)}),
        (np.int16(-32767), {"add_offset": 0.0}),
        (np.float32(1e20), {"missing_value": np.float64(1e20)}),
        (np.float32(9.969209968386869e36), {}),
    ],
)
def test_a_gap_is_no_speed(saved_netcdf, gap, attributes):
    values = SPEEDS.astype(gap.dtype)
    values[0, 0] = gap
    path = saved_netcdf(vp=(["row", "column"], values, attributes))
    with pytest.raises(InputError, match=r"\[0, 0\] is empty.*set fill"):
        read_model(path, **ROWS_DOWN)
    assert_is_the_section(read_model(path, **ROWS_DOWN, fill=1500))


def test_unsigned_packing(saved_netcdf):
    packed = ((SPEEDS - 1500) / 10).astype(np.uint8).view(np.int8)
    attributes = {"_Unsigned": "true", "scale_factor": 10.0, "add_offset": 1500.0}
    assert_is_the_section(read_model(saved_netcdf(vp=("ij", packed, attributes)), **ROWS_DOWN))


def test_named_indices_order_the_measurements(saved_netcdf):
    cube, points = np.arange(8.0).reshape(2, 2, 2), np.array([[0.0, 1], [2, 3]])
    path = saved_netcdf(
        frequency=(["frequency"], np.array([1.0, 2]), {"units": "kHz"}),
        source=(["shot", "axis"], points, {"units": "cm"}),
        receiver=(["channel", "axis"], points, {"units": "mm"}),
        real=(["channel", "shot", "frequency"], cube.T, {"polarization": "te"}),
        imag=(["shot", "frequency", "channel"], cube.swapaxes(0, 1), {}),
    )
    survey = read_observations(path, length_unit="mm")
    np.testing.assert_array_equal(survey.value, cube.ravel() * (1 + 1j))
    np.testing.assert_allclose([survey.source[-1], survey.receiver[-1]], [[20, 30], [2, 3]])
    assert (survey.frequency[-1], survey.polarisation) == (2000, "TE")


def test_a_ring_in_three_files(awkward):
    ring = read_observations(awkward / "ring_units.h5", length_unit="m")
    assert (ring.frequency[0], *ring.source[0]) == pytest.approx((3e5, 0.11, 0))
    for name, names in (
        ("ring_struct.mat", None),
        ("ring_struct.mat", {"value": "data.value"}),
        ("ring_one_position_array.mat", None),
        ("ring_one_position_array.mat", {"source": "pos", "receiver": "pos"}),
    ):
        survey = read_observations(awkward / name, names=names)
        for field in ("frequency", "source", "receiver", "value"):
            np.testing.assert_allclose(getattr(survey, field), getattr(ring, field), atol=1e-12)


def test_a_stated_polarisation_is_kept_and_an_empty_array_is_absent(tmp_path, saved_matlab_73):
    np.savez(tmp_path / "a.npz", **SURVEY, polarization=b"TM")
    scipy.io.savemat(tmp_path / "a.mat", SURVEY | {"polarisation": "TM", "weight": []})
    scipy.io.savemat(
        tmp_path / "b.mat", {"a": {"b": SURVEY | {"incident": []}, "Polarisation": "tm"}}
    )
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(SURVEY | {"polarisation": "TM"})
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.update(SURVEY)
        file.attrs["polarisation"] = "TM"
    letters, empty = np.array([ord("T"), ord("M")], np.uint16), np.zeros(2, np.uint64)
    with h5py.File(saved_matlab_73(**SURVEY, polarisation=letters, weight=empty), "r+") as file:
        file["polarisation"].attrs["MATLAB_class"] = np.bytes_("char")
        file["weight"].attrs["MATLAB_empty"] = 1
    for path in tmp_path.iterdir():
        survey = read_observations(path)
        assert (survey.polarisation, survey.weight.tolist(), survey.incident) == ("TM", [1], None)


def test_matlab_variables_come_before_fields(tmp_path):
    others = {"rho": SPEEDS / 2, "cell": np.array([1, "a"], object), "S": scipy.sparse.eye(3)}
    scipy.io.savemat(tmp_path / "a.mat", {"vp": SPEEDS, "more": others}, do_compression=True)
    assert_is_the_section(read_model(tmp_path / "a.mat", **ROWS_DOWN))
    halved = read_model(tmp_path / "a.mat", **ROWS_DOWN, variable="more.rho")
    assert halved.values.min() == 750**2
    with pytest.raises(InputError, match=r"more/cell \(a cell.*not read"):
        read_model(tmp_path / "a.mat", **ROWS_DOWN, variable="more.cell")


@given(place=st.integers(128, 500), byte=st.integers(0, 255))
def test_a_damaged_struct_does_not_crash(saved, place, byte):
    scipy.io.savemat(stream := io.BytesIO(), {"data": SURVEY | {"polarisation": "TM"}})
    content = bytearray(stream.getvalue())
    content[place] = byte
    with contextlib.suppress(InputError):
        assert "kind" in describe(saved(content, "a.mat"))


def test_rsf_defaults(saved):
    def read(header, samples):
        saved(samples, "a.rsf@")
        axes = 'n1=5 d1=10 label1="Distance" unit1=m n2=4 d2=10 label2="Depth (m)"'
        return read_model(saved(f'{axes} unit="m/s" in=a.rsf@ {header}'))

    big, text = SPEEDS.astype(">f4").tobytes(), " ".join(map(str, SPEEDS.ravel()))
    assert_is_the_section(read("esize=0", text))
    assert_is_the_section(read("data_format=ascii_float", text))
    with pytest.warns(FileWarning, match="xdr_float"):
        assert_is_the_section(read("esize=4", big))
    with pytest.raises(InputError, match="correct data_format"):
        read("data_format=native_float", big)
    saved(SPEEDS.astype("<f4").tobytes(), "a.rsf@")
    with pytest.warns(FileWarning, match="no d1"):
        model = read_model(saved('n1=20 o1=7 unit1=m unit="m/s" in=a.rsf@'), axes=["x"])
    assert model.box == ((7, 26),)
