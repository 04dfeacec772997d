"""A gridded model as its file holds it, and how the options complete it to a ``GridModel``."""

from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ..files import PathLike, file_error, shape_text, warn
from ..options import alternatives, finite_numbers
from ..units import METRES_PER_UNIT, POWERS, SECONDS_PER_UNIT, ValueUnit, value_unit
from .media import GridModel
from .options import CONSISTENT, QUANTITIES, ModelOptions, axis_names, axis_position
from .placement import UNPLACED, Place, Placement

SPEED_OF_LIGHT = 299_792_458.0
# The speeds of sound and of light in materials, in m/s.
SOUND, LIGHT = (1e-3, 3e4), (1e7, 3e8)
# From here up, a value is a mark for no data, such as Surfer's 1.70141e38.
NO_DATA = 1e30

# Reconstructions dip below 1, and tissue at low frequencies goes far above water's 80.
_PERMITTIVITIES = (0.1, 1e6)
_AXES_EXAMPLES = {
    1: '["x"] or ["depth"]',
    2: '["depth", "x"], ["x", "depth"], ["x", "y"], ...',
    3: '["x", "y", "depth"], ["x", "y", "z"], ...',
}


@dataclass(frozen=True)
class StoredGrid:
    """An array in the order of its file, with whatever the file says about it."""

    array: np.ndarray
    axes: tuple[str, ...] | None = None
    # One for each index, or none.
    places: tuple[Place, ...] = ()
    quantity: str | None = None
    units: str | None = None
    lines: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    needs_range: bool = False
    # We wrote it, so it holds no marks, and opens whatever its speeds are.
    is_ours: bool = False

    def without(self, mark: float) -> "StoredGrid":
        """Put NaN in place of a mark for no data, which its text may have rounded."""
        is_mark = np.isclose(self.array, np.float64(mark), 1e-6, 0)
        return replace(self, array=np.where(is_mark, np.nan, self.array))

    def unfit(self) -> str | None:
        """Say why the array can be no model, whatever the options."""
        if self.array.dtype.kind not in "iufc":
            return f"a model needs numbers, not {self.array.dtype}"
        if not 1 <= self.array.ndim <= 3 or min(self.array.shape) < 2:
            found = shape_text(self.array.shape)
            return f"a model needs 1 to 3 axes of two or more values, not {found}"
        return None

    def gaps(self) -> np.ndarray:
        """Tell which values describe no medium."""
        largest = np.float64(np.inf if self.is_ours else NO_DATA)
        return ~(np.isfinite(self.array) & (self.array.real > 0) & (self.array.real < largest))


def still_to_give(path: PathLike, stored: StoredGrid, options: ModelOptions) -> dict[str, str]:
    """Return the options that neither the file nor the caller has fixed, each with a hint."""
    wanted = {}
    if options.axes is None and stored.axes is None:
        example = _AXES_EXAMPLES[stored.array.ndim]
        wanted["axes"] = f"what the indices of {shape_text(stored.array.shape)} are: {example}"
    if stored.needs_range:
        wanted["range"] = "the values of black and white"
    quantity, units = value_meaning(path, stored, options)
    wanted |= _placement(path, stored, options).still_to_give(units)
    if quantity != "permittivity" and np.iscomplex(stored.array).any():
        wanted["quantity"] = '"permittivity", the only one that may be complex'
    elif units is None and quantity != "permittivity":
        examples = [str(ValueUnit(quantity or "speed", length)) for length in ("m", "km", "ft")]
        wanted["units"] = alternatives([*examples, CONSISTENT])
    if quantity is None and units == CONSISTENT:
        wanted["quantity"] = alternatives(QUANTITIES)
    if options.length_unit is None and len(_length_units(path, stored, options)) > 1:
        wanted["length_unit"] = f"the unit to work in: {alternatives(METRES_PER_UNIT)}"
    return wanted


def value_meaning(
    path: PathLike, stored: StoredGrid, options: ModelOptions
) -> tuple[str | None, str | None]:
    """Return the quantity and the units of the values, as far as they are known."""
    if options.quantity == "permittivity":
        if options.units is not None:
            raise file_error(path, "a relative permittivity has no units; remove units")
        return options.quantity, None
    units = options.units or stored.units
    if (unit := value_unit(units or "")) is None:
        return options.quantity or stored.quantity, units
    # The unit of the speed may stand for that of its powers.
    if options.quantity not in (None, unit.quantity) and unit.quantity != "speed":
        raise file_error(path, f'units "{units}" do not fit quantity "{options.quantity}"')
    unit = unit._replace(quantity=options.quantity or unit.quantity)
    return unit.quantity, str(unit)


def build_grid(path: PathLike, stored: StoredGrid, options: ModelOptions) -> GridModel:
    """Orient, place and convert a stored array."""
    if cause := stored.unfit():
        raise file_error(path, cause)
    if wanted := still_to_give(path, stored, options):
        listing = "; ".join(f"{name} ({hint})" for name, hint in wanted.items())
        raise file_error(path, f"the file leaves these open, so set them: {listing}")
    quantity, units = value_meaning(path, stored, options)
    placement = _placement(path, stored, options)
    values = _filled(path, stored, options)
    speeds = _squared_speed(values.real, quantity, units, placement.unit)
    if not np.isfinite(speeds).all() or not speeds.all():
        raise file_error(path, "the squared speed is beyond floating point; check quantity")

    dimension = values.ndim
    names = axis_names(path, stored.axes if options.axes is None else options.axes, dimension)
    positions = [axis_position(name, dimension) for name in names]
    if stored.axes and positions != [axis_position(name, dimension) for name in stored.axes]:
        warn(path, f"axes overrules its own order, {', '.join(stored.axes)}")
    if stored.units and options.units not in (None, CONSISTENT, stored.units):
        warn(path, f'units overrules its own, "{stored.units}"')
    coordinates = placement.coordinates(names, units)
    descending = tuple(k for k, one in enumerate(coordinates) if one[0] > one[-1])
    order = np.argsort(positions)
    axes = tuple(np.sort(coordinates[index]) for index in order)

    def turned(array: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(np.flip(array, descending).transpose(order))

    loss = turned(_loss_tangent(path, values)) if np.iscomplex(values).any() else None
    try:
        return GridModel(turned(speeds), axes, placement.unit, loss)
    except InputError as error:
        raise file_error(path, f"{error}; check spacing, origin and box") from error


def check_positive(path: PathLike, array: np.ndarray) -> None:
    """Refuse values of our own that describe no medium."""
    stored = StoredGrid(array, is_ours=True)
    _refuse(path, stored, stored.gaps(), "a model's must all be positive")


def _refuse(path: PathLike, stored: StoredGrid, invalid: np.ndarray, cause: str) -> None:
    if invalid.any():
        first, lines = invalid.argmax(), stored.lines
        index = [int(i) for i in np.unravel_index(first, invalid.shape)]
        value = stored.array[tuple(index)]
        line = None if lines is None else lines[first * len(lines) // invalid.size]
        found = "empty, NaN or marked as no data" if np.isnan(value) else f"{value:g}"
        raise file_error(path, f"the value at index {index} is {found}; {cause}", line)


def _filled(path: PathLike, stored: StoredGrid, options: ModelOptions) -> np.ndarray:
    """Return the values in double precision, with ``fill`` in their gaps."""
    gaps, fill = stored.gaps(), np.empty(0)
    remedy = "set fill to what such values stand for"
    if options.fill is None:
        _refuse(path, stored, gaps, f"that is no medium's, so {remedy}")
    elif (fill := finite_numbers(path, "fill", options.fill, positive=True)).size != 1:
        raise file_error(path, f"fill must be one number, not {options.fill}")
    values = np.where(gaps, fill if fill.size else np.ones(1), stored.array)
    quantity, units = value_meaning(path, stored, options)
    if stored.is_ours or units == CONSISTENT:
        return values

    def within(limits: tuple[float, float], some: np.ndarray) -> np.ndarray:
        some = np.sqrt(_squared_speed(some, quantity, units, "m")) if units else some
        return (limits[0] <= some) & (some <= limits[1])

    # A model is of one kind of wave: that of its fill, or else of most of its values.
    kinds, typical = (SOUND, LIGHT) if units else (_PERMITTIVITIES,), fill if fill.size else values
    limits = max(kinds, key=lambda kind: int(within(kind, typical.real).sum()))
    cause = f"no material has that {quantity} in {units or 'multiples of vacuum'}; check units"
    if not within(limits, fill).all():
        raise file_error(path, f"fill is {fill[0]:g}, and {cause}")
    odd = ~within(limits, values.real)
    # A mark is one number, whereas wrong units spoil many.
    if fill.size and len(marks := np.unique(values[odd])) == 1 and not (odd | gaps).all():
        warn(path, f"{marks[0]:g} fits no material here, so it is taken for no data and filled")
        return np.where(odd, fill, values)
    _refuse(path, stored, odd, f"{cause} and quantity, or if it alone marks no data, {remedy}")
    return values


def _loss_tangent(path: PathLike, permittivity: np.ndarray) -> np.ndarray:
    """The sign of a loss depends on the convention for time, so either will do, but not both."""
    tangent = permittivity.imag / permittivity.real
    if min(tangent.max(), -tangent.min()) > 1e-6:
        raise file_error(path, "its imaginary parts have both signs; set those of gain to zero")
    return np.abs(tangent)


def _placement(path: PathLike, stored: StoredGrid, options: ModelOptions) -> Placement:
    unit = options.length_unit or min(_length_units(path, stored, options), default=None)
    places = stored.places or (UNPLACED,) * stored.array.ndim
    return Placement(path, stored.array.shape, places, options, unit)


def _length_units(path: PathLike, stored: StoredGrid, options: ModelOptions) -> set[str]:
    """Return the units of length in play. With only one, there is nothing to ask."""
    quantity, units = value_meaning(path, stored, options)
    found = {place.unit for place in stored.places if place.unit}
    if (unit := value_unit(units or "")) or quantity == "permittivity":
        is_stated = stored.places and all(p.unit and len(p.coordinates) > 1 for p in stored.places)
        # Speeds in km/s often come with a spacing in metres, so a bare length settles nothing.
        if options.spacing is not None or options.box is not None or not is_stated:
            found.add("m")
        found.add(unit.length if unit else "m")
    return found


def _squared_speed(
    values: np.ndarray, quantity: str | None, units: str | None, unit: str | None
) -> np.ndarray:
    scale = 1.0
    if unit and (own := value_unit(units or "m/s")):
        scale = METRES_PER_UNIT[own.length] / METRES_PER_UNIT[unit] / SECONDS_PER_UNIT[own.time]
    with np.errstate(over="ignore"):
        if quantity not in POWERS:
            return (scale * SPEED_OF_LIGHT) ** 2 / values
        power = POWERS[quantity]
        return (scale ** abs(power) * values ** np.sign(power)) ** (2 // abs(power))
