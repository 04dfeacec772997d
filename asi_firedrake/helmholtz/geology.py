"""Settles what an equation leaves to the start: the seabed, and the unit of Gardner's rule."""

import dataclasses
import warnings

import numpy as np
from firedrake import Function

from ..core.fields import bounding_box, node_coordinates, values_of
from ..core.parallel import extremes, in_bulk
from ..core.points import locate
from ..errors import InputError
from .density import Density, Gardner
from .equation import Helmholtz
from .seabed import Seabed, Water, metres_in_unit


def settled(equation: Helmholtz, start: Function) -> Helmholtz:
    """With a `Seabed` or "none", and a `Density` or None."""
    given = equation.density
    if isinstance(given, Density) or (given is None and equation.seabed is None):
        return equation
    if isinstance(given, str) and given == "gardner":
        given = Gardner(water=equation.water_density)
    metres = metres_in_unit(float(np.sqrt(extremes(start.comm, values_of(start))[0])))
    if isinstance(given, Gardner):
        if (metres := given.metres or metres) is None:
            raise InputError(
                "Gardner's rule needs the unit of the speeds, which are neither m/s nor km/s: set "
                "length_unit, or in Python give the rule as a function"
            )
        given = dataclasses.replace(given, metres=metres)
    seabed = _seabed(equation, start, metres)
    if isinstance(given, Gardner) and seabed is None and not isinstance(equation.seabed, str):
        warnings.warn(
            "the start shows no water above a seabed, so Gardner's rule holds everywhere: set "
            'seabed to a depth or a profile, or to "none"',
            stacklevel=4,
        )
    density = None if given is None else Density(given, start, seabed)
    return dataclasses.replace(equation, density=density, seabed=seabed or "none")


def _seabed(equation: Helmholtz, start: Function, metres: float | None) -> Seabed | None:
    given, box = equation.seabed, bounding_box(start.function_space().mesh())
    if isinstance(given, Seabed):
        return given
    if given is not None and not isinstance(given, str):
        return Seabed.stated(given, box)
    if given == "none":
        return None
    water = None if metres is None else water_in(start, metres)
    if water is None and given == "start":
        raise InputError("the start shows no water above a seabed: give seabed as a depth")
    return None if water is None else water.seabed()


def water_in(medium: Function, metres: float) -> Water | None:
    """At the medium's own nodes if they form a grid, and otherwise on a grid as fine."""
    space = medium.function_space()
    box, comm = bounding_box(space.mesh()), space.comm
    points = np.concatenate(in_bulk(comm).allgather(node_coordinates(space)))
    speeds = np.sqrt(np.concatenate(in_bulk(comm).allgather(values_of(medium))))
    sides = np.ptp(box, axis=1)
    axes = [
        np.unique(np.round((one - low) / side, 10)) * side + low
        for one, low, side in zip(points.T, box[:, 0], sides, strict=True)
    ]
    # Crossed cells have nodes at every other place of a grid.
    if np.prod([len(axis) for axis in axes], dtype=float) > 2 * len(points):
        spacing = (sides.prod() / len(points)) ** (1 / len(box))
        axes = [np.linspace(low, high, round((high - low) / spacing) + 2) for low, high in box]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    stencils = locate(space, grid.reshape(-1, len(box)))
    sampled = (stencils.weights * speeds[stencils.columns]).sum(axis=1)
    return Water.in_grid(axes, sampled.reshape(grid.shape[:-1]), metres, box)
