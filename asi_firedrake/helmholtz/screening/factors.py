"""Which source and receiver factors the data call for, and whether they call for another Q."""

import numpy as np

from ..misfit import Misfit
from .faults import Faults
from .layout import Layout, complex_median, quantiles, ratio, sums
from .robust import RobustFit

_SIGNIFICANT = 5.0
# Before the medium has settled, its error shifts a shot's factor too, but by less than this, in
# the complex logarithm, and it lowers the share of the shot that the factor explains.
_GROSS, _COHERENT = 0.9, 0.6
# Afterwards a factor is freed if it is this far from 1, and accounts for this share of the misfit
# that it bears on. It is tied again within half of that distance, or of the significance.
_FINE, _SHARE = 0.03, 0.04
# The medium takes up most of a factor that all sources share, so less of that one will do.
_SHARED_STRICTNESS = 0.4
# Antennas differ from ideal ones by a tenth or so, and no medium inside the mesh can hide a fault
# of theirs. So in a scattered field, gains and sources have to be so many times as far off. A
# target that is a millimetre off the turntable's axis shifts the phases of half the sources.
_SCATTERED_GAINS, _SCATTERED_SOURCES = 5.0, 10.0
_ODD_GAIN, _DEAD = 0.3, 0.15


def free_receivers(fit: RobustFit, faults: Faults, settled: bool) -> np.ndarray:
    """Frees the gains that stand out, or all if they scatter. Returns the dead receivers.

    The medium's error changes smoothly from one receiver to the next, and a fault does not.
    """
    gains, errors, seen = fit.gains, fit.gain_errors, np.isfinite(fit.gain_errors)
    if not seen.any():
        return seen
    nearby = complex_median(gains[fit.layout.receiver_neighbours], axis=1)
    gap = np.minimum(np.abs(gains - nearby), np.abs(gains - 1))
    dead, layout = (np.abs(gains) < _DEAD) & (_SIGNIFICANT * errors < 1), fit.layout
    if layout.is_towed:
        # A channel keeps its offset, so beneath level strata the medium's error acts as a gain too.
        sizes = ratio(np.abs(layout.data), np.abs(fit.strengths[layout.shot] * fit.predicted))
        dead &= (gap > _ODD_GAIN) | (quantiles(sizes, layout.receiver, len(gap), fit.live) < _DEAD)
    else:
        # A whole stretch of reversed receivers does not stand out from its neighbours.
        gap = np.where(gains.real < -0.5, np.abs(gains - 1), gap)
    odd = (gap > _ODD_GAIN) & (gap > _SIGNIFICANT * errors)
    scatter = (
        np.median(gap[seen]) > _FINE * (_SCATTERED_GAINS if fit.layout.is_scattered else 1.0)
        and np.median((gap / errors)[seen]) > 1.5
        and (settled or not layout.is_towed)
    )
    all_were_free = faults.free_receivers[seen].all()
    faults.free_receivers[seen] = (odd | scatter | (all_were_free and not settled))[seen]
    faults.receiver_factors[seen] = np.where(faults.free_receivers, gains, 1)[seen]
    return dead


def free_gross_sources(fit: RobustFit, faults: Faults, sources: bool, calibration: bool) -> None:
    """Frees what no error of the medium could mimic, judged by each shot's nearest receivers."""
    layout = fit.layout
    factors, errors, explained = (
        one.reshape(layout.shots) for one in fit.shot_factors(layout.near)
    )
    clear = (explained > _COHERENT) & (np.abs(factors) > _SIGNIFICANT * errors)
    for frequency in np.flatnonzero(clear.any(axis=1)):
        usual = _usual(factors[frequency, clear[frequency]])
        is_off = (
            abs(np.log(usual)) > _GROSS
            and clear[frequency].sum() >= np.isfinite(errors[frequency]).sum() / 2
        )
        faults.free_calibration |= bool(calibration and is_off)
        relative = factors[frequency] / (
            usual if is_off or faults.free_calibration or layout.is_scattered else 1
        )
        odd = clear[frequency] & (np.abs(np.log(relative + 1e-300)) > _GROSS)
        faint = (np.abs(relative) < _DEAD) & (_SIGNIFICANT * errors[frequency] < abs(usual))
        faults.free_sources |= sources & (odd | faint)


def free_fine_sources(
    layout: Layout,
    misfit: Misfit,
    predicted: np.ndarray,
    faults: Faults,
    sources: bool,
    calibration: bool,
) -> None:
    """Frees the factors that would take a real share off the misfit of a settled medium."""
    waves = misfit.strengths(predicted) * predicted
    residual = layout.data - waves
    if calibration and not faults.free_calibration:
        everything = np.zeros_like(layout.frequency)
        if _called_for(
            misfit, waves, residual, layout.frequency, everything, _SHARED_STRICTNESS
        ).any():
            faults.free_calibration = True
    if faults.free_calibration or layout.is_scattered:
        residual = _without(misfit, waves, residual, layout.frequency)
    if sources:
        strictness = _SCATTERED_SOURCES if layout.is_scattered else 1.0
        called = _called_for(misfit, waves, residual, layout.shot, layout.source, strictness)
        faults.free_sources[: len(called)] |= called


def update_sources(fit: RobustFit, faults: Faults, settled: bool) -> None:
    """Notes the free factors' values, and ties those that a settled medium has brought to 1."""
    layout = fit.layout
    factors = fit.strengths.reshape(layout.shots)
    seen = layout.by_shot(fit.weights * np.abs(fit.predicted)).reshape(layout.shots) > 0
    precisions = fit.strength_errors.reshape(layout.shots) ** -2
    usual, usual_precisions = np.ones((len(factors), 1), dtype=complex), np.zeros((len(factors), 1))
    if faults.free_calibration or layout.is_scattered:
        for frequency in np.flatnonzero(seen.any(axis=1)):
            tied = seen[frequency] & ~faults.free_sources
            among = frequency, tied if tied.any() else seen[frequency]
            usual[frequency] = _usual(factors[among])
            usual_precisions[frequency] = precisions[among].sum()
    own = np.where(seen, factors / usual, 1)
    if settled:
        least = _FINE / 2 * (_SCATTERED_SOURCES if layout.is_scattered else 1.0)
        is_off = _differ_from_one(own, np.abs(usual) ** 2 * precisions, least)
        faults.free_sources &= is_off | ~seen.any(axis=0)
        faults.free_calibration &= _differ_from_one(usual, usual_precisions, _FINE / 2).item()
    estimates = np.where(faults.free_sources, own, 1) * (usual if faults.free_calibration else 1)
    present = seen.any(axis=1)
    faults.shot_factors[present] = estimates[present]


def update_loss(
    layout: Layout,
    misfit: Misfit,
    predicted: np.ndarray,
    faults: Faults,
    given: float,
    speed: float,
    settled: bool,
) -> None:
    """A Gauss-Newton step in a uniform 1 / Q, whose effect is taken as that on the direct wave."""
    if layout.offsets is None or (faults.loss is None and not settled):
        return
    waves = misfit.strengths(predicted) * predicted
    decay = np.pi * layout.hertz * layout.offsets / speed
    # A change of all amplitudes alike is the sources' business.
    effect = _without(misfit, waves, -decay * waves, layout.shot)
    residual, weights = layout.data - waves, misfit.weights
    if not (energy := weights @ np.abs(effect) ** 2):
        return
    present = given if faults.loss is None else faults.loss
    step = max(float((weights @ (effect.conj() * residual)).real / energy), -present)
    reach = np.sqrt((weights @ np.abs(decay * waves) ** 2) / (weights @ np.abs(waves) ** 2))
    share = step**2 * energy / (weights @ np.abs(residual) ** 2)
    if faults.loss is None:
        if abs(step) * reach > _FINE and share > max(_SHARE, _SIGNIFICANT**2 / len(waves)):
            faults.loss = present + step
    elif settled and abs(present + step - given) * reach < _FINE / 2:
        faults.loss = None
    elif abs(step) * reach > _FINE / 10:
        faults.loss = present + step


def _differ_from_one(factors: np.ndarray, precisions: np.ndarray, least: float) -> np.ndarray:
    """For each column: by more than `least` somewhere, and by more than chance in a chi-square."""
    gaps, counts = np.abs(factors - 1), np.count_nonzero(precisions, axis=0)
    is_significant = (precisions * gaps**2).sum(axis=0) > _by_chance(counts, _SIGNIFICANT / 2)
    return is_significant & (gaps > least).any(axis=0)


def _by_chance(counts: np.ndarray, deviations: float) -> np.ndarray:
    """The most that so many complex factors take off the squares of noise of unit variance."""
    return counts + deviations * (np.sqrt(counts) + 2)


def _usual(factors: np.ndarray) -> complex:
    """The mean of the factors near the one that lies nearest to all others."""
    central = factors[np.abs(factors[:, None] - factors).sum(axis=1).argmin()]
    return complex(factors[np.abs(factors - central) <= 0.5 * abs(central)].mean()) or 1.0


def _corrections(
    misfit: Misfit, waves: np.ndarray, values: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """For each value, the multiple of `waves` that is nearest to `values` over its group."""
    count = groups.max() + 1
    overlap = sums(misfit.weights * waves.conj() * values, groups, count)
    return ratio(overlap, sums(misfit.weights * np.abs(waves) ** 2, groups, count))[groups]


def _without(
    misfit: Misfit, waves: np.ndarray, values: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    return values - _corrections(misfit, waves, values, groups) * waves


def _called_for(
    misfit: Misfit,
    waves: np.ndarray,
    residual: np.ndarray,
    groups: np.ndarray,
    owners: np.ndarray,
    strictness: float = 1.0,
) -> np.ndarray:
    """For each owner, whether a factor on each of its groups is large, significant and useful."""
    change = _corrections(misfit, waves, residual, groups) * waves
    gain, size, before = (
        np.bincount(owners, misfit.weights * np.abs(one) ** 2) for one in (change, waves, residual)
    )
    values = np.bincount(owners, misfit.weights > 0)
    factors = np.bincount(owners[np.unique(groups, return_index=True)[1]], minlength=len(values))
    by_chance = ratio(_by_chance(factors, _SIGNIFICANT), values, 1.0)
    is_large = gain > (strictness * _FINE) ** 2 * size
    return is_large & (gain > np.maximum(min(strictness**2 * _SHARE, 0.5), by_chance) * before)
