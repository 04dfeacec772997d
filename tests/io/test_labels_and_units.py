"""Labels are never values, lists are models, and units and formats are known for what they are."""

import numpy as np
import pytest

from asi_firedrake.errors import InputError
from asi_firedrake.io.describe import describe
from asi_firedrake.io.meshes import read_mesh_info
from asi_firedrake.io.models import GridModel, read_model, write_model
from asi_firedrake.io.observations import read_observations

pytestmark = pytest.mark.filterwarnings("ignore::asi_firedrake.io.files.FileWarning")

ROWS_DOWN = {"axes": ["depth", "x"], "spacing": 10, "units": "m/s"}
ROWS = ("2000,2010,2020", "2100,2110,2120", "2200,2210,2220")
SPEEDS = 2000 + 100 * np.arange(3)[:, None] + 10 * np.arange(3)
LISTED = [(x, z, SPEEDS[z // 10, x // 10]) for z in (20, 0, 10) for x in (0, 10, 20)]
HEADER = "frequency,source_x,source_y,receiver_x,receiver_y,real,imag\n"
ROW = "4,1,2,3,4,5,6\n"


def grid(header, labels=None):
    rows = [f"{label},{row}" for label, row in zip(labels, ROWS, strict=True)] if labels else ROWS
    return "\n".join([header, *rows])


def listing(header, row):
    return "\n".join(
        [header, *(row.format(x=x, z=z, v=v, i=i) for i, (x, z, v) in enumerate(LISTED))]
    )


MODELS = {
    "R without a corner": grid('"V1","V2","V3"', ['"1"', '"2"', '"3"']).replace(",", " "),
    "a row of no units": grid(",a,b,c\n-,-,-,-", "123"),
    "pandas": grid(",0,1,2", "012"),
    "pandas without an index": grid("0,1,2"),
    "pandas without a header": grid("", "012"),
    "pandas printed": grid(" 0,1,2", "012").replace(",", "  "),
    "numbered columns": grid("1,2,3"),
    "named rows": grid("layer,a,b,c", ["top", "middle", "base"]),
    "depths": grid("Depth (m),a,b,c", [0, 10, 20]),
    "coordinates": grid("z/x,0,10,20", [0, 10, 20]),
    "coordinates with a zero corner": grid("0,0,10,20", [0, 10, 20]),
    "rows upward": "depth,0,10,20\n" + "\n".join(f"{10 * k},{ROWS[k]}" for k in (2, 1, 0)),
    "list": listing("x,z,vp", "{x},{z},{v}"),
    "list of heights": listing("# vp [m/s] X [m] Z [m]", "{v} {x} -{z}"),
    "list with an index": listing(",depth_m,x_m,speed", "{i},{z},{x},{v}"),
    "list with a row of units": listing("x (m);depth;c\nm;m;-", "{x};{z};{v}"),
    "slice of a volume": listing("x y z vp", "{x} 7 {z} {v}"),
    "list without names": listing("", "{z} {x} {v}"),
}


@pytest.mark.parametrize("layout", MODELS)
def test_layouts_of_one_model(saved, layout):
    model = read_model(saved(MODELS[layout]), **ROWS_DOWN)
    assert model.box == ((0, 20), (-20, 0))
    np.testing.assert_array_equal(model.values, SPEEDS[::-1].T ** 2)


def test_row_names_and_a_list(awkward):
    values = read_model(awkward / "row_names.csv", **ROWS_DOWN).values
    np.testing.assert_array_equal(values, SPEEDS[::-1].T ** 2)
    for options in (ROWS_DOWN, {"units": "m/s"}):
        model = read_model(awkward / "xzv.txt", **options)
        assert model.box == ((5, 25), (-15, -5))
        assert np.sqrt(model.values).tolist() == [[2015, 2005]] * 3


@pytest.mark.parametrize(
    "values", [SPEEDS, np.arange(1, 13).reshape(4, 3), [[1500] * 3, [2000, 2100, 2200]] * 2]
)
@pytest.mark.parametrize("turns", range(4))
def test_plain_grids_keep_every_value(saved, values, turns):
    values = np.rot90(values, turns)
    text = "Velocity model\n" + "\n".join(" ".join(map(str, row)) for row in values)
    np.testing.assert_array_equal(read_model(saved(text), **ROWS_DOWN).values, values[::-1].T ** 2)


def test_doubtful_labels_are_asked_about(saved):
    path = saved(grid("", [100, 110, 120]))
    with pytest.raises(InputError, match='set labels = "column"'):
        read_model(path, **ROWS_DOWN)
    assert read_model(path, **ROWS_DOWN, labels="column").box == ((0, 20), (-120, -100))
    assert read_model(path, **ROWS_DOWN, labels="none").values.shape == (4, 3)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (grid("") + "\n1,2,3", "last row or column"),
        (MODELS["list"] + "\n0,0,1", "line 5: this position has two values"),
        (MODELS["list"].rpartition("\n")[0], "set fill"),
        (listing("x z vp", "{i} 1{i}{z} {v}"), "lie on no grid"),
        (listing("", "{x} {z} {v} 9{v} 1"), 'set variable.*"3", "4" or "5"'),
        (listing("x z vp rho", "{x} {z} {v} 1"), 'set variable.*"vp" or "rho"'),
    ],
)
def test_faulty_tables(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_model(saved(text), **ROWS_DOWN)


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "# kHz,mm,mm,mm,mm,Pa,Pa\n" + ROW,
        "% (kHz),(mm),(mm),(mm),(mm)\n" + HEADER + ROW,
        HEADER + '"# kHz","mm","mm","mm","mm","Pa","Pa"\n' + ROW,
        "# units: kHz, mm\n" + HEADER + ROW,
        "Ring of 220 m, frequencies in kHz, positions in millimetres\n" + HEADER + ROW,
        HEADER.replace("y,s", "y/kHz,s").replace("_x", "_x_mm") + ROW,
        (HEADER + "kHz,mm,mm,mm,mm,-,-\n" + ROW).replace(",", " "),
        HEADER.replace("ncy", "ncy [KHZ]").replace("_y", "_y (mm)") + '"1",' + ROW,
    ],
)
def test_where_a_table_gives_its_units(saved, text):
    survey = read_observations(saved(text), length_unit="\xb5m")
    assert (survey.frequency[0], *survey.receiver[0]) == pytest.approx((4000, 3000, 4000))


def test_tables_with_small_and_commented_units(awkward):
    ring = read_observations(awkward / "ring_mm.csv", length_unit="cm")
    assert (ring.frequency[0], ring.source[0, 0]) == pytest.approx((5e5, 11))
    line = read_observations(awkward / "units_comment.csv", length_unit="m")
    assert (line.frequency[0], line.source[0, 0]) == pytest.approx((4000, 100))


def test_a_file_for_each_frequency(saved):
    paths = [saved(HEADER + f"{hertz}{ROW[1:]}", f"{hertz}.csv") for hertz in (4, 6, 8)]
    assert read_observations(paths, frequencies=[4, 8]).frequency.tolist() == [4, 8]
    with pytest.raises(InputError, match=r"file\.txt: differs .* polarisation"):
        read_observations([*paths, saved("# polarisation: TE\n" + HEADER + ROW)])


@pytest.mark.parametrize(
    ("value", "units"),
    [
        (1.5, "mm/us"), (1.5, "mm/\xb5s"), (150000, "CM/S"), (1.5e9, "um/s"), (1500, "m s-1"),
        (1.5, "Kilometers per second"), (2.25, "(km/s)^2"), (4 / 9, "s2/km2"), (203.2, "us/ft"),
    ],
)  # fmt: skip
def test_units_of_speed(saved, tmp_path, value, units):
    options = {"axes": ["X", "Depth"], "spacing": 1, "units": units, "length_unit": "MM"}
    model = read_model(saved(f"{value} {value}\n" * 2), **options)
    np.testing.assert_allclose(model.values, 1.5e6**2)
    write_model(tmp_path / "a.sgy", model, quantity="Squared_Slowness")
    again = read_model(tmp_path / "a.sgy", length_unit="m")
    assert isinstance(again, GridModel) and again.box[0] == (0, 0.001)
    np.testing.assert_allclose(again.values, 1500**2, rtol=1e-6)


def test_squared_slowness(awkward):
    options = ROWS_DOWN | {"units": "km/s", "quantity": "squared_slowness", "length_unit": "m"}
    speeds = np.sqrt(read_model(awkward / "squared_slowness.npy", **options).values)
    assert (speeds.min(), speeds.max()) == pytest.approx((1500, 3040))


@pytest.mark.parametrize("read", [describe, read_model, read_observations, read_mesh_info])
@pytest.mark.parametrize(
    ("content", "name", "what"),
    [
        (b"\x55\x3a\x01\x00\x80\x10" + bytes(99), "1001.dat", "SEG-2"),
        (bytes(128) + b"DICM" + bytes(9), "a", "DICOM"),
        (b"# vtk DataFile Version 3.0\n1 2\n3 4\n", "a.msh", "VTK"),
        (b"\x1f\x8b\x08\x00" + bytes(9), "a.sgy", "gzip"),
    ],
)
def test_a_format_that_is_not_read_is_named(saved, read, content, name, what):
    with pytest.raises(InputError, match=f"is [^,]*{what}.*not read; "):
        read(saved(content, name))
