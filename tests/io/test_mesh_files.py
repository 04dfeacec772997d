import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from asi_firedrake.errors import InputError
from asi_firedrake.io.describe import describe
from asi_firedrake.io.files import FileWarning
from asi_firedrake.io.meshes import read_mesh_info

POINTS = [(0.0, 0.0, 0.0), (2.0, 0.0, 0.0), (2.0, 1.0, 0.0), (0.0, 1.0, 0.0)]
NAMES = b'$PhysicalNames\n1\n1 7 "sea bed"\n$EndPhysicalNames\n'


def rectangle(version, binary, order="<"):
    """Two triangles in region 9, with their lower edge as boundary 7."""

    def row(types, *values):
        text = " ".join(map(str, values)).encode() + b"\n"
        return struct.pack(order + types, *values) if binary else text

    def section(name, *rows):
        return b"$%s\n%s$End%s\n" % (name, b"".join(rows) + b"\n" * binary, name)

    head = (
        section(b"MeshFormat", f"{version} {binary:d} 8\n".encode(), row("i", 1) * binary) + NAMES
    )
    if version == "2.2":
        elements = [(1, 1, 7, 1, 1, 2), (2, 2, 9, 1, 1, 2, 3), (3, 2, 9, 1, 1, 3, 4)]
        records = [
            (kind, 1, 2, number, *rest) if binary else (number, kind, 2, *rest)
            for number, kind, *rest in elements
        ]
        nodes = (row("i3d", n, *point) for n, point in enumerate(POINTS, 1))
        return (
            head
            + section(b"Nodes", b"4\n", *nodes)
            + section(b"Elements", b"3\n", *(row("i" * len(r), *r) for r in records))
        )
    entities = (row("i6dQiQ", 1, 0, 0, 0, 2, 1, 0, 1, group, 0) for group in (7, 9))
    nodes = row("4Q", 1, 4, 1, 4), row("3iQ", 2, 1, 0, 4), row("4Q", 1, 2, 3, 4)
    edge = row("3iQ", 1, 1, 1, 1), row("3Q", 1, 1, 2)
    cells = row("3iQ", 2, 1, 2, 2), row("4Q", 2, 1, 2, 3), row("4Q", 3, 1, 3, 4)
    return (
        head
        + section(b"Entities", row("4Q", 0, 1, 1, 0), *entities)
        + section(b"Nodes", *nodes, *(row("3d", *point) for point in POINTS))
        + section(b"Elements", row("4Q", 2, 3, 1, 3), *edge, *cells)
    )


OLD, NEW = rectangle("2.2", False), rectangle("4.1", False)
FILES = [OLD, NEW, NEW.replace(b"\n", b"\r\n")]
FILES += [b"\xef\xbb\xbf" + NEW, b"A title\n" + OLD, OLD.replace(b"\n", b"\r")]
FILES += [OLD.replace(b"2.2 0", b"2.200000 0"), NEW.replace(b"4.1 0", b"4.10 0")]
FILES += [rectangle(version, True, order) for version in ("2.2", "4.1") for order in "<>"]


@pytest.mark.parametrize("content", FILES, ids=range(len(FILES)))
def test_versions_agree(saved, content):
    mesh = read_mesh_info(saved(content))
    assert (mesh.dimension, mesh.node_count, mesh.cell_count) == (2, 4, 2)
    assert mesh.box == ((0, 2), (0, 1))
    assert (mesh.boundaries, mesh.regions) == ({7: "sea bed"}, {9: None})


def test_groups_by_name_or_number(saved):
    mesh = read_mesh_info(saved(NEW))
    assert [mesh.boundary_id(key) for key in ("sea bed", 7, "7")] == [7, 7, 7]
    assert mesh.region_id(9) == 9
    with pytest.raises(InputError, match=r"no boundary 9; it has 7 \(sea bed\)"):
        mesh.boundary_id(9)


@pytest.mark.parametrize(
    ("content", "before", "after", "cause"),
    [
        (OLD, b"$Nodes\n4", b"$Nodes\n4000000000000", r"line 8: \$Nodes holds less"),
        (OLD, b"$Elements\n3", b"$Elements\n2", "holds more"),
        (OLD, b"1 3 4\n", b"1 3 5\n", "node 5"),
        (OLD, b"1 3 4\n", b"1 2 3\n", "twice"),
        (OLD, b"3 2 2 9 1 1 3 4", b"3 3 2 9 1 1 2 3 4", "mixes"),
        (OLD, b"2 2.0 0.0", b"2 2,0 0.0", "line 11: '2,0'"),
        (OLD, b"2.0 1.0 0.0", b"2.0 1.0 1.0", "vary in z"),
        (OLD, b"2.0 1.0 0.0", b"nan 1.0 0.0", "node 3"),
        (NEW, b"\n1 4 1 4", b"\n1 5 1 5", "claims 5 nodes"),
        (NEW, b"4.1 0", b"4 0", "save it as 2.2 or 4.1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults_name_their_cause(saved, content, before, after, cause):
    with pytest.raises(InputError, match=cause):
        read_mesh_info(saved(content.replace(before, after)))


@given(content=st.sampled_from(FILES), fraction=st.floats(0, 1, allow_subnormal=False))
def test_any_truncation_is_refused(saved, content, fraction):
    with pytest.raises(InputError):
        read_mesh_info(saved(content[: int(fraction * (len(content) - 3))]))


@given(content=st.sampled_from(FILES), place=st.integers(0, 10**4), byte=st.integers(0, 255))
def test_any_changed_byte_is_read_or_refused(saved, content, place, byte):
    damaged = bytearray(content)
    damaged[place % len(content)] = byte
    try:
        assert read_mesh_info(saved(damaged)).node_count == 4
    except InputError as error:
        assert "\n" not in str(error)


@pytest.mark.parametrize(
    ("name", "cell_type", "boundaries", "regions"),
    [
        ("disc", "triangle", 1, ["disc"]),
        ("fitted_disc", "triangle", 4, ["background", "inclusion"]),
        ("cube", "tetrahedron", 6, ["cube"]),
        ("quadrilaterals", "quadrilateral", 4, ["square"]),
    ],
)
def test_bundled_meshes(mesh_folder, name, cell_type, boundaries, regions):
    mesh = read_mesh_info(mesh_folder / f"{name}.msh")
    assert (mesh.cell_type, list(mesh.regions.values())) == (cell_type, regions)
    assert len(set(mesh.boundaries.values()) - {None}) == boundaries


@pytest.mark.parametrize(
    ("name", "cells", "boundary", "number"),
    [
        ("circle_in_square", 232, "Circle", 2),
        ("square_binary", 2, 4, 4),
        ("skfem_annulus", 98, "inter", 8),
    ],
)
def test_public_meshes(shared_data, name, cells, boundary, number):
    mesh = read_mesh_info(shared_data / "meshes" / f"{name}.msh")
    assert (mesh.cell_count, mesh.boundary_id(boundary)) == (cells, number)


def test_a_plane_mesh_in_x_and_z_and_one_from_meshio(awkward):
    with pytest.warns(FileWarning, match="only in x and z"):
        assert read_mesh_info(awkward / "xz_plane.msh").box == ((0, 1), (-1, 0))
    mesh = read_mesh_info(awkward / "meshio41.msh")
    assert (mesh.cell_count, mesh.regions) == (2, {})


@pytest.mark.parametrize(
    ("name", "fact"),
    [
        ("arc_centre", "nodes:          74"),
        ("second_order", "only their corner nodes are used"),
        ("unembedded_line", "group 20 are no facets of cells"),
        ("square_interior", "interior:       7 (seabed)"),
    ],
)
def test_inspect_says_what_is_used(awkward, name, fact):
    assert fact in describe(awkward / f"{name}.msh")


def test_parts_that_were_meshed_apart(saved):
    doubled = OLD.replace(b"$Nodes\n4\n", b"$Nodes\n6\n5 0 0 0\n6 2 1 0\n")
    with pytest.raises(InputError, match=r"touch at \(1, 0.5\) but share no nodes"):
        read_mesh_info(saved(doubled.replace(b"1 3 4\n", b"5 6 4\n")))


def test_names_ignore_letter_case_unless_it_tells_them_apart(saved):
    assert read_mesh_info(saved(OLD)).boundary_id("Sea Bed") == 7
    twins = OLD.replace(b"1\n1 7", b'2\n1 8 "Sea bed"\n1 7').replace(
        b"s\n3\n", b"s\n4\n9 1 2 8 1 2 3\n"
    )
    mesh = read_mesh_info(saved(twins))
    assert (mesh.boundary_id("sea bed"), mesh.boundary_id("Sea bed")) == (7, 8)
    with pytest.raises(InputError, match="more than one"):
        mesh.boundary_id("SEA BED")
