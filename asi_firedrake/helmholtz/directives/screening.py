"""The reviewer that `stages()` hands to `invert`. It keeps the faults known during a run."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from pyadjoint import ReducedFunctional
from pyadjoint.enlisting import Enlist

from ...core.ledger import Ledger
from ...inversion.history import Finding, Media
from ...inversion.parts import Attempt, Outcome
from ...inversion.stage import Reviewer, Stage, Stored
from ...inversion.state import number
from ..acquisition.survey import Survey
from ..blocks import HelmholtzBlock, MisfitBlock
from ..experiment import Experiment
from ..fit import Fit
from ..screening import preflight, report, whiteness
from ..screening.corrections import Corrections
from ..screening.faults import Faults
from ..screening.imprint import imprint
from ..screening.layout import Layout, ratio
from ..screening.survey_review import SurveyReview

# Beyond this noise level, fitting on past the noise grows spots that later stages cannot undo.
_DROWNING_NOISE, _NOISE_MARGIN = 0.8, 1.05
# A stage is stuck above this multiple of the noise's misfit, if a share of the data is left too.
STUCK = 1.08
# Data that still seem sound after so many iterations of a stage are left alone until its end.
_EARLY_ITERATIONS = 2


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
        self._experiment, self._noise, self._check = experiment, noise, check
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
        return self._experiment.functional(fields, rows, misfit, self._loss(fields))

    def _loss(self, fields: list) -> float | None:
        return self._faults.loss if len(fields) == self._experiment.equation.least_fields else None

    def fit(self, media: Media) -> Fit:
        """The corrected predictions of all measurements."""
        experiment, fields, faults = self._experiment, list(Enlist(media)), self._faults
        survey = experiment.survey
        misfit = self.survey_review.misfit(faults, np.arange(len(survey)))
        waves, counted = experiment.predict(fields, self._loss(fields)), misfit.weights > 0
        at_start = experiment.predict([experiment.start, *fields[1:]], self._loss(fields))
        strengths = misfit.strengths(waves)
        own = ratio(strengths, faults.receiver_factors[survey.channels.of])
        layout = Layout(survey, np.arange(len(survey)))
        wavelets = ratio(layout.by_shot(counted * own), layout.by_shot(1.0 * counted), np.nan)
        return Fit(
            survey,
            strengths * waves,
            counted,
            wavelets.reshape(layout.shots),
            experiment.start,
            misfit.strengths(at_start) * at_start,
        )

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
        experiment, survey, coherence = self._experiment, self._experiment.survey, 0.0
        if not self._check or survey.data is None:
            return
        if survey.sources.points is not None and survey.sources.inside:
            coherence = preflight.check_travel(survey, *experiment.start_speeds)
        elif survey.receivers.inside:
            coherence = preflight.check_convention(survey, experiment.predict_at_start)
        if self._noise is not None:
            preflight.check_noise(survey, self._noise, coherence)

    def restore(self, stored: Stored | None) -> None:
        self._faults = Faults.none_in(self._experiment.survey)
        if stored is not None:
            self._faults.restore(stored)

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
            scale = float(_blocks(attempt.objective.functional)[1].misfit.noise_scale)
            attempt.objective.noise_misfit = scale * attempt.stated_noise

    def begin(self, attempt: Attempt) -> None:
        """Screen the data that are new to this stage, before they can pull on the medium."""
        self._revise(attempt, settled=False)
        history, functional = attempt.progress.history, attempt.objective.functional
        attempt.objective.at_iterate()
        survey, predicted = self._measured(functional)
        held_out = survey.frequency > ((history[-1].frequency if history else None) or np.inf)
        if held_out.any() and attempt.method.fits_closely and survey.receivers.inside:
            misfit = _blocks(functional)[1].misfit
            found = whiteness.badly_predicted(survey, misfit, predicted, held_out)
            attempt.states[Surprises].sources = found

    def review(self, attempt: Attempt, outcome: Outcome) -> Outcome:
        finished = outcome.finished
        if not finished and self._is_drowned(attempt):
            finished = "the misfit reached the noise, which outweighs the signal"
        settled = bool(finished) and attempt.method.fits_closely
        is_due = settled or attempt.progress.iteration < _EARLY_ITERATIONS or self.corrections()
        renewed = bool(is_due) and self._revise(attempt, settled)
        return dataclasses.replace(outcome, finished=finished, renewed=renewed)

    def _revise(self, attempt: Attempt, settled: bool) -> bool:
        """Look at the residual, and correct the misfit in place. True if it has new unknowns."""
        attempt.objective.at_iterate()
        if self.survey_review.corrections == Corrections.none():
            return False
        functional = attempt.objective.functional
        waves, block = _blocks(functional)
        rows, known = waves.model.rows[block.positions], self._faults
        if self._layout is None or not np.array_equal(self._layout.rows, rows):
            self._layout = Layout(self._experiment.survey, rows)
        review = self.survey_review
        if len(functional.controls) > self._experiment.equation.least_fields:
            review = SurveyReview(
                self._experiment, dataclasses.replace(review.corrections, quality=False)
            )
        self._faults = review.revised(known, self._layout, block.predicted(), settled)
        if self._faults.same_as(known):
            return False
        block.misfit = review.misfit(self._faults, rows)
        if waves.model.uniform_loss is not None:
            given = self._experiment.equation.uniform_loss
            waves.model.uniform_loss = given if self._faults.loss is None else self._faults.loss
        attempt.objective.forget()
        self.enter(attempt)
        return self._faults.exceeds(known)

    def _is_drowned(self, attempt: Attempt) -> bool:
        """Whether the data are mostly noise, and nothing else is left of their residual."""
        attempt.objective.at_iterate()
        block = _blocks(attempt.objective.functional)[1]
        misfit, least = block.get_outputs()[0].saved_output, block.misfit.of_noise(_DROWNING_NOISE)
        if not self.survey_review.corrections.noise_levels or misfit < least:
            return False
        return misfit < _NOISE_MARGIN * (block.noise_misfit() or 0)

    def is_stuck(
        self, functional: ReducedFunctional, noise_misfit: float | None, margin: float = 1.0
    ) -> bool:
        """Whether much more than noise is left: at least that share of the usual `margin`."""
        block = _blocks(functional)[1]
        misfit, left = block.get_outputs()[0].saved_output, block.misfit.of_noise(whiteness.LEFT)
        # What is left of a scattered field is mostly model error, which no start can mend.
        if not self._experiment.survey.receivers.inside or misfit < margin * left:
            return False
        noise = block.noise_misfit() if noise_misfit is None else noise_misfit
        return noise is not None and misfit - noise > margin * max((STUCK - 1) * noise, left)

    def corrections(self) -> list[Finding]:
        survey, equation = self._experiment.survey, self._experiment.equation
        return report.findings(survey, self._faults, equation.uniform_loss, equation.spreading)

    def remarks(self, attempt: Attempt) -> list[Finding]:
        progress, functional = attempt.progress, attempt.objective.functional
        misfit, noise, found = attempt.objective.at_iterate(), progress.noise_misfit, []
        block, (survey, predicted) = _blocks(functional)[1], self._measured(functional)
        counted = block.misfit.weights > 0
        left, data = block.misfit.residual(predicted)[counted], block.misfit.data[counted]
        progress.residual = float(np.linalg.norm(left) / (np.linalg.norm(data) or 1))
        is_amiss = progress.fitted is False
        if noise is not None:
            progress.noise_level = block.misfit.level_of(noise)
            # A scattered field, or a loose fit, always leaves more than its noise.
            if attempt.method.fits_closely and survey.receivers.inside and not is_amiss:
                if is_amiss := self.is_stuck(functional, noise):
                    found.append(_stuck(misfit, noise))
                is_amiss |= whiteness.has_structure(survey, block.misfit, predicted, noise)
        if sources := attempt.states[Surprises].sources:
            found.append(_surprising(survey, sources))
        if survey.sources.points is not None and survey.sources.inside and attempt.resolution:
            found += imprint(attempt.unknowns[0], survey.sources.points, attempt.resolution)
        if is_amiss:
            found.append(whiteness.diagnosis(survey, block.misfit, predicted))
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
        waves, block = _blocks(functional)
        return self._experiment.survey.select(waves.model.rows[block.positions]), block.predicted()


def _stuck(misfit: float, noise: float) -> Finding:
    message = (
        f"the misfit stayed at {misfit:.3g}, where noise explains {noise:.3g}: the model "
        "lacks something, or this is a wrong minimum. Compare with a run from another start"
    )
    return Finding("stuck", message, {"misfit": misfit, "noise_misfit": noise})


def _surprising(survey: Survey, sources: list[int]) -> Finding:
    named = report.listed([report.name_of(survey.sources.points, one) for one in sources])
    message = (
        f"the medium from the lower frequencies predicted the next far worse for source "
        f"{named} than for the others: check that position, as a false spot can hide its error"
    )
    return Finding("held_out", message, {"source": sources})


def _blocks(functional: ReducedFunctional) -> tuple[HelmholtzBlock, MisfitBlock]:
    waves, misfit = functional.tape.get_blocks()
    return waves, misfit
