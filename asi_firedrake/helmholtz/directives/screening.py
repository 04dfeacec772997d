"""The reviewer that `stages()` hands to `invert`. It keeps the faults known during a run."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from pyadjoint import ReducedFunctional
from pyadjoint.enlisting import Enlist

from ...core.ledger import Ledger
from ...core.news import announce
from ...inversion.history import Finding, Media
from ...inversion.parts import Attempt, Outcome
from ...inversion.stage import Reviewer, Stage, Stored
from ...inversion.state import number
from ..acquisition.survey import Survey
from ..blocks import HelmholtzBlock, MisfitBlock
from ..experiment import Experiment
from ..fit import Fit, fit_of
from ..screening import preflight, report, whiteness
from ..screening.corrections import Corrections
from ..screening.faults import Faults
from ..screening.imprint import imprint
from ..screening.layout import Layout
from ..screening.phase import Phases
from ..screening.positions import Sought, are_arrays, has_moved
from ..screening.survey_review import SurveyReview
from ..solver.model import Amended

# Beyond this noise level, fitting on past the noise grows spots that later stages cannot undo.
_DROWNING_NOISE, _NOISE_MARGIN = 0.8, 1.05
# A stage is stuck above this multiple of the noise's misfit, if a share of the data is left too.
STUCK = 1.08
# Data that still seem sound after so many iterations of a stage are left alone until its end.
_EARLY_ITERATIONS = 2
# A correction that changes the misfit by this share is announced.
_JUMP = 0.1


@dataclasses.dataclass
class Surprises:
    # Those that stood out when the last new frequencies were still held out.
    sources: list[int] = number("badly_predicted", ())


class Screening(Reviewer):
    """`first_stages` lead the run, and `plain_first_stages` one that has no corrections."""

    keeps_for_run = (Surprises,)

    def __init__(
        self, experiment: Experiment, corrections: Corrections, noise: float | None, check: bool
    ) -> None:
        self.experiment, self._noise, self._check = experiment, noise, check
        self.survey_review = SurveyReview(experiment, corrections)
        self.corrects_background = (
            corrections.background if experiment.survey.sources.inside else False
        )
        self.has_ensemble = experiment.pool.ensemble is not None
        self.preparation = Ledger()
        self.first_stages: list[Stage] = []
        self.plain_first_stages: list[Stage] = []
        self._faults = Faults.none_in(experiment.survey)
        self._layout: Layout | None = None

    def functional(self, media: Media, rows: np.ndarray) -> ReducedFunctional:
        """The misfit of `rows`, corrected for the faults known so far."""
        fields = list(Enlist(media))
        misfit = self.survey_review.misfit(self._faults, rows)
        return self.experiment.functional(fields, rows, misfit, self._amended(fields))

    def _amended(self, fields: list) -> Amended:
        is_uniform = len(fields) == self.experiment.equation.least_fields
        return Amended(self._faults.loss if is_uniform else None, self._moved())

    def _moved(self) -> Survey | None:
        shifts = self._faults.shifts
        return self.experiment.survey.shifted(shifts) if shifts.any() else None

    def phases(self, rows: np.ndarray) -> Phases:
        survey = self.experiment.survey
        return Phases(survey.select(rows), self._faults.allowance(survey, rows))

    def fit(self, media: Media) -> Fit:
        """The corrected predictions of all measurements."""
        fields, rows = list(Enlist(media)), self.experiment.rows(None)
        misfit = self.survey_review.misfit(self._faults, rows)
        return fit_of(self.experiment, fields, self._amended(fields), self._faults, misfit)

    def described(self) -> dict[str, object]:
        return {
            f"correction of {name}": on for name, on in vars(self.survey_review.corrections).items()
        }

    def applies(self, attempt: Attempt) -> bool:
        """A stage that has been given another functional is left alone."""
        functional = attempt.objective.functional
        blocks = functional.tape.get_blocks() if isinstance(functional, ReducedFunctional) else []
        is_ours = [type(block) for block in blocks] == [HelmholtzBlock, MisfitBlock]
        return is_ours and attempt.reviewer is self

    def check(self) -> None:
        experiment, survey, coherence = self.experiment, self.experiment.survey, 0.0
        if not self._check or survey.data is None:
            return
        if survey.has_offsets:
            coherence = preflight.check_travel(survey, *experiment.start_speeds)
        elif survey.receivers.inside:
            coherence = preflight.check_convention(survey, experiment.predict_at_start)
        if self._noise is not None:
            preflight.check_noise(survey, self._noise, coherence)
        if (error := experiment.mesh_error()) > whiteness.LEFT:
            announce(whiteness.about_the_mesh(error))

    def restore(self, stored: Stored | None) -> None:
        self._faults = Faults.none_in(self.experiment.survey)
        if stored is not None:
            self._faults.restore(stored)

    def forget(self) -> None:
        """A wrong minimum makes sound instruments look faulty, and true faults are found again.

        The positions stay, as the given start tells them best.
        """
        kept = {name: getattr(self._faults, name) for name in ("shifts", "free_positions")}
        self._faults = dataclasses.replace(Faults.none_in(self.experiment.survey), **kept)

    def moves_arrays(self) -> bool:
        return are_arrays(self.experiment.survey.elements, self._faults)

    def stored(self) -> Stored:
        return self._faults.stored()

    def plain_stages(self, stages: Sequence[Stage]) -> list[Stage]:
        count = len(self.first_stages)
        if [one.functional for one in stages[:count]] == [
            one.functional for one in self.first_stages
        ]:
            stages = [*self.plain_first_stages, *stages[count:]]
        return [dataclasses.replace(stage, reviewer=None) for stage in stages]

    def enter(self, attempt: Attempt) -> None:
        if attempt.stated_noise is not None:
            scale = float(blocks_in(attempt.objective.functional)[1].misfit.noise_scale)
            attempt.objective.noise_misfit = scale * attempt.stated_noise

    def begin(self, attempt: Attempt) -> None:
        """Screen the data that are new to this stage, before they can pull on the medium."""
        self._revise(attempt, False, "arrays" if attempt.is_coarsest else None)
        history, functional = attempt.progress.history, attempt.objective.functional
        attempt.objective.at_iterate()
        survey, predicted = self._measured(functional)
        held_out = survey.frequency > ((history[-1].frequency if history else None) or np.inf)
        if held_out.any() and attempt.method.fits_closely and survey.receivers.inside:
            misfit = blocks_in(functional)[1].misfit
            found = whiteness.badly_predicted(survey, misfit, predicted, held_out)
            attempt.states[Surprises].sources = found

    def begin_afresh(self, attempt: Attempt) -> None:
        earlier = self._faults
        self.forget()
        self._apply(attempt, earlier)
        self.begin(attempt)

    def review(self, attempt: Attempt, outcome: Outcome) -> Outcome:
        finished = outcome.finished
        if not finished and self._is_drowned(attempt):
            finished = "the misfit reached the noise, which outweighs the signal"
        settled = bool(finished) and attempt.method.fits_closely
        is_early = attempt.progress.iteration < _EARLY_ITERATIONS
        # Later, a false spot beside a source may have hidden its shift.
        misplaced: Sought | None = "all" if settled or (is_early and attempt.is_coarsest) else None
        is_due = settled or is_early or self.corrections()
        renewed = bool(is_due) and self._revise(attempt, settled, misplaced)
        return dataclasses.replace(outcome, finished=finished, renewed=renewed)

    def _revise(self, attempt: Attempt, settled: bool, misplaced: Sought | None) -> bool:
        """Look at the residual, and correct the misfit in place. True if it has new unknowns."""
        attempt.objective.at_iterate()
        if self.survey_review.corrections == Corrections.none():
            return False
        functional = attempt.objective.functional
        waves, block = blocks_in(functional)
        rows, known = waves.model.rows[block.positions], self._faults
        if self._layout is None or not np.array_equal(self._layout.rows, rows):
            self._layout = Layout(self.experiment.survey, rows)
        review = self.survey_review
        if len(functional.controls) > self.experiment.equation.least_fields:
            review = SurveyReview(
                self.experiment, dataclasses.replace(review.corrections, quality=False)
            )
        # A stage of short offsets has predicted the far ones too.
        placed, predicted = review.placed(
            known, waves.model.rows, waves.predicted(), settled, misplaced
        )
        self._faults = review.revised(placed, self._layout, predicted[block.positions], settled)
        if self._faults.same_as(known):
            return False
        before = attempt.objective.at_iterate()
        self._apply(attempt, known)
        if abs(attempt.objective.at_iterate() - before) > _JUMP * before:
            kinds = ", ".join(one.kind.replace("_", " ") for one in self.corrections())
            announce(f"the misfit is now corrected for: {kinds or 'nothing'}")
        # The medium has settled around the old positions.
        wavelength = attempt.resolution or np.inf
        is_moved = settled and has_moved(self._faults, known, wavelength)
        return is_moved or self._faults.exceeds(known)

    def _apply(self, attempt: Attempt, earlier: Faults) -> None:
        (waves, block), faults = blocks_in(attempt.objective.functional), self._faults
        block.misfit = self.survey_review.misfit(faults, waves.model.rows[block.positions])
        loss, survey = waves.model.amended
        if loss is not None:
            loss = self.experiment.equation.uniform_loss if faults.loss is None else faults.loss
        is_moved = not np.array_equal(faults.shifts, earlier.shifts)
        waves.model.amended = Amended(loss, self._moved() if is_moved else survey)
        attempt.objective.forget()
        self.enter(attempt)

    def _is_drowned(self, attempt: Attempt) -> bool:
        """Whether the data are mostly noise, and nothing else is left of their residual."""
        attempt.objective.at_iterate()
        block = blocks_in(attempt.objective.functional)[1]
        misfit, least = block.get_outputs()[0].saved_output, block.misfit.of_noise(_DROWNING_NOISE)
        if not self.survey_review.corrections.noise_levels or misfit < least:
            return False
        return misfit < _NOISE_MARGIN * (block.noise_misfit() or 0)

    def is_stuck(
        self, functional: ReducedFunctional, noise_misfit: float | None, margin: float = 1.0
    ) -> bool:
        """Whether much more than noise is left: at least that share of the usual `margin`."""
        block = blocks_in(functional)[1]
        misfit, left = block.get_outputs()[0].saved_output, block.misfit.of_noise(whiteness.LEFT)
        # What is left of a scattered field is mostly model error, which no start can mend.
        if not self.experiment.survey.receivers.inside or misfit < margin * left:
            return False
        noise = block.noise_misfit() if noise_misfit is None else noise_misfit
        return noise is not None and misfit - noise > margin * max((STUCK - 1) * noise, left)

    def corrections(self) -> list[Finding]:
        survey, equation = self.experiment.survey, self.experiment.equation
        return report.findings(survey, self._faults, equation.uniform_loss, equation.spreading)

    def remarks(self, attempt: Attempt) -> list[Finding]:
        progress, functional = attempt.progress, attempt.objective.functional
        misfit, noise, found = attempt.objective.at_iterate(), progress.noise_misfit, []
        block, (survey, predicted) = blocks_in(functional)[1], self._measured(functional)
        counted = block.misfit.weights > 0
        left, data = block.misfit.residual(predicted)[counted], block.misfit.data[counted]
        progress.residual = float(np.linalg.norm(left) / (np.linalg.norm(data) or 1))
        is_amiss, mesh = progress.fitted is False, self.experiment.mesh_error()
        if noise is not None:
            progress.noise_level = block.misfit.level_of(noise)
            # A scattered field, or a loose fit, always leaves more than its noise.
            if attempt.method.fits_closely and survey.receivers.inside and not is_amiss:
                if is_amiss := self.is_stuck(functional, noise):
                    found.append(whiteness.stuck(misfit, noise))
                is_amiss |= whiteness.has_structure(survey, block.misfit, predicted, noise, mesh)
        if sources := attempt.states[Surprises].sources:
            found.append(whiteness.surprising(survey, sources))
        if survey.sources.points is not None and survey.sources.inside and attempt.resolution:
            found += imprint(attempt.unknowns[0], survey.sources.points, attempt.resolution)
        if is_amiss:
            found.append(whiteness.diagnosis(survey, block.misfit, predicted, mesh))
        shown = block.noise_misfit() if self._noise else None
        if (
            self._noise
            and shown is not None
            and (level := block.misfit.level_of(shown)) < self._noise / 3
        ):
            message = (
                f"noise = {self._noise:g} was given, but the residual shows only {level:.2g}: "
                "the run may have stopped early, so lower noise or leave it out"
            )
            found.append(Finding("noise", message, {"given": self._noise, "seen": level}))
        return found

    def _measured(self, functional: ReducedFunctional) -> tuple[Survey, np.ndarray]:
        waves, block = blocks_in(functional)
        return self.experiment.survey.select(waves.model.rows[block.positions]), block.predicted()


def blocks_in(functional: ReducedFunctional) -> tuple[HelmholtzBlock, MisfitBlock]:
    waves, misfit = functional.tape.get_blocks()
    return waves, misfit
