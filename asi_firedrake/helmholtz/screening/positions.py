"""Which sources and receivers are not where the survey says, by cross-validation."""

from typing import Literal, TypeAlias

import numpy as np

from ..acquisition.elements import Elements
from .faults import Faults
from .layout import nearest_others, ratio
from .rays import Rays

# Until the medium has taken a step, its error can pass for the shift of a single element.
Sought: TypeAlias = Literal["arrays", "all"]

# In wavelengths. A position is freed if it is this far off, and tied again within half of that.
_FINE = 0.03
# The share of the left-out residual that shifts must explain: those of a whole array at the near
# offsets, or that of one element, which stands out by that factor. Either needs so many values.
_SHARE_OF_ALL, _SHARE_OF_ONE, _FEWEST_VALUES, _OUTSTANDING = 0.6, 0.2, 20, 3.0
_FIRST_SWEEPS, _SWEEPS, _NEAR_BANDS, _LEFT_OUT = 2, 40, 2, 0.25


def misplaced(
    rays: Rays,
    elements: Elements,
    waves: np.ndarray,
    weights: np.ndarray,
    faults: Faults,
    sought: Sought,
) -> np.ndarray:
    """The medium's error changes smoothly along an array, and that of the positions does not."""
    count, out = len(elements), np.random.default_rng(0).random(len(waves)) < _LEFT_OUT
    by_element, is_channel = rays.by_element, np.arange(count) < elements.channels
    found = np.zeros(count, dtype=bool)
    for has_gains in (False, True):
        kind = (is_channel == has_gains) & (by_element(weights) > 0)
        if faults.free_positions[kind].all():
            continue
        shifts = rays.fit(waves, weights, kind, has_gains, _FIRST_SWEEPS).shifts
        neighbours = nearest_others(elements.points, kind)
        nearby = (neighbours != np.arange(count)[:, None])[..., None] * shifts[neighbours]
        distance = np.linalg.norm(shifts - np.median(nearby, axis=1), axis=1) / rays.wavelength
        values = by_element(out * (weights > 0) * 1.0)
        odd = distance > np.maximum(_FINE, _OUTSTANDING * np.median(distance[neighbours], axis=1))
        odd &= kind & (values >= _FEWEST_VALUES) & ~faults.free_positions & (sought == "all")
        unstrained = _without_strain(elements.points[kind], shifts[kind]) / rays.wavelength
        is_scattered = min(np.median(distance[kind]), np.median(unstrained)) > _FINE
        if not (is_scattered or odd.any()):
            continue
        held, moved = (
            rays.fit(waves, weights, which, has_gains, _SWEEPS, ~out)
            for which in (kind & False, kind if is_scattered else odd)
        )
        trust = out * ratio(np.array(1.0), held.usual + held.left / 4)
        before, after = (
            trust * held.left,
            trust * np.minimum(moved.left, 4 * held.usual + held.left),
        )
        near = rays.bands < _NEAR_BANDS
        is_tested = is_scattered and np.count_nonzero(before[near]) >= _FEWEST_VALUES
        if is_tested and after[near].sum() < (1 - _SHARE_OF_ALL) * before[near].sum():
            found |= kind
        found |= odd & (by_element(after) < (1 - _SHARE_OF_ONE) * by_element(before))
    return found & ~faults.free_positions


def _without_strain(points: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The lengths of the shifts, less the affine ones that a wrong level of the speed mimics."""
    affine = np.c_[np.ones(len(points)), (points - points.mean(axis=0)) / (np.ptp(points) or 1)]
    return np.linalg.norm(shifts - affine @ np.linalg.lstsq(affine, shifts)[0], axis=1)


def are_arrays(elements: Elements, faults: Faults) -> bool:
    """Whether most sources or most receivers are free."""
    parts = faults.free_positions[elements.of_source], faults.free_positions[: elements.channels]
    return any(part.mean() > 0.5 for part in parts)


def first_shifts(
    rays: Rays, elements: Elements, waves: np.ndarray, weights: np.ndarray, faults: Faults
) -> np.ndarray:
    """Of the free elements, from afar."""
    has_gains = bool((faults.free_positions[: elements.channels] | faults.free_receivers).any())
    return rays.fit(waves, weights, faults.free_positions, has_gains, _SWEEPS).shifts


def has_moved(faults: Faults, earlier: Faults, wavelength: float) -> bool:
    change = (faults.shifts - earlier.shifts)[faults.free_positions]
    return bool(np.sum(change**2) > len(change) * (_FINE / 6 * wavelength) ** 2)


def tie(faults: Faults, wavelength: float) -> None:
    """Those that have come back to their stated places, unless most of an array have not."""
    is_off = np.linalg.norm(faults.shifts, axis=1) > _FINE / 2 * wavelength
    if is_off.sum() <= max(faults.free_positions.sum() / 2, 2):
        faults.free_positions &= is_off
        faults.shifts[~is_off] = 0
