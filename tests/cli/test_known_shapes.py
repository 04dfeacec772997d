import numpy as np
import PIL.Image
import pytest
from commands import CASE

from asi_firedrake import InputError
from asi_firedrake.case.reader import read_case

POINTS = np.array([[0.5, 0.5], [0.5, 0.8], [0.1, 0.9], [0.9, 0.1]])
PLACED = "box = [[0, 1], [0, 1]]"


def known(folder, table):
    case = folder / "case.toml"
    case.write_text(CASE.replace("start = 2.0", f"start = 2.0\nknown_region = {table}"))
    return read_case(case).known_shape(POINTS, 1e-9).tolist()


@pytest.fixture
def masks(folder):
    """Of the upper left quarter."""
    picture = np.kron([[1, 0], [0, 0]], np.ones((10, 10), np.uint8)).astype(np.uint8)
    PIL.Image.fromarray(255 * picture).save(folder / "mask.png")
    np.save(folder / "mask.npy", picture.astype(bool))
    np.savetxt(folder / "mask.txt", picture, "%d")
    np.save(folder / "speeds.npy", 1500.0 + picture)
    return folder


@pytest.mark.parametrize(
    ("table", "inside"),
    [
        ("[[0, 0.5], [0.5, 1]]", [1, 1, 1, 0]),
        ("{ centre = [0.5, 0.5], radius = 0.3 }", [1, 1, 0, 0]),
        ("{ centre = [0.5, 0.5], inner_radius = 0.3, radius = 0.4 }", [0, 1, 0, 0]),
        ("{ centre = [0.5, 0.5], inner_radius = 0.4 }", [0, 0, 1, 1]),
        ("{ polygon = [[0, 0], [1, 0], [1, 1]] }", [1, 0, 0, 1]),
        ("{ polygon = [[1, 1], [1, 0], [0, 0]] }", [1, 0, 0, 1]),
        (f'{{ file = "mask.png", {PLACED} }}', [0, None, 1, 0]),
        (f'{{ file = "mask.npy", axes = ["-y", "x"], {PLACED} }}', [0, None, 1, 0]),
        (f'{{ file = "mask.txt", axes = ["-y", "x"], {PLACED} }}', [0, None, 1, 0]),
        ('{ file = "mask.png", box = [[0, 0.4], [0.6, 1]] }', [0, 0, 1, 0]),
    ],
)
def test_a_known_region_has_its_shape(masks, table, inside):
    found = known(masks, table)
    assert [None if one is None else found[k] for k, one in enumerate(inside)] == inside


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("{ center = [0.5, 0.5], radius = 0.3 }", "holds centre with radius"),
        ("{ centre = [0.5], radius = 0.3 }", "centre of 2 numbers"),
        ("{ centre = [0.5, 0.5], radius = -1 }", "radius of known_region must be a positive"),
        ("{ centre = [0.5, 0.5], radius = 0.1, inner_radius = 0.2 }", "below radius"),
        ("{ polygon = [[0, 0], [1, 1]] }", "three or more corners"),
        (f'{{ file = "speeds.npy", axes = ["x", "y"], {PLACED} }}', "only 0 and 1"),
        ('{ file = "mask.npy" }', "axes"),
    ],
)
def test_a_shape_that_makes_no_sense_is_refused(masks, table, cause):
    with pytest.raises(InputError, match=cause):
        known(masks, table)
