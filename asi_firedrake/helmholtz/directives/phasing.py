"""A start that is out of phase is first moved to one that is not, with few eigenfunctions.

A scan along the Laplacian's lowest eigenfunction finds the right cycle on the whole. The next ones
then fit the slope of the phase, which skips no cycle, and at last the phase itself.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from ...core.news import announce
from ...core.parallel import extremes, total
from ...inversion.history import Finding
from ...inversion.objective import Objective
from ...inversion.parts import Attempt, Directive
from ...inversion.unknown import Unknown
from ...spectral.basis import products
from ...spectral.eigen import refined_modes
from ..misfit import Misfit
from ..screening.phase import PhaseError, Phases
from .screening import Screening, blocks_in

_MODES, _SWEEPS, _EVALUATIONS = 40, 3, 8
# In periods: a step of the scan, and how far it goes either way.
_TURN, _REACH = 0.25, 2.0
# Likewise at most, in the searched field's scale.
_STRIDE, _RANGE = 0.25, 1.4
# Of the longest offset, the side of the squares within which receivers are compared.
_WINDOW = 1 / 6
# A second frequency below this multiple of the first has a beat that is much slower than either.
_BEAT = 1.5


@dataclass(frozen=True)
class Phasing(Directive):
    screening: Screening

    def applies(self, attempt: Attempt) -> bool:
        return self.screening.experiment.survey.has_offsets and self.screening.applies(attempt)

    def begin(self, attempt: Attempt) -> None:
        if attempt.progress.history or attempt.progress.rescues:
            return
        screening, unknown, start = self.screening, attempt.unknowns[0], attempt.unknowns[0].w
        waves, block = blocks_in(attempt.objective.functional)
        frequency = screening.experiment.survey.frequency[waves.model.rows]
        is_lowest = frequency == frequency.min()
        phases = screening.phases(rows := waves.model.rows[is_lowest])

        def error() -> PhaseError:
            attempt.objective.at_iterate()
            return phases.error(waves.predicted()[is_lowest])

        if not (before := error()).is_out:
            announce(str(before))
            return
        after, outcome = before, "cycles may be skipped"
        if attempt.method.may_begin_again and not any(u.values for u in attempt.unknowns):
            announce(f"{before}: looking for one that is in phase", logging.WARNING)
            self._search(attempt, rows, phases, _smooth_changes(unknown))
            if (after := error()).is_out:
                unknown.w, outcome = start, f"none in phase was found, and {outcome}"
            else:
                outcome = "the run began from a smooth medium that is in phase"
                # Beneath strata the cure may have missed salt, which short offsets still lead to.
                is_short = len(block.positions) < len(waves.model.rows)
                attempt.is_needless = is_short and unknown.starts_uniform()
                screening.begin_afresh(attempt)
            announce(outcome)
        details = {
            "frequency": before.frequency,
            "offset": before.offsets.tolist(),
            "before": before.periods.tolist(),
            "after": after.periods.tolist(),
            "cured": not after.is_out,
        }
        attempt.progress.rescues.append(Finding("phase", f"{before}: {outcome}", details))

    def _search(
        self, attempt: Attempt, rows: np.ndarray, phases: Phases, modes: np.ndarray
    ) -> None:
        experiment = self.screening.experiment
        survey, longest = experiment.survey, experiment.survey.select(rows).offsets().max()
        # It turns the phase by no more than a step should.
        stride = 2 * _TURN * experiment.wavelength(rows) / longest
        with self._detour(attempt, rows) as objective:
            _scan(objective, phases, modes[0], stride)
        lowest = survey.frequencies[survey.frequencies >= survey.frequency[rows[0]]][:2]
        rows = experiment.rows(lowest[lowest < _BEAT * lowest[0]])
        with self._detour(attempt, rows) as objective:
            for window in (_WINDOW * longest, np.inf):
                _fit(objective, self.screening.phases(rows).misfit(window), stride * modes, attempt)

    @contextmanager
    def _detour(self, attempt: Attempt, rows: np.ndarray) -> Iterator[Objective]:
        media = [unknown.medium() for unknown in attempt.unknowns]
        with attempt.objective.detour(self.screening.functional(media, rows)) as objective:
            yield objective


def _smooth_changes(unknown: Unknown) -> np.ndarray:
    """Eigenfunctions, each as large as it is likely. The first peaks at the field's scale."""
    laplacian = unknown.laplacian
    block = refined_modes(laplacian, min(_MODES, laplacian.unknowns), unknown.w[None][:0], _SWEEPS)
    values, vectors = np.linalg.eigh(products(laplacian.stiffness, block, block))
    values = values.clip(0) + unknown.smoother.domain_size**-2
    modes = np.sqrt(values[0] / values)[:, None] * (vectors.T @ block)
    least, greatest = extremes(unknown.comm, modes[0])
    return unknown.scale / max(least, greatest, key=abs) * modes


def _value_at(objective: Objective, w: np.ndarray) -> float:
    return objective.at_fields([w, *(unknown.w for unknown in objective.unknowns[1:])])


def _scan(objective: Objective, phases: Phases, mode: np.ndarray, stride: float) -> None:
    unknown, block = objective.unknowns[0], blocks_in(objective.functional)[1]
    block.misfit = phases.misfit()
    values = {0.0: _value_at(objective, unknown.w)}
    at_start = block.predicted().copy()
    for step in (stride, -stride):
        place, turned, last = 0.0, 0.0, at_start
        while turned < _REACH and abs(place) < _RANGE:
            place += np.clip(step, -_STRIDE, _STRIDE)
            values[place] = _value_at(objective, unknown.w + place * mode)
            turn, last = phases.turn(last, block.predicted()), block.predicted().copy()
            turned, step = turned + turn, step * _TURN / max(turn, _TURN / 2)
    unknown.w = unknown.mapping.admissible(unknown.w + min(values, key=values.__getitem__) * mode)


def _fit(objective: Objective, misfit: Misfit, modes: np.ndarray, attempt: Attempt) -> None:
    unknown = objective.unknowns[0]
    blocks_in(objective.functional)[1].misfit = misfit

    def value_and_slope(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        value = _value_at(objective, unknown.w + coefficients @ modes)
        found = value, total(unknown.comm, modes @ objective.derivative()[0])
        # Rounding must not give the members of an ensemble different numbers of steps.
        return found if attempt.members is None else attempt.members.comm.bcast(found)

    found = scipy.optimize.minimize(
        value_and_slope,
        np.zeros(len(modes)),
        jac=True,
        method="L-BFGS-B",
        options={"maxfun": _EVALUATIONS},
    )
    unknown.w = unknown.mapping.admissible(unknown.w + found.x @ modes)
