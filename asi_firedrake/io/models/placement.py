"""Where a grid's samples lie: from the coordinates in its file, and from the options."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..files import PathLike, file_error, warn
from ..options import finite_numbers
from ..units import METRES_PER_UNIT
from .options import CONSISTENT, ModelOptions, axis_position

# Coordinates are often rounded.
_AGREEMENT = 0.02
_EVENNESS = 1e-3


@dataclass(frozen=True)
class Place:
    """The coordinates that a file gives along one index: all of them, or only the first."""

    coordinates: np.ndarray
    unit: str | None = None
    # Along "depth" they count down, unless they are known to be heights.
    is_height: bool = False
    # Headers leave out their unit of length, while listed coordinates may be in the one at hand.
    is_listed: bool = False


UNPLACED = Place(np.zeros(1))


def listed_place(coordinates: np.ndarray, unit: str | None, role: str | None) -> Place:
    """Coordinates that never rise above zero are heights, whatever they are called."""
    is_height = role == "height" or bool(coordinates.max() <= 0)
    return Place(coordinates, unit, is_height, is_listed=True)


def axes_of(roles: Sequence[str | None], places: Sequence[Place]) -> tuple[str, ...] | None:
    """Return the axes that labels fix. In a section, z is depth unless its values are heights."""
    dimension, names = len(roles), []
    is_section = dimension < 3 and bool(set(roles) & {"z", "depth", "height"})
    for role, place in zip(roles, places, strict=True):
        if role in ("x", "y"):
            names.append("x" if is_section else role)
        elif role and place.is_height:
            names.append("xyz"[min(dimension, 3) - 1])
        elif role == "depth" or (role and is_section):
            names.append("depth")
    is_whole = sorted(axis_position(name, dimension) for name in names) == list(range(dimension))
    return tuple(names) if is_whole else None


class Placement:
    """The places in a file and the options that overrule them, in the unit to work in."""

    def __init__(
        self,
        path: PathLike,
        shape: tuple[int, ...],
        places: Sequence[Place],
        options: ModelOptions,
        unit: str | None,
    ) -> None:
        self.path, self.shape, self.places, self.options = path, shape, places, options
        self.unit = unit
        self.stated = [
            place.coordinates * (METRES_PER_UNIT[place.unit] / METRES_PER_UNIT[unit])
            if place.unit and unit
            else place.coordinates
            for place in places
        ]
        self.spacing = None
        if options.spacing is not None:
            spacing = finite_numbers(path, "spacing", options.spacing, positive=True)
            if spacing.shape not in ((1,), (len(shape),)):
                raise file_error(path, f"spacing must be one number or {len(shape)}, not {spacing}")
            self.spacing = np.resize(spacing, len(shape))

    def still_to_give(self, units: str | None) -> dict[str, str]:
        wanted: dict[str, str] = {}
        for index, stated in enumerate(self.stated if self.options.box is None else ()):
            serves = self._serves(index, units)
            if self.spacing is None and not (serves and len(stated) > 1):
                wanted["spacing"] = "or box"
            if self.options.origin is None and not serves and stated[0] and stated[-1]:
                wanted["origin"] = "the file's own has no unit"
        return wanted

    def coordinates(self, names: list[str], units: str | None) -> list[np.ndarray]:
        """Return the coordinate of each sample along each index; the vertical one points up."""
        dimension, options, found = len(names), self.options, []
        box, origin = self._box(), None
        if options.origin is not None:
            origin = finite_numbers(self.path, "origin", options.origin)
            if origin.shape != (dimension,):
                cause = f"origin must be {dimension} numbers, not {options.origin}"
                raise file_error(self.path, cause)
        for index, name in enumerate(names):
            position, is_depth = axis_position(name, dimension), name == "depth"
            along = self._along(index, name, units)
            along = 0.0 - along if is_depth else along
            if box is not None:
                ends = box[position] if along[0] < along[-1] else box[position, ::-1]
                along = np.linspace(ends[0], ends[1], len(along))
            elif origin is not None:
                along = along - (along.max() if is_depth else along.min()) + origin[position]
            found.append(np.sort(along)[::-1] if name.startswith("-") else along)
        return found

    def _along(self, index: int, name: str, units: str | None) -> np.ndarray:
        """Return the coordinates as the file counts them, or with the spacing given."""
        stated, count, place = self.stated[index], self.shape[index], self.places[index]
        stated = 0.0 - stated if name == "depth" and place.is_height else stated
        unit = f" {self.unit}" if self.unit else ""
        if self.spacing is None and len(stated) == count:
            even = np.linspace(stated[0], stated[-1], count)
            is_even = np.abs(stated - even).max() <= _EVENNESS * abs(even[1] - even[0])
            if self.options.box is not None and not is_even:
                warn(self.path, f"box overrules its uneven coordinates along {name}")
            is_plain = units == CONSISTENT or (units, self.unit) == ("m/s", "m")
            if self.options.box is None and not place.unit and not is_plain:
                warn(self.path, f"its coordinates have no unit, and are taken in{unit}")
            return even if is_even else stated
        step = 1.0 if self.spacing is None else self.spacing[index]
        if len(stated) > 1 and (place.unit or place.is_listed) and not self._agrees(index):
            steps = np.abs(np.diff(stated))
            own = " to ".join(dict.fromkeys(f"{one:.4g}" for one in (steps.min(), steps.max())))
            own += unit if place.unit else ""
            warn(self.path, f"spacing, {step:g}{unit}, overrules its own along {name}, {own}")
        steps = step * np.arange(count)
        if stated[-1] < stated[0]:
            return stated[0] - steps if stated[-1] else steps[::-1]
        return stated[0] + steps

    def _agrees(self, index: int) -> bool:
        stated = self.stated[index]
        if self.spacing is None or len(stated) == 1:
            return False
        steps = np.abs(np.diff(stated))
        return bool(np.allclose(steps, self.spacing[index], _AGREEMENT, 0))

    def _serves(self, index: int, units: str | None) -> bool:
        """Coordinates without a unit serve if the values have none, or if the spacing agrees."""
        place = self.places[index]
        is_taken_as_it_is = place.is_listed and self.spacing is None
        return bool(place.unit or units == CONSISTENT or is_taken_as_it_is or self._agrees(index))

    def _box(self) -> np.ndarray | None:
        options, dimension = self.options, len(self.shape)
        if options.box is None:
            return None
        if options.spacing is not None or options.origin is not None:
            raise file_error(self.path, "box fixes spacing and origin; set either box or those")
        box = finite_numbers(self.path, "box", options.box)
        if box.shape != (dimension, 2) or (box[:, 0] >= box[:, 1]).any():
            cause = f"box must be {dimension} pairs [low, high], not {options.box}"
            raise file_error(self.path, cause)
        return box
