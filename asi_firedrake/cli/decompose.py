"""`asi-firedrake decompose`."""

import dataclasses
from argparse import Namespace
from typing import TYPE_CHECKING, Any

from ..case.schema import hint
from ..errors import InputError
from ..io.formats.detection import detect_format
from ..io.models import GridModel, MeshModel, read_model
from ..io.models.options import ModelOptions
from .failure import is_first_rank, refuse_existing

if TYPE_CHECKING:
    from ..results.run_folder import RunFolder


def run(options: Namespace) -> int:
    model = _read(options)

    from firedrake import COMM_WORLD

    from ..core.parallel import on_root
    from ..results.run_folder import claimed

    with claimed(options.out, COMM_WORLD) as folder:
        if (earlier := on_root(COMM_WORLD, folder.contents)) and not options.overwrite:
            raise refuse_existing(earlier[0])
        _decompose(model, folder, options)
    return 0


def _read(options: Namespace) -> GridModel | MeshModel:
    given: dict[str, Any] = dict(options.set)
    known = [field.name for field in dataclasses.fields(ModelOptions)]
    for key in given.keys() - known:
        raise InputError(f'unknown option "{key}"{hint(key, known)}')
    if not given and detect_format(options.model) == "image":
        # A picture has no units, and its modes do not depend on them.
        given = {"range": [1, 2], "spacing": 1, "quantity": "squared_speed", "units": "consistent"}
    return read_model(options.model, **given)


def _decompose(model: GridModel | MeshModel, folder: "RunFolder", options: Namespace) -> None:
    from firedrake import COMM_WORLD, errornorm, norm

    from ..case.build import on_mesh, uniform_mesh
    from ..core import ledger
    from ..core.meshes import simplex_mesh
    from ..inversion.history import Result
    from ..results.folder import write_result
    from ..results.presentation import Presentation
    from ..spectral.space import decompose

    if isinstance(model, MeshModel):
        mesh = simplex_mesh(model.points, model.cells, COMM_WORLD)
    else:
        mesh = uniform_mesh(model.box, [len(axis) - 1 for axis in model.axes], COMM_WORLD)
    medium = on_mesh(model, mesh)
    settings = {key: getattr(options, key) for key in ("modes", "eps", "weight", "q")}
    settings["weight"] = options.weight.lower()
    settings["known_boundary"] = None if options.free_boundary else "on_boundary"
    with ledger.recording() as record:
        space = decompose(medium, **settings)
    approximation = space.project(medium)
    error = errornorm(medium, approximation) / norm(medium)
    seconds = record.seconds
    result = Result(approximation, space, [], "decomposed", True, None, None, None, seconds, {})
    shown = Presentation(truth=medium, length_unit=getattr(model, "length_unit", None))
    details = {"error": error, "eigenvalues": space.eigenvalues.tolist(), "settings": settings}
    with folder.replacing(COMM_WORLD, keeps_restart=False) as staged:
        write_result(staged, result, shown, details)
    if is_first_rank():
        print("Eigenvalues:", " ".join(f"{value:.4g}" for value in space.eigenvalues))
        print(f"The background and {len(space)} modes reproduce the model to {error:.3%}")
        print(f"The modes and the figures are in {options.out}")
