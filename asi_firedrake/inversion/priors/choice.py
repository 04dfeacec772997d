"""Once TV has settled on all the data, the run may go on under another prior."""

from dataclasses import dataclass

import numpy as np

from ...core import ledger
from ...core.news import announce
from ...core.parallel import extremes
from ...spectral.layering import Layering, can_have_layers
from ..loop import FAILURES
from ..parts import Attempt, Directive
from ..steps.descent import Stopping
from ..steps.memory import misfit_damping
from ..unknown import Chosen, Unknown
from .evidence import Hyperparameters, adopt, most_likely
from .layered import Layers
from .penalty import Penalties
from .validation import Action, Validation

# Of the searched field's scale.
_DIFFERENCE = 1e-7
# In standard errors. Waves hold data enough for a smooth medium to win by one, which is Breiman's
# rule. The dips have seen the data, which flatters the layered prior's score. So it has to beat
# the smooth one clearly, and is tried only where that has at least tied.
_SMOOTH_BY, _LAYERED_BY = 1.0, 2.0
# Findings that no prior mends, though a more flexible one may fit their traces away.
_OF_THE_MODEL = ("boundary", "held_out", "imprint")


@dataclass(frozen=True)
class Choice(Directive):
    """A layered prior takes over if it was named. With none named, cross-validation decides."""

    penalties: Penalties
    stopping: Stopping
    has_own_weight: bool = False

    def applies(self, attempt: Attempt) -> bool:
        return attempt.settles

    def begins_again(self, attempt: Attempt) -> bool:
        turned = False
        for unknown in attempt.unknowns:
            chosen, layers = unknown.states[Chosen], unknown.states[Layers]
            if unknown.is_number or layers.slope is not None:
                continue
            if unknown.prior is None:
                chosen.prior, chosen.reason = self._chosen(attempt, unknown)
                turned |= chosen.prior == "smooth"
            is_layered = unknown.present_prior == "layered"
            layers.slope = self.penalties.layered.eps(unknown) if is_layered else 0.0
            turned |= bool(layers.slope)
            if turned and unknown.present_prior != "blocky":
                announce(f"going on under the {unknown.present_prior} prior")
        return turned

    def _chosen(self, attempt: Attempt, unknown: Unknown) -> tuple[str, str]:
        if obstacle := self._obstacle(attempt, unknown):
            return "blocky", f"The prior is blocky: no other was tried, as {obstacle}."
        announce("choosing the prior by cross-validation")
        try:
            with ledger.phase("choice of the prior"):
                found = self._contest(attempt, unknown)
        except FAILURES as failure:
            return "blocky", f"The prior is blocky: no other could be tried, as {failure}."
        best, scores, matern = (
            found if attempt.members is None else attempt.members.comm.bcast(found)
        )
        if best == "smooth":
            adopt(unknown, matern)
        listed = ", ".join(f"{score:.5g} if {name}" for name, score in scores.items())
        is_close = best != min(scores, key=scores.__getitem__)
        return best, (
            f"The prior is {best}, by cross-validation: left-out data have a misfit of {listed}"
            f"{', which is not clearly less' * is_close}."
        )

    def _obstacle(self, attempt: Attempt, unknown: Unknown) -> str | None:
        objective = attempt.objective
        if any(one.values for one in attempt.unknowns):
            return "the materials are listed"
        if self.has_own_weight:
            return "the strategy has a weight of its own"
        if self.stopping.was_cut_short(attempt):
            return "the iteration limit came before this one had settled"
        kinds = {finding.kind for finding in attempt.progress.findings}
        if attempt.progress.fitted is False and not kinds.isdisjoint(_OF_THE_MODEL):
            return "it could hide what the findings say"
        if not (objective.at_iterate() > 0 and objective.sees_a_residual()):
            return "the tape shows no residual"
        return None if self.penalties.layered.eps(unknown) else "the start fits"

    def _contest(
        self, attempt: Attempt, unknown: Unknown
    ) -> tuple[str, dict[str, float], Hyperparameters]:
        """First whether the medium is one of pieces, and if not, whether it has a dip."""
        objective, layered = attempt.objective, self.penalties.layered
        validation = Validation(objective, unknown, misfit_damping(objective, unknown))
        alpha, hessian = self._blocky(attempt, unknown)
        fits = {"blocky": validation.of_present(unknown.operator, alpha, hessian)}
        matern = most_likely(unknown, validation.measured, objective.noise_misfit)
        rival, weight = unknown.another_operator(), self.penalties.factor * (matern.weight or 0)
        rival.impose(unknown.matern.precision(matern.length, matern.order), "smooth")
        fits["smooth"] = validation.of_quadratic(rival, weight)
        tie = _SMOOTH_BY if attempt.resolution else 0.0
        lead = validation.gain(fits["smooth"], over=fits["blocky"])
        best = "smooth" if lead > tie else "blocky"
        if lead > -tie and can_have_layers(unknown.space):
            layering = Layering(unknown.space)
            rival.measure_in(layering.metric)
            layered.shape(unknown, rival, layering, layered.eps(unknown))
            fits["layered"] = validation.of_quadratic(
                rival, layered.weight(attempt.resolution) * alpha
            )
            has_dip = validation.gain(fits["layered"], over=fits["smooth"]) > _LAYERED_BY
            if has_dip and fits["layered"].score < fits["blocky"].score:
                best = "layered"
        rival.destroy()
        return best, {name: fit.score for name, fit in fits.items()}, matern

    def _blocky(self, attempt: Attempt, unknown: Unknown) -> tuple[float, Action]:
        """Its weight, and its Hessian by differences: L_eps has followed the noise too."""
        w, misfit = unknown.w, attempt.objective.at_iterate()

        def derivative(field: np.ndarray) -> np.ndarray:
            unknown.w = field
            try:
                return self.penalties.penalty(attempt, unknown, misfit).derivative(field)
            finally:
                unknown.w = w

        def hessian(rows: np.ndarray) -> np.ndarray:
            sizes = extremes(unknown.comm, np.abs(rows.T))[1]
            lengths = _DIFFERENCE * unknown.scale / np.where(sizes > 0, sizes, 1)[:, None]
            moved = np.reshape([derivative(one) for one in w + lengths * rows], rows.shape)
            return (moved - here) / lengths

        here = derivative(w)
        return self.penalties.alpha(unknown, misfit), hessian
