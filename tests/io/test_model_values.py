"""Marks for no data, impossible speeds, scientific TIFF, records, lists and complex values."""

import io

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps

from asi_firedrake.errors import InputError
from asi_firedrake.io.describe import describe
from asi_firedrake.io.models import GridModel, read_model, write_model

pytestmark = pytest.mark.filterwarnings("ignore::asi_firedrake.io.files.FileWarning")

SPEEDS = 1500.0 + 100 * np.arange(3)[:, None] + 10 * np.arange(4)
DOWN = {"axes": ["depth", "x"], "spacing": 10, "units": "m/s"}
RAW = {"shape": [3, 4], "dtype": "float32", "byte_order": "little"}
LIGHT = 299792458.0


def speeds(path, **options):
    """In the order of the file."""
    return np.sqrt(read_model(path, **DOWN | options).values).T[::-1]


def with_corner(value):
    array = SPEEDS.copy()
    array[0, 0] = value
    return array


def rows(array):
    return "\n".join(" ".join(map(str, row)) for row in array) + "\n"


def points(array, header="x,depth,vp", row="{x},{z},{v}"):
    lines = (row.format(x=10 * j, z=10 * i, v=array[i, j]) for i, j in np.ndindex(array.shape))
    return "\n".join([header, *lines]) + "\n"


def streamed(write, array, **options):
    write(stream := io.BytesIO(), array, **options)
    return stream.getvalue()


def tiff(array, mark=None, tags=(), **options):
    tags = [*tags, *([(42113, "s", 0, mark)] if mark else [])]
    options = {"photometric": "minisblack", "extratags": tags} | options
    return streamed(tifffile.imwrite, array, **options)


def hdf5(stream, array, **attributes):
    with h5py.File(stream, "w") as file:
        file.create_dataset("vp", data=array).attrs.update(attributes)


def esri(array, mark):
    title = "NCOLS 4\nNROWS 3\nXLLCORNER 0\nYLLCORNER -30\nCELLSIZE 10\n"
    return f"{title}NODATA_value {mark}\n{rows(array)}"


FORMATS = {
    "grid": rows,
    "list": points,
    "npy": lambda a: streamed(np.save, a.astype("f4")),
    "matlab": lambda a: streamed(scipy.io.savemat, {"vp": a}),
    "hdf5": lambda a: streamed(hdf5, a),
    "tiff": lambda a: tiff(a.astype("f4")),
    "raw": lambda a: a.astype("<f4").tobytes(),
    "rsf": lambda a: b'n1=4 n2=3 in="stdin"\x0c\x0c\x04' + a.astype("<f4").tobytes(),
    "segy": None,
}


@pytest.mark.parametrize("mark", [1.70141e38, -3.4e38, 1e20, 1e8, 99999, 1e-20])
@pytest.mark.parametrize("format", FORMATS)
def test_a_mark_is_no_speed_in_any_format(saved, saved_segy, format, mark):
    array, options = with_corner(mark), RAW if format == "raw" else {}
    path = saved_segy(array) if format == "segy" else saved(FORMATS[format](array))
    with pytest.raises(InputError, match=r"index \[0, 0\] is .*set fill"):
        speeds(path, **options)
    np.testing.assert_array_equal(speeds(path, **options, fill=340), with_corner(340))


@pytest.mark.parametrize(
    "content",
    [
        esri(with_corner(9999), 9999),
        esri(with_corner(9999), "9.999E+03"),
        "# no data: 9999\n" + points(with_corner(9999)),
        tiff(with_corner(9999).astype("i2"), "9999"),
        tiff(with_corner(9999.9).astype("f4"), "9999.9"),
        streamed(hdf5, with_corner(9999), nodata=9999),
    ],
    ids=range(6),
)
def test_a_declared_mark_may_be_any_number(saved, content):
    with pytest.raises(InputError, match=r"marked as no data.*set fill"):
        speeds(saved(content))
    np.testing.assert_array_equal(speeds(saved(content), fill=340), with_corner(340))


def test_an_esri_grid_has_the_shape_that_it_claims(saved):
    with pytest.raises(InputError, match="claims 3 x 4 values, not 2 x 4"):
        speeds(saved(esri(SPEEDS[:2], -9999)))


@pytest.mark.parametrize(
    "options",
    [
        {"units": "km/s", "length_unit": "m"},
        {"units": "km/s", "length_unit": "m", "fill": 1.5},
        {"units": "s/m"},
        {"fill": 1e5},
    ],
)
def test_wrong_units_are_refused_and_never_filled(saved, options):
    with pytest.raises(InputError, match=r"no material has that .*check units"):
        speeds(saved(rows(SPEEDS)), **options)


def test_any_material_and_our_own_files_are_read(saved, tmp_path):
    for values in ([[0.5, 18000]] * 2, [[3.3e7, 3e8]] * 2):
        np.testing.assert_allclose(speeds(saved(rows(values))), values)
    assert speeds(saved(rows(with_corner(1e6))), units="consistent", quantity="speed").max() == 1e6
    for name in ("a.npy", "a.sgy"):
        write_model(tmp_path / name, GridModel(with_corner(1e32), [range(3), range(4)], "m"))
        assert read_model(tmp_path / name).values.max() == pytest.approx(1e32)


@given(
    dtype=st.sampled_from(["f2", "f4", "f8", "i2", "i4", "u4", "i8"]),
    options=st.fixed_dictionaries(
        {
            "byteorder": st.sampled_from("<>"),
            "compression": st.sampled_from([None, "zlib", "lzw", "packbits", "zstd"]),
            "bigtiff": st.booleans(),
            "tile": st.sampled_from([None, (16, 16)]),
        }
    ),
)
def test_scientific_tiff(saved, dtype, options):
    np.testing.assert_array_equal(speeds(saved(tiff(SPEEDS.astype(dtype), **options))), SPEEDS)


@pytest.mark.parametrize("turn", range(1, 9))
@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
def test_tiff_is_seen_as_pillow_sees_it(saved, turn, photometric):
    levels = np.arange(1, 13, dtype="u1").reshape(3, 4)
    path = saved(tiff(levels, tags=[(274, "H", 1, turn)], photometric=photometric))
    with Image.open(io.BytesIO(path.read_bytes())) as picture:
        seen = np.asarray(ImageOps.exif_transpose(picture))
    np.testing.assert_allclose(speeds(path, range=[0, 255]), seen)


def test_packed_stacked_and_damaged_tiff(saved):
    packing = '<Item role="offset">1500</Item><Item role="scale">10</Item>'
    packed = tiff(((SPEEDS - 1500) / 10).astype("u1"), tags=[(42112, "s", 0, packing)])
    np.testing.assert_array_equal(speeds(saved(packed)), SPEEDS)
    stack = tiff(np.stack([SPEEDS] * 5), metadata=None)
    assert read_model(saved(stack), **DOWN | {"axes": "y depth x"}).values.shape == (4, 5, 3)
    for length in (9, 200, len(stack) - 250):
        with pytest.raises(InputError, match="not a readable image"):
            describe(saved(stack[:length]))
    with pytest.raises(InputError, match="3 bands"):
        speeds(saved(tiff(np.ones((4, 4, 3)), photometric="rgb")))


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("marker", ["i4", "i8"])
@pytest.mark.parametrize("layout", ["whole", "rows", "with a header"])
def test_fortran_records(saved, order, marker, layout):
    array, counts = SPEEDS.astype(order + "f4"), np.array([4, 3], order + "i4")
    records = {"whole": [array], "rows": array, "with a header": [counts, array]}[layout]
    fences = [np.array(record.nbytes, order + marker).tobytes() for record in records]
    path = saved(b"".join(f + r.tobytes() + f for f, r in zip(fences, records, strict=True)))
    options = RAW | {"byte_order": {"<": "little", ">": "big"}[order]}
    np.testing.assert_array_equal(speeds(path, **options), SPEEDS)
    for shape in ([3, 3], [2, 4]):
        with pytest.raises(InputError, match=r"too long.*Fortran records of"):
            speeds(path, **options | {"shape": shape})
    with pytest.raises(InputError, match=r"too long.*no Fortran records"):
        speeds(saved(path.read_bytes() + b"\0"), **options)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("x,depth,vp,rock", "{x},{z},{v},sand"),
        ("rock,x,depth,vp", "fine sand,{x},{z},{v}"),
        ("well x rock depth age unit vp", "A {x} sand {z} old top {v}"),
        ("x;depth;vp;a;b;c;d\nm;m;m/s;;;;", "{x};{z};{v};a;b;c;d"),
        ("", "{z},{x},{v},sand,old,wet"),
    ],
)
def test_text_columns_of_a_list_are_passed_over(saved, header, row):
    text = points(SPEEDS, header, row)
    for content in (text, text.replace(",sand", ",", 1)):
        np.testing.assert_array_equal(speeds(saved(content)), SPEEDS)


@pytest.mark.parametrize("line", [2, 7, 13])
@pytest.mark.parametrize("column", range(4))
def test_one_bad_cell_counts_only_where_it_is_used(saved, line, column):
    cells = [row.split(",") for row in points(SPEEDS, "x,depth,vp,rho", "{x},{z},{v},2").split()]
    cells[line - 1][column] = "1o"
    path = saved("\n".join(map(",".join, cells)))
    if column == 3:
        np.testing.assert_array_equal(speeds(path, variable="vp"), SPEEDS)
        return
    with pytest.raises(InputError, match=f"line {line}: '1o' in column {column + 1}"):
        speeds(path, variable="vp", fill=340)


def test_the_suffix_of_a_speed_is_no_unit(saved):
    path = saved(points(SPEEDS, "x,depth,vp_V,vp_H", "{x},{z},{v},2000"))
    np.testing.assert_array_equal(speeds(path, variable="vp_V"), SPEEDS)


@pytest.mark.parametrize("cell", ["{v} m/s", ""])
def test_no_column_stands_in_for_a_spoilt_one(saved, cell):
    with pytest.raises(InputError, match="set variable"):
        speeds(saved(points(SPEEDS, "x,depth,vp,rho", "{x},{z}," + cell + ",2000")))


@pytest.mark.parametrize("text", ["depth vp\n0 15oo\n10 1600\n20 1700", "#\n1,x\n2,3\n4,5"])
def test_a_bad_first_row_is_no_title(saved, text):
    with pytest.raises(InputError, match=r"line 2: .* is not a number"):
        read_model(saved(text), units="m/s")


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("format", ["grid", "list", "matlab", "hdf5"])
def test_a_complex_permittivity_gives_its_wavenumber(saved, format, sign):
    lossy = SPEEDS / 100 + 1j * np.arange(12).reshape(3, 4)
    path = saved(FORMATS[format](lossy if sign > 0 else lossy.conj()))
    with pytest.raises(InputError, match=r'quantity \("permittivity"'):
        speeds(path)
    options = DOWN | {"units": None, "quantity": "permittivity"}
    model = read_model(path, **options)
    squared_slowness = (1 + 1j * model.attenuation) / model.values
    np.testing.assert_allclose(squared_slowness.T[::-1], lossy / LIGHT**2)
    assert "real parts:     15 to 17.3" in describe(path)
    assert "1 / Q:          0 to 0.6358" in describe(path, **options)


@pytest.mark.parametrize(
    ("value", "cause"), [(4 + 1j, "both signs"), (3.5e-11, "no material"), (-2 - 1j, "set fill")]
)
def test_impossible_permittivities(saved, value, cause):
    with pytest.raises(InputError, match=cause):
        speeds(saved(rows([[value, 4 - 1j], [1, 1]])), units=None, quantity="permittivity")


@pytest.mark.parametrize(
    ("array", "fact"),
    [
        (np.ones((2, 3, 4, 5)), "2 x 3 x 4 x 5"),
        (np.array(7.0), "7 to 7"),
        (np.zeros((0, 3)), "0 x 3"),
        (np.eye(3, dtype=bool), "0 to 1"),
        (np.array([["a", "b"]] * 2), "<U1"),
        (np.zeros((2, 2), [("x", float)]), "2 x 2"),
        (np.full((2, 2, 2, 2), 1 - 2j), "-2 to -2"),
    ],
)
def test_inspect_describes_any_array(saved, array, fact):
    for content, options in (
        (streamed(np.save, array), {}),
        (streamed(np.savez, array), {"variable": "arr_0"}),
    ):
        text = describe(saved(content), **options)
        assert text.startswith("kind:           array") and fact in text
        with pytest.raises(InputError, match="a model needs"):
            read_model(saved(content), **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("step", "unit"), [(0.00055, "m"), (0.5537, "mm"), (55.37, "um")])
def test_ultrasound_models_are_written_without_a_word_about_depths(tmp_path, step, unit):
    model = GridModel(np.ones((2, 400)), [[0, step], step * np.arange(-200, 200)], unit)
    write_model(tmp_path / "a.sgy", model)
    assert read_model(tmp_path / "a.sgy").box == model.box
