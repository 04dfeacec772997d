"""A strict walk through a Gmsh 2.2 or 4.1 file. meshio keeps only an element's first group."""

import re
from dataclasses import dataclass, field

import numpy as np

from ..files import MAX_MESH_BYTES, PathLike, excerpt, file_error, read_bytes
from ..formats.foreign import refuse_foreign
from ..text import read_text
from .gmsh_sections import Section, sections

_DIMENSION_AND_TYPES = {
    "point": (0, {15: 1}),
    "interval": (1, {1: 2, 8: 3, 26: 4, 27: 5}),
    "triangle": (2, {2: 3, 9: 6, 21: 10, 23: 15}),
    "quadrilateral": (2, {3: 4, 16: 8, 10: 9, 36: 16, 37: 25}),
    "tetrahedron": (3, {4: 4, 11: 10, 29: 20, 30: 35}),
    "hexahedron": (3, {5: 8, 17: 20, 12: 27, 92: 64}),
    "prism": (3, {6: 6, 18: 15, 13: 18}),
    "pyramid": (3, {7: 5, 19: 13, 14: 14}),
}
# Gmsh's number for an element type -> its shape, dimension and count of nodes.
_ELEMENT_TYPES = {
    number: (shape, dimension, nodes)
    for shape, (dimension, types) in _DIMENSION_AND_TYPES.items()
    for number, nodes in types.items()
}
_FORMAT = re.compile(rb"\$MeshFormat\s+(\S{1,30})[ \t]+([01])[ \t]+([48])[ \t\r]*\n")
_PHYSICAL_NAME = re.compile(r'\s*(\d)\s+-?(\d{1,9})\s+"(.*)"\s*')


@dataclass(frozen=True)
class ElementBlock:
    """Elements of one type: a row of node numbers for each, and the groups that all are in."""

    shape: str
    dimension: int
    nodes: np.ndarray
    groups: set[int]


@dataclass
class GmshFile:
    """The sections of a Gmsh file that define the mesh."""

    version: str
    binary: bool
    node_numbers: np.ndarray = field(default_factory=lambda: np.empty(0))
    points: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    blocks: list[ElementBlock] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)


def parse_gmsh(path: PathLike) -> GmshFile:
    """Read the nodes, elements and physical groups of a Gmsh file."""
    data = read_bytes(path, MAX_MESH_BYTES)
    head = data[:4096]
    if b"$MeshFormat" not in head.replace(b"\0", b""):
        refuse_foreign(path, head)
        raise file_error(path, "is not a Gmsh mesh: it has no $MeshFormat; save it from Gmsh")
    # A text editor has changed the encoding or the line ends.
    if b"$MeshFormat" not in head or b"\n" not in head:
        data = read_text(path).encode()
    # Blank lines stand for any title, so that line numbers hold.
    title, mark, rest = data.partition(b"$MeshFormat")
    mesh, types = _parse_format(path, mark + rest)
    data = b"\n" * title.count(b"\n") + mark + rest
    is_old = mesh.version != "4.1"
    groups_by_entity: dict[tuple[int, int], set[int]] | None = None
    seen = set()
    for name, body, line in sections(path, data):
        if name == "ParametricNodes":
            raise file_error(path, "has $ParametricNodes; save it as 4.1, or without them", line)
        if name == "PartitionedEntities":
            raise file_error(path, "is partitioned; save it whole, as Firedrake partitions it")
        if name == "PhysicalNames":
            mesh.names = _physical_names(path, body, line)
        elif name in ("Entities", "Nodes", "Elements"):
            section = Section(path, name, body, line, types)
            if name in seen:
                raise section.error("appears twice")
            seen.add(name)
            if name == "Entities":
                groups_by_entity = _entities(section)
            elif name == "Nodes":
                mesh.node_numbers, mesh.points = (_nodes_22 if is_old else _nodes_41)(section)
            elif is_old:
                mesh.blocks = _elements_22(section)
            else:
                mesh.blocks = _elements_41(section, groups_by_entity)
            section.finish()
    for name in ("Nodes", "Elements"):
        if name not in seen:
            raise file_error(path, f"has no ${name} section; it may be truncated")
    mesh.blocks = [block for block in mesh.blocks if len(block.nodes)]
    _check_nodes(path, mesh)
    return mesh


def _check_nodes(path: PathLike, mesh: GmshFile) -> None:
    known = np.unique(mesh.node_numbers)
    if len(known) < len(mesh.node_numbers) or (known < 1).any():
        raise file_error(path, "$Nodes must number its nodes from 1 up, each once")
    usable = (np.abs(mesh.points) < 1e100).all(axis=1)
    if not usable.all():
        node = mesh.node_numbers[usable.argmin()]
        raise file_error(path, f"node {node} has a coordinate that is NaN or far too large")
    used = np.concatenate([known[:0], *(block.nodes.ravel() for block in mesh.blocks)])
    listed = np.isin(used, known)
    if not listed.all():
        raise file_error(path, f"an element uses node {used[listed.argmin()]}, which $Nodes lacks")


def _parse_format(path: PathLike, data: bytes) -> tuple[GmshFile, dict[str, str] | None]:
    """Return the empty mesh and, for a binary file, the types of its numbers."""
    match = _FORMAT.match(data)
    if not match:
        raise file_error(path, '$MeshFormat must go on with a line such as "4.1 0 8"')
    version = re.sub(r"(?<=\.\d)0+$", "", match[1].decode(errors="replace"))
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise file_error(path, f"is in Gmsh format {version}; save it as 2.2 or 4.1", 2)
    if match[2] == b"0":
        return GmshFile(version, binary=False), None
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(data[match.end() : match.end() + 4])
    if order is None:
        raise file_error(path, "is marked as binary, but lacks the mark of its byte order")
    types = {"int": f"{order}i4", "size": f"{order}u{int(match[3])}", "real": f"{order}f8"}
    return GmshFile(version, binary=True), types


def _physical_names(path: PathLike, body: bytes, line: int) -> dict[tuple[int, int], str]:
    count, *entries = re.split(r"\s*\n", body.decode(errors="replace").strip())
    if count.strip() != str(len(entries)):
        cause = f"$PhysicalNames claims {excerpt(count.strip())} names and holds {len(entries)}"
        raise file_error(path, cause, line + 1)
    names = {}
    for number, entry in enumerate(entries, line + 2):
        if not (match := _PHYSICAL_NAME.fullmatch(entry)):
            raise file_error(path, 'a physical name must read: dimension number "name"', number)
        names[int(match[1]), int(match[2])] = match[3]
    return names


def _entities(section: Section) -> dict[tuple[int, int], set[int]]:
    groups = {}
    for dimension, count in enumerate(section.integers("size", 4)):
        for _ in range(count):
            (number,) = section.integers("int", 1)
            section.take("real", 6 if dimension else 3)
            # A minus sign only says that the entity is reversed in its group.
            signed = section.integers("int", *section.integers("size", 1))
            groups[dimension, number] = set(map(abs, signed))
            if dimension:
                section.take("int", *section.integers("size", 1))
    return groups


def _nodes_41(section: Section) -> tuple[np.ndarray, np.ndarray]:
    blocks, total, _, _ = section.integers("size", 4)
    numbers, points = [np.empty(0, int)], [np.empty((0, 3))]
    for _ in range(blocks):
        dimension, _, parametric = section.integers("int", 3)
        if parametric not in (0, 1) or not 0 <= dimension <= 3:
            raise section.error("has a wrong count")
        width = 3 + parametric * dimension
        (count,) = section.integers("size", 1)
        numbers.append(section.take("size", count))
        points.append(section.take("real", width * count).reshape(count, width)[:, :3])
    if (held := sum(map(len, numbers))) != total:
        raise section.error(f"claims {total} nodes and holds {held}")
    return np.concatenate(numbers), np.concatenate(points)


def _nodes_22(section: Section) -> tuple[np.ndarray, np.ndarray]:
    record = np.dtype([("number", section.types["int"]), ("point", section.types["real"], 3)])
    nodes = section.records(record, section.leading_count())
    return section.whole(nodes["number"]), nodes["point"]


def _element_type(section: Section, number: int) -> tuple[str, int, int]:
    if number not in _ELEMENT_TYPES:
        raise section.error(f"has a wrong count, or the unsupported element type {number}")
    return _ELEMENT_TYPES[number]


def _elements_41(
    section: Section, groups: dict[tuple[int, int], set[int]] | None
) -> list[ElementBlock]:
    """A file without ``$Entities``, as meshio writes, has no groups."""
    block_count, total, _, _ = section.integers("size", 4)
    blocks = []
    for _ in range(block_count):
        entity_dimension, entity, type_number = section.integers("int", 3)
        shape, dimension, nodes = _element_type(section, type_number)
        (count,) = section.integers("size", 1)
        rows = section.take("size", count * (1 + nodes)).reshape(count, 1 + nodes)
        if groups is not None and (entity_dimension, entity) not in groups:
            raise section.error(f"refers to entity {entity}, which $Entities does not list")
        own = groups[entity_dimension, entity] if groups else set()
        blocks.append(ElementBlock(shape, dimension, rows[:, 1:], own))
    if (held := sum(len(block.nodes) for block in blocks)) != total:
        raise section.error(f"claims {total} elements and holds {held}")
    return blocks


def _elements_22(section: Section) -> list[ElementBlock]:
    """Gmsh gives each element its own header, so runs of equal headers are read at once."""
    remaining, blocks = section.leading_count(), []
    while remaining > 0:
        start = section.position
        header = section.integers("int", 3)
        if section.is_binary:
            (type_number, size, tags), compared, lead = header, slice(0, 3), 3
        else:
            (_, type_number, tags), size, compared, lead = header, 1, slice(1, 3), 2
        shape, dimension, nodes = _element_type(section, type_number)
        if tags < 0 or not 0 < size <= remaining:
            raise section.error("has a wrong count")
        width = lead + size * (1 + tags + nodes)
        section.position = start
        run = _take_run(section, width, compared, remaining // size)
        rows = run[:, lead:].reshape(-1, 1 + tags + nodes)
        groups = np.abs(rows[:, 1]) if tags else np.zeros(len(rows), int)
        for group in np.unique(groups).tolist():
            members = rows[groups == group, 1 + tags :]
            blocks.append(ElementBlock(shape, dimension, members, {group} - {0}))
        remaining -= len(rows)
    return blocks


def _take_run(section: Section, width: int, compared: slice, most: int) -> np.ndarray:
    """Take up to ``most`` records of ``width`` integers, while they agree in some columns."""
    start = section.position
    run = section.take("int", width).reshape(1, width)
    stride = section.position - start
    most = min(most, (len(section.data) - start) // stride)
    while len(run) < most:
        more = section.take("int", min(len(run), most - len(run)) * width).reshape(-1, width)
        agrees = (more[:, compared] == run[0, compared]).all(axis=1)
        run = np.vstack([run, more if agrees.all() else more[: agrees.argmin()]])
        if not agrees.all():
            break
    section.position = start + len(run) * stride
    return run
