"""One look at a survey beside its predictions: from the faults known so far to those known now."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from ..experiment import Experiment
from ..misfit import Misfit
from ..statics import indicators
from . import factors, positions, weights
from .corrections import Corrections
from .delays import update_delays
from .faults import Faults
from .layout import Layout
from .rays import Rays
from .robust import RobustFit


@dataclass(frozen=True)
class SurveyReview:
    """`corrections` has no None left in it, but for the background."""

    experiment: Experiment
    corrections: Corrections

    def misfit(self, faults: Faults, rows: np.ndarray) -> Misfit:
        """Further shifts and delays are eliminated in it, or a smooth one would pass for medium."""
        survey, shape = self.experiment.survey, faults.shifts.shape
        allowance = faults.allowance(survey, rows)
        if faults.free_positions.any():
            matrices, owners = (
                [self._rays(rows).turns(faults.free_positions)],
                [np.arange(faults.shifts.size) // shape[1]],
            )
            if faults.free_delays.any():
                ends = survey.elements.of_source[survey.source[rows]], survey.channels.of[rows]
                omega, count = 2 * np.pi * survey.frequency[rows], len(survey.elements)
                matrices.append(
                    sum(
                        indicators(end, count).multiply((omega * faults.free_delays[end])[:, None])
                        for end in ends
                    )
                )
                owners.append(count + np.arange(count))
            allowance = replace(
                allowance, turns=(scipy.sparse.hstack(matrices, "csr"), np.concatenate(owners))
            )
        return self.experiment.misfit(rows, allowance)

    def revised(
        self, known: Faults, layout: Layout, predicted: np.ndarray, settled: bool
    ) -> Faults:
        """A medium has `settled` at the end of a stage. Small faults show only then."""
        faults, allowed, survey = known.copy(), self.corrections, self.experiment.survey
        fit = RobustFit(layout, faults.lags(survey, layout.rows) * predicted)
        if allowed.delays and not layout.is_scattered and update_delays(fit, faults, settled):
            fit = RobustFit(layout, faults.lags(survey, layout.rows) * predicted)
        self._weigh(fit, faults, settled)
        sources = bool(allowed.sources)
        # A scattered field's size is the contrast's: it says nothing of the calibration.
        calibration = bool(allowed.calibration) and not layout.is_scattered
        factors.free_gross_sources(fit, faults, sources, calibration)
        factors.update_sources(fit, faults, settled)
        given = self.experiment.equation.uniform_loss
        if faults.exceeds(known) or not (settled or faults.loss is not None):
            return faults
        misfit = self.misfit(faults, layout.rows)
        if allowed.quality and given is not None:
            speed = self.experiment.typical_speed
            factors.update_loss(layout, misfit, predicted, faults, given, speed, settled)
        if settled and not faults.exceeds(known):
            factors.free_fine_sources(layout, misfit, predicted, faults, sources, calibration)
            factors.update_sources(fit, faults, False)
        return faults

    def placed(
        self,
        known: Faults,
        rows: np.ndarray,
        predicted: np.ndarray,
        settled: bool,
        sought: positions.Sought | None,
    ) -> tuple[Faults, np.ndarray]:
        """With corrected positions, and about what those predict."""
        survey, were_free = self.experiment.survey, known.free_positions.sum()
        if not (self.corrections.positions and survey.has_offsets and (sought or were_free)):
            return known, predicted
        faults, rays = known.copy(), self._rays(rows)
        if were_free:
            shifts = self.misfit(known, rows).statics(predicted)[: known.shifts.size]
            faults.shifts += shifts.reshape(known.shifts.shape)
        if sought:
            allowance = known.allowance(survey, rows)
            waves = allowance.factors * predicted * rays.turn(faults.shifts - known.shifts)
            misfit, frequency = self.experiment.misfit(rows, allowance), survey.frequency[rows]
            weights, top = misfit.weights * (misfit.data != 0), frequency == frequency.max()
            found = positions.misplaced(
                self._rays(rows[top]), survey.elements, waves[top], weights[top], faults, sought
            )
            if found.any():
                faults.free_positions |= found
                faults.shifts += positions.first_shifts(
                    rays, survey.elements, waves, weights, faults
                )
        if not faults.free_positions.any():
            return known, predicted
        faults.shifts = self.experiment.possible_shifts(faults.shifts, known.shifts)
        if settled:
            positions.tie(faults, rays.wavelength)
        return faults, predicted * rays.turn(faults.shifts - known.shifts)

    def _rays(self, rows: np.ndarray) -> Rays:
        # With the slowest speed, no step goes too far.
        return Rays(self.experiment.survey, rows, self.experiment.start_speeds[0])

    def _weigh(self, fit: RobustFit, faults: Faults, settled: bool) -> None:
        allowed, layout = self.corrections, fit.layout
        levels = weights.receiver_noise(fit) if allowed.noise_levels else np.ones(layout.receivers)
        seen = fit.counts > 0
        faults.receiver_weights[seen] = levels[seen] ** -2
        if allowed.receivers:
            faults.receiver_weights[factors.free_receivers(fit, faults, settled)] = 0
        if allowed.spikes:
            faults.value_weights[layout.rows] = weights.spike_weights(fit, levels)
        if allowed.noise_levels:
            weights.weigh_shots(fit, faults, settled)
        weights.set_aside_zeros(fit, faults, allowed.receivers, allowed.spikes)
