"""`result.npz`: the part of a result folder that loads back into Firedrake."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from pyadjoint import no_annotations
from pyadjoint.enlisting import Enlist

from ..core import fields
from ..core.components import Layout, split
from ..core.elements import described, is_linear, is_number, space_on
from ..core.gather import node_order
from ..core.meshes import simplex_mesh
from ..core.parallel import anywhere
from ..core.store import StoreReader, write_store
from ..errors import InputError
from ..inversion.history import UNDER_SMOOTH_PENALTY, Finding, Iteration, Result
from ..io.files import reading
from ..spectral.operator import mass_matrix
from ..spectral.space import SpectralSpace

# 2 added the noise level and the findings, 3 the elements, 4 the prior, its hyperparameters and
# `in_modes`, and 5 the prior's reason, interfaces, and the components of a control.
FORMAT_VERSION = 5


def write_archive(path: Path, result: Result) -> None:
    media, spaces, blocks = split(result.medium), Enlist(result.space), {}
    layout = Layout.of(result.medium)
    homes = [medium.function_space() for medium in media]
    for index, (medium, space) in enumerate(zip(media, spaces, strict=True)):
        order = node_order(homes[index])
        values = [fields.values_of(medium), fields.values_of(space.background), space.adapted_to]
        blocks[f"{index}/points"] = order, fields.node_coordinates(homes[index]).T
        blocks[f"{index}/fields"] = order, np.array(values)
        blocks[f"{index}/basis"] = order, space.basis
        if result.interfaces and len(result.interfaces[index]):
            blocks[f"{index}/interfaces"] = order, result.interfaces[index]
    header = {
        "kind": "result",
        "format_version": FORMAT_VERSION,
        "result": facts_of(result),
        "listed": layout.is_listed,
        "shapes": layout.shapes,
        "eigenvalues": [space.eigenvalues.tolist() for space in spaces],
        "simplices": [_can_be_rebuilt(home.mesh()) for home in homes],
        "elements": [described(home.ufl_element()) for home in homes],
        "mesh_of": _mesh_sources(homes),
    }
    write_store(path, media[0].comm, header, blocks)


@no_annotations
def load_result(
    folder: str | os.PathLike,
    mesh: fields.Mesh | Sequence[fields.Mesh] | None = None,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Result:
    """Read what `save_result` or the command line wrote, on any number of ranks.

    :param mesh: the mesh of the run, or a list with one for each parameter. By default it is
        rebuilt on `comm` from the saved cells, without its boundary ids.
    """
    folder, meshes = Path(folder), None if mesh is None else Enlist(mesh)
    reader = StoreReader(
        folder / "result.npz", meshes[0].comm if meshes else comm, "result", FORMAT_VERSION
    )
    header, media, spaces, interfaces = reader.header, [], [], []
    count = len(header["eigenvalues"])
    if meshes is None:
        if not all(header["simplices"]):
            raise InputError(
                "a result on quadrilaterals, or on an extruded, curved or periodic mesh, "
                "needs its mesh: pass mesh="
            )
        sources = header.get("mesh_of", range(count))
        rebuilt = {
            k: _rebuilt_mesh(folder / f"medium{file_suffix(k)}.npz", comm)
            for k in sorted(set(sources))
        }
        meshes = [rebuilt[source] for source in sources]
    for index, eigenvalues in enumerate(header["eigenvalues"]):
        home, element = meshes[index % len(meshes)], header.get("elements", [None] * count)[index]
        if (
            home.extruded != ("factors" in (element or ()))
            and (element or {}).get("family") != "Real"
        ):
            raise InputError(f"{folder} was saved on another mesh")
        space = space_on(home, element)
        order, points = node_order(space), fields.node_coordinates(space)
        saved = {
            name: reader.block(f"{index}/{name}", order) for name in ("points", "fields", "basis")
        }
        tolerance = 1e-9 * np.ptp(fields.bounding_box(home), axis=1).max()
        if anywhere(home.comm, not np.allclose(saved["points"].T, points, 0, tolerance)):
            raise InputError(f"{folder} was saved on another mesh")
        medium, background, adapted_to = saved["fields"]
        mass, name = mass_matrix(space), f"{index}/interfaces"
        interfaces.append(reader.block(name, order) if name in header["rows"] else medium[None][:0])
        media.append(fields.as_function(space, medium, "medium"))
        spaces.append(
            SpectralSpace.of_rows(
                space, mass, background, saved["basis"], np.array(eigenvalues), adapted_to
            )
        )
    facts = header["result"] | {
        "history": [Iteration(**one) for one in header["result"]["history"]],
        "findings": [Finding(**one) for one in header["result"].get("findings", [])],
    }
    if "prior" not in facts:
        first = "smooth" if UNDER_SMOOTH_PENALTY in facts["reason"] else "blocky"
        facts["prior"] = [first] * count if header["listed"] else first
    layout = Layout(header.get("shapes", [[[]]] * count), header["listed"])
    return Result(layout.joined(media), layout.by_component(spaces), interfaces=interfaces, **facts)


def file_suffix(index: int) -> str:
    return f"_{index + 1}" if index else ""


def facts_of(result: Result) -> dict[str, Any]:
    unstored = "medium", "space", "gaussians", "interfaces"
    facts = {name: value for name, value in vars(result).items() if name not in unstored}
    return facts | {
        name: list(map(dataclasses.asdict, facts[name])) for name in ("history", "findings")
    }


def _rebuilt_mesh(path: Path, comm: MPI.Comm) -> fields.Mesh:
    with reading(path), np.load(path) as saved:
        points, cells = saved["points"], saved["cells"]
    return simplex_mesh(points, cells, comm)


def _can_be_rebuilt(mesh: fields.Mesh) -> bool:
    return mesh.ufl_cell().is_simplex and is_linear(mesh.coordinates.function_space())


def _mesh_sources(spaces: list[fields.Space]) -> list[int]:
    """For each parameter, the first field on its mesh, or any field for a number without one."""
    firsts = {s.mesh(): k for k, s in reversed(list(enumerate(spaces))) if not is_number(s)}
    return [firsts.get(space.mesh(), min(firsts.values())) for space in spaces]
