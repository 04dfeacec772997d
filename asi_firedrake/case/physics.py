"""The density and the seabed of a case, with the files that they name."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..io.models import GridModel, MeshModel, read_model
from ..io.models.options import ModelOptions
from ..io.text import read_text
from .settings import CaseSettings
from .survey import files_and_options

# A spreadsheet's errors, such as #N/A and #DIV/0!, are none.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")


def density_of(case: Path, settings: CaseSettings) -> GridModel | MeshModel | str | None:
    """A model's values are taken as they are: their unit only scales the sources."""
    given = settings.physics.density
    if given is None:
        if settings.physics.recover_density:
            raise InputError(
                f'{case}: recover_density needs a start: density = "gardner" or a file'
            )
        return None
    if isinstance(given, str) and given.lower() == "gardner":
        return "gardner"
    (file,), options = files_and_options(case, "density", given, ModelOptions)
    if isinstance(given, str) and not file.exists():
        raise InputError(f'{case}: density is "gardner" or a model file, and there is no {file}')
    if str(options.pop("quantity", "density")).lower() not in ("density", "squared_speed"):
        raise InputError(f'{case}: the quantity of density can only be "density"')
    options.pop("units", None)
    if not options:
        # The files that this package writes need no options.
        with suppress(InputError):
            return read_model(file, length_unit=settings.domain.length_unit)
    options = {"length_unit": settings.domain.length_unit, **options}
    return read_model(file, quantity="squared_speed", units="consistent", **options)


def seabed_of(case: Path, settings: CaseSettings) -> ArrayLike | str | None:
    given = settings.physics.seabed
    if not isinstance(given, str):
        return given
    if given.lower() in ("start", "none"):
        return given.lower()
    file = case.parent / Path(given).expanduser()
    rows: list[tuple[float, float]] = []
    for number, line in enumerate(read_text(file).splitlines(), 1):
        if not (text := _COMMENT.sub("", line).replace('"', "").strip(" \t,;")):
            continue
        cells = re.split(r"\s*[,;]\s*|\s+", text.lower())
        if not rows and cells == ["x", "depth"]:
            continue
        try:
            x, depth = map(float, cells)
        except ValueError:
            raise InputError(
                f"{file}, line {number}: a seabed has two numbers in each line, x and depth, in "
                "the domain's unit"
            ) from None
        rows.append((x, depth))
    return np.array(rows)
