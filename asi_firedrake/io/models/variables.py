"""A model among the named arrays of a file, with its own units and coordinates."""

from dataclasses import replace

import numpy as np

from ..files import file_error
from ..formats.archive import Archive
from ..units import length_unit, role_of, value_unit
from .placement import UNPLACED, Place, axes_of, listed_place
from .stored_grid import StoredGrid


def model_variables(archive: Archive) -> list[str]:
    """Return the arrays that could be the model: those with two axes or more, else vectors."""
    bounds = {archive.text(name, "bounds") for name in archive.shapes}
    ranks = {
        name: sum(count > 1 for count in shape)
        for name, shape in archive.shapes.items()
        if all(shape) and name not in bounds and archive.dimensions.get(name) != (name,)
    }
    grids = [name for name, rank in ranks.items() if rank > 1]
    return archive.outermost(grids or [name for name, rank in ranks.items() if rank])


def read_variable(archive: Archive, variable: object) -> StoredGrid:
    """Read the array of this name, or else the only one that could be the model."""
    names = model_variables(archive) if variable is None else [archive.resolve(str(variable))]
    if len(names) != 1:
        raise file_error(archive.path, f"set variable to the model; it holds {archive.listing()}")
    (name,) = names
    array, written = archive.load(name), archive.unit(name)
    unit = value_unit(written)
    notes = (f"variable: {name}" + (f", in {written}" if written else ""),)
    stored = StoredGrid(array, units=unit and str(unit), notes=notes)
    if name not in archive.dimensions or not 1 <= array.squeeze().ndim <= 3:
        return stored
    indices = zip(archive.dimensions[name], array.shape, strict=True)
    found = [_index(archive, dimension, count) for dimension, count in indices if count != 1]
    roles, places = zip(*found, strict=True)
    return replace(stored, array=array.squeeze(), axes=axes_of(roles, places), places=places)


def _index(archive: Archive, name: str, count: int) -> tuple[str | None, Place]:
    """Return what an index runs along, and its coordinates, by the CF conventions."""
    positive = {"up": "height", "down": "depth"}.get(archive.text(name, "positive").lower())
    role = positive or role_of(name.rpartition("/")[2]) or role_of(archive.text(name, "axis"))
    if archive.shapes.get(name) != (count,) or not count:
        # Only its coordinates could tell which way z runs.
        return None if role == "z" else role, replace(UNPLACED, is_height=role == "height")
    coordinates, written = archive.load(name, "iuf").astype(float), archive.unit(name)
    steps = np.diff(coordinates)
    if not ((steps > 0).all() or (steps < 0).all()) or not np.isfinite(coordinates).all():
        raise file_error(archive.path, f"the coordinates {name!r} neither rise nor fall; sort them")
    if written and not length_unit(written):
        # Degrees or seconds give only a direction.
        return None, Place(coordinates - coordinates.min())
    place = listed_place(coordinates, length_unit(written), role)
    return role, replace(place, is_height=positive == "height") if positive else place
