"""The weighted least-squares misfit, with unknown source strengths eliminated."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..errors import InputError
from .acquisition.survey import Survey
from .statics import Statics, indicators
from .twins import twins_in

NORMALISATIONS = ("source", "frequency", "none")
SOURCE_STRENGTHS = ("known", "refined", "shared", "each")
# What holds a refined strength near one, as a share of the data's own pull on it. Without it, a
# weak scatterer's contrast could be traded for strength.
_TRUST = 0.1
_MOST_SWEEPS, _STATIC_SWEEPS, _SETTLED = 40, 10, 1e-8
_DIFFERENCE = 1e-4


class Linearised(NamedTuple):
    """The change of the weighted residual, and that of the derivative after Gauss and Newton."""

    residual: np.ndarray
    derivative: np.ndarray


class Split(NamedTuple):
    """Terms of the misfit, for the `rows` that have a twin, scaled to stand for all rows.

    `noise` is what twins' residuals do not share, and `shared` what they do. `data` is the term
    for no prediction at all.
    """

    rows: np.ndarray
    noise: np.ndarray
    shared: np.ndarray
    data: np.ndarray


@dataclass(frozen=True)
class Allowance:
    """For the faults of a survey, by measurement.

    `value_weights` act before a shot is divided by its norm, and `shot_weights` after. Each of the
    `families` numbers the groups that get an unknown factor on top of `factors`; -1 gets none.
    `turns` are the matrix and the owners of any `Statics`.
    """

    value_weights: np.ndarray
    shot_weights: np.ndarray
    factors: np.ndarray
    families: list[np.ndarray]
    turns: tuple[scipy.sparse.csr_array, np.ndarray] | None = None


class Misfit:
    """Half the weighted sum of squared residuals.

    Unless `normalise` is "none", each shot (or frequency) is divided by the norm of its data and
    their mean is taken, so that the value is half the mean squared relative residual.
    """

    def __init__(
        self,
        survey: Survey,
        normalise: str,
        source_strengths: str,
        allowance: Allowance | None = None,
    ) -> None:
        if survey.data is None:
            raise InputError("the survey has no data to fit: use survey.with_data(values)")
        self._survey, self.data, self.weights = survey, survey.data, survey.weights
        self.shots = shots = survey.shots()
        power = np.abs(self.data) ** 2
        plain_energy = self.weights @ power
        if allowance is not None:
            self.weights = self.weights * allowance.value_weights
        frequencies = np.searchsorted(survey.frequencies, survey.frequency)
        # The noise of a given level shrinks with the energy that is set aside, unless normalised.
        self.noise_scale = (
            self.weights @ power / (plain_energy or 1) if normalise == "none" else 1.0
        )
        if normalise != "none":
            groups = shots if normalise == "source" else frequencies
            energy = np.bincount(groups, self.weights * power)
            live = energy > 0
            if not live.any():
                raise InputError("the data are all zero, or all have zero weight")
            self.weights = self.weights * (live / np.where(live, energy, 1))[groups] / live.sum()
        self.of_no_prediction = 0.5 * float(self.weights @ power)
        self._factors = np.ones(len(shots)) if allowance is None else allowance.factors
        if allowance is not None:
            self.weights = self.weights * allowance.shot_weights

        # Each family of unknown factors, with what holds each of them near 1.
        trust = _TRUST * self.weights * power
        self._families: list[tuple[np.ndarray, np.ndarray]] = []
        if source_strengths != "known":
            groups = shots if source_strengths == "each" else frequencies
            self._families.append(
                (groups, np.bincount(groups, trust) * (source_strengths == "refined"))
            )
        for groups in allowance.families if allowance is not None else []:
            held = np.bincount(groups + 1, trust) * (not survey.receivers.inside)
            held[0] = np.inf
            self._families.append((groups + 1, held))
        self._statics = None
        if allowance is not None and allowance.turns is not None:
            free = [indicators(groups)[:, np.isfinite(held)] for groups, held in self._families]
            self._statics = Statics(*allowance.turns, self.weights * power, free)
        is_coupled = len(self._families) > 1 or self._statics
        self._sweeps = _MOST_SWEEPS if is_coupled else len(self._families)

    def strengths(self, predicted: np.ndarray) -> np.ndarray:
        """For each measurement, the complex factor on its prediction that fits the data best."""
        return self._fit(predicted)[0]

    def statics(self, predicted: np.ndarray) -> np.ndarray:
        """Those that fit the data best."""
        return self._fit(predicted)[2]

    def _fit(self, predicted: np.ndarray) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """The strengths, by alternating least squares; each family's factors, and the statics."""
        factors = [np.ones(len(held), dtype=complex) for _, held in self._families]
        parts = [np.ones(len(predicted), dtype=complex) for _ in factors]
        strengths = fixed = self._factors
        statics = np.zeros(len(self._statics.holds) if self._statics else 0)
        for sweep in range(self._sweeps):
            if self._statics and sweep:
                pulls = self.weights * ((strengths * predicted).conj() * self.data).imag
                statics += self._statics.step(statics, pulls)
                fixed = self._factors * np.exp(1j * (self._statics.turns @ statics))
            for index, (groups, held) in enumerate(self._families):
                others = math.prod(parts[:index] + parts[index + 1 :], start=fixed)
                waves, free = others * predicted, np.isfinite(held)
                overlap = _sums(groups, self.weights * waves.conj() * self.data)
                energy = (np.bincount(groups, self.weights * np.abs(waves) ** 2) + held)[free]
                factors[index][free] = (overlap + held)[free] / np.where(energy > 0, energy, 1)
                parts[index] = factors[index][groups]
            before, strengths = strengths, math.prod(parts, start=fixed)
            if sweep and np.linalg.norm(strengths - before) < _SETTLED * np.linalg.norm(strengths):
                break
        return strengths, factors, statics

    def residual(self, predicted: np.ndarray) -> np.ndarray:
        return self.strengths(predicted) * predicted - self.data

    def value(self, predicted: np.ndarray) -> float:
        strengths, factors, statics = self._fit(predicted)
        holding = self._statics.holds @ statics**2 if self._statics else 0.0
        holding += sum(
            np.nan_to_num(held, posinf=0) @ np.abs(one - 1) ** 2
            for one, (_, held) in zip(factors, self._families, strict=True)
        )
        return 0.5 * float(self.weights @ np.abs(strengths * predicted - self.data) ** 2 + holding)

    def derivative(self, predicted: np.ndarray) -> np.ndarray:
        # The strengths are optimal, so their own change does not enter.
        strengths = self.strengths(predicted)
        return self.weights * strengths.conj() * (strengths * predicted - self.data)

    def curvature(self, predicted: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The change of `derivative` for a change of the predictions."""
        if not self._sweeps or not change.any():
            return self.weights * np.abs(self._factors) ** 2 * change
        # The fit of the strengths is an iteration, and cheap: a central difference follows it.
        step = _DIFFERENCE * (np.linalg.norm(predicted) or 1.0) / np.linalg.norm(change)
        ahead, behind = (self.derivative(predicted + sign * step * change) for sign in (1, -1))
        return (ahead - behind) / (2 * step)

    def linearised(self, predicted: np.ndarray, change: np.ndarray) -> Linearised:
        """For a change of the predictions, of which the strengths take up what they can."""
        strengths, factors, statics = self._fit(predicted)
        fitted, left = strengths * predicted, strengths * change
        holds = [
            np.where(np.isfinite(held), held * np.abs(one) ** 2, np.inf)
            for one, (_, held) in zip(factors, self._families, strict=True)
        ]
        shifts = [np.zeros_like(one) for one in factors]
        statics = np.zeros_like(statics)
        for sweep in range(self._sweeps):
            if self._statics and sweep < _STATIC_SWEEPS:
                step = self._statics.step(statics, -self.weights * (fitted.conj() * left).imag)
                statics, left = statics + step, left + 1j * fitted * (self._statics.turns @ step)
            for index, (groups, _held) in enumerate(self._families):
                left = left - fitted * shifts[index][groups]
                energy = np.bincount(groups, self.weights * np.abs(fitted) ** 2) + holds[index]
                overlap = _sums(groups, self.weights * fitted.conj() * left)
                shifts[index] = -overlap * (1 / np.where(energy > 0, energy, np.inf))
                left = left + fitted * shifts[index][groups]
        held_parts = [
            np.sqrt(np.nan_to_num(hold, posinf=0)) * shift
            for hold, shift in zip(holds, shifts, strict=True)
        ]
        held_parts += [np.sqrt(self._statics.holds) * statics] if self._statics else []
        residual = np.concatenate([np.sqrt(self.weights) * left, *held_parts])
        return Linearised(residual, self.weights * strengths.conj() * left)

    def of_noise(self, level: float) -> float:
        """The value at the true medium, where the noise has `level` times the clean data's norm."""
        return self.of_no_prediction * level**2 / (1 + level**2)

    def level_of(self, noise_misfit: float) -> float:
        """The inverse of `of_noise`, for the shots that kept their full weight."""
        share = min(noise_misfit / self.of_no_prediction, 0.9999)
        return math.sqrt(share / (1 - share))

    def of_incoherent_part(self, predicted: np.ndarray) -> float | None:
        """An estimate of the noise's share, or None if the measurements have no twins."""
        return None if (split := self.split(predicted)) is None else float(split.noise.sum())

    def split(self, predicted: np.ndarray) -> Split | None:
        used, strengths = np.flatnonzero(self.weights > 0), self.strengths(predicted)
        if len(used) < 2:
            return None
        # Receivers' gains differ from one to the next, and are left out of the comparison.
        shots = self.shots[used]
        sizes = np.bincount(shots, (self.weights * np.abs(strengths) ** 2)[used])
        waves = np.sqrt(sizes[shots] / np.bincount(shots)[shots]) * predicted[used]
        if (found := twins_in(self._survey.select(used), waves)) is None:
            return None
        rows, twins = (used[one] for one in found)
        residual = np.sqrt(self.weights) * (strengths * predicted - self.data)
        residual *= np.exp(-1j * np.angle(strengths))
        own, other, share = residual[rows], residual[twins], len(used) / len(rows)
        data = 0.5 * (self.weights * np.abs(self.data) ** 2)[rows]
        parts = 0.25 * np.abs(own - other) ** 2, 0.5 * (own * other.conj()).real, data
        return Split(rows, *(share * part for part in parts))


def _sums(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(groups, values.real) + 1j * np.bincount(groups, values.imag)
