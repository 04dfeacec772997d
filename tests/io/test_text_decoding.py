import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from asi_firedrake.errors import InputError
from asi_firedrake.io.files import MAX_TEXT_BYTES
from asi_firedrake.io.formats.delimited import split_rows
from asi_firedrake.io.text import read_text


def numbers_in(text, decimal=None):
    values, faults = split_rows("f", text, decimal).numbers(decimal)
    for fault in faults.values():
        raise fault
    return values


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_encodings_and_line_ends(saved, encoding, end):
    assert read_text(saved(f"Zürich{end}1,2{end}".encode(encoding))) == "Zürich\n1,2\n"


def test_code_page_is_asked_for(saved):
    path = saved("a\r\nZürich".encode("cp1252"))
    with pytest.raises(InputError, match=r"line 2: .*set encoding"):
        read_text(path)
    assert read_text(path, encoding="cp1252") == "a\nZürich"
    for encoding in ("klingon", "zlib", 8):
        with pytest.raises(InputError, match="not a known text encoding"):
            read_text(path, encoding=encoding)


def test_paths_that_hold_no_text(tmp_path, saved):
    os.mkfifo(tmp_path / "pipe")
    os.truncate(saved("", "large"), MAX_TEXT_BYTES + 1)
    saved(b"abcdef\x01\x02", "binary")
    causes = {
        "no": "no such",
        "": "folder",
        "pipe": "regular",
        "large": "limit",
        "binary": "binary",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            read_text(tmp_path / name)


@given(
    values=arrays(
        float,
        array_shapes(min_dims=2, max_dims=2, min_side=2),
        elements=st.floats(-1e300, 1e300, allow_subnormal=False),
    ),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    exponent=st.sampled_from("eEdD"),
    title=st.sampled_from(["", "Velocity, 2004 survey\n\n", "# 1 2 3\n", "sep=;\n"]),
)
def test_numbers_survive_any_dialect(values, dialect, exponent, title):
    delimiter, decimal = dialect
    rows = [[f"{v:.17e}".replace(".", decimal).replace("e", exponent) for v in r] for r in values]
    text = title + "\n\n".join(delimiter.join(row) for row in rows)
    np.testing.assert_array_equal(numbers_in(text), values)


@pytest.mark.parametrize(
    "row",
    [
        "1,500.5;2,000",
        "1.500,5;2.000",
        "1\xa0500,5\t2\xa0000",
        "1 500,5\t2 000",
        "1'500.5 2'000",
        '"1,500.5","2,000"',
        "1500.5,\t2000",
        ",1500.5,2000,",
        "1500.5 2000 # top",
        "\uff11500.5,2000",
    ],
)
def test_spellings_of_one_row(row):
    assert numbers_in(row).tolist() == [[1500.5, 2000]]


@pytest.mark.parametrize("text", ["1,500\t2,000", "1.500\t2.000", "1.500;2.000", "1,500 2,000"])
def test_thousands_or_decimals_is_asked_for(text):
    with pytest.raises(InputError, match=r"line 1: .*set decimal"):
        numbers_in(text)
    mark, other = (",", ".") if "," in text else (".", ",")
    assert numbers_in(text, decimal=mark).tolist() == [[1.5, 2]]
    assert numbers_in(text, decimal=other).tolist() == [[1500, 2000]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,3\n1,2", "line 2: has 2 values"),
        ("1,x,3\n1,2,3", "line 1: 'x' in column 2"),
        ("1,2\n1_0,2", "line 2: '1_0'"),
        ("0,5;1\n1.234;1", "line 2: '1.234'"),
        ("words only", "no rows"),
    ],
)
def test_bad_rows_name_their_line(text, cause):
    with pytest.raises(InputError, match=cause):
        numbers_in(text)


@given(st.text("0123.,;-+eD \t\n\"'#|nai\xa0", max_size=40))
def test_any_text_parses_or_is_refused(text):
    try:
        rows = numbers_in(text)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert len(rows) == len(split_rows("f", text, None).lines)


def test_readers_do_not_import_the_solver_stack():
    program = (
        "import sys, asi_firedrake.io.describe, asi_firedrake.io.models\n"
        "assert not {'firedrake', 'petsc4py', 'mpi4py'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
