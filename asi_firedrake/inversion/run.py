"""A run's books: its stages and meshes, its history, a restart point after each iteration."""

import functools
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
from firedrake.petsc import PETSc
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..adjoint.restore import UserFields
from ..core import ledger
from ..core.components import Layout
from ..core.fields import Mesh, as_function, values_of
from ..core.members import Members
from ..core.news import announce
from ..spectral.basis import products
from ..spectral.space import SpectralSpace
from .controls import require_controls
from .directives import Agreement, Spikes
from .history import Iteration, Media, Progress, Result
from .loop import FAILURES, outer_loop
from .objective import Objective
from .parts import Attempt, Method, Outcome
from .restart import RestartFile
from .signals import Interrupted
from .stage import Stage, first_to_settle, refines, reviewers_of
from .state import States
from .tape_check import TapeCheck
from .unknown import Chosen, Course, Unknown
from .verdict import background_findings, ranked, unfitted_in_words


class Run:
    """One inversion. `originals` are the unknowns on the user's meshes."""

    def __init__(
        self,
        stages: Sequence[Stage],
        originals: list[Unknown],
        layout: Layout,
        method: Method,
        restart: RestartFile | None,
        callback: Callable[[Iteration, Media], None] | None,
        error: Callable[[Media], float] | None,
        check: bool,
    ) -> None:
        self._stages, self._originals, self._layout = stages, originals, layout
        self._method, self._restart = method, restart
        self._callback, self._error = callback, error
        self._unchecked = set(range(len(stages)) if check else ())
        self._unknowns, self._progress = originals, Progress()
        self._everyone, self._unrecorded = originals[0].comm, 0
        self._members: Members | None = None
        parts = [
            *method.parts,
            *reviewers_of(stages),
            *(one for stage in stages for one in stage.directives),
        ]
        self._states = States(kind for part in parts for kind in part.keeps_for_run)
        self._kinds = [Course, Chosen, *(kind for part in parts for kind in part.keeps)]
        for unknown in originals:
            unknown.states = States(self._kinds)

    def resume(self) -> None:
        assert self._restart is not None
        self._progress = self._restart.load_progress()
        if self._progress.level is not None:
            self._originals[0].rescale_start(self._progress.level)
        self._move_to(self._stages[self._progress.stage].mesh)
        self._restart.load_states(self._states, self._unknowns)

    def execute(self, signals: list[int], fields: UserFields) -> Result:
        self._signals, self._fields, progress = signals, fields, self._progress
        self._earlier = Counter(progress.seconds), Counter(progress.counts)
        for reviewer in reviewers_of(self._stages) if not progress.history else ():
            # Planning solved at the start, and the first stage takes those factors over.
            self._earlier[1].update(reviewer.preparation.counts)
        with ledger.recording() as self._ledger:
            self._check_taped_stages()
            try:
                self._run_stage(self._stages[progress.stage])
                while progress.stage + 1 < len(self._stages):
                    progress.stage, progress.iteration = progress.stage + 1, 0
                    progress.finished, progress.renewals = None, 0
                    announce(self._what_is_new(progress.stage))
                    self._run_stage(self._stages[progress.stage])
                return self._result(progress.finished or "", completed=True)
            except FAILURES as failure:
                if not progress.history:
                    raise
                return self._result(f"it could not go on: {failure}", completed=False)
            except Interrupted as interruption:
                interruption.result = self._result(str(interruption), completed=False)
                raise

    def _check_taped_stages(self) -> None:
        """All at once, so that no work is lost to a fault in the last."""
        checks = {}
        for number in sorted(self._unchecked):
            stage = self._stages[number]
            is_taped = isinstance(stage.functional, AbstractReducedFunctional)
            if is_taped and number >= self._progress.stage and stage.functional not in checks:
                unknowns = [u if stage.mesh is None else u.on(stage.mesh) for u in self._originals]
                checks[stage.functional] = TapeCheck(stage.functional, unknowns, self._name(number))
        for check in checks.values():
            check.require_sound()

    def _what_is_new(self, number: int) -> str:
        before, stage = self._stages[number - 1 : number + 1]
        news = "other data"
        if stage.frequency and stage.frequency != before.frequency:
            news = f"data up to {stage.frequency:g} Hz"
        elif refines(stage, before):
            news = "the same data on a finer mesh"
        return f"stage {number + 1} takes {news}"

    def _name(self, number: int) -> str:
        return "the functional" + (f" of stage {number + 1}" if len(self._stages) > 1 else "")

    def _run_stage(self, stage: Stage) -> None:
        self._move_to(stage.mesh)
        while True:
            attempt = self._attempt(stage)
            # The members agree before any of them corrects its data, and spikes are judged last.
            order = [*self._method.directives, Agreement(), stage.reviewer, *stage.directives]
            directives = [one for one in (*order, Spikes()) if one and one.applies(attempt)]
            with attempt.objective.screening():
                outer_loop(attempt, directives, functools.partial(self._record, stage))
            self._unrecorded += attempt.is_needless * attempt.objective.evaluations
            if self._progress.finished:
                return

    def _attempt(self, stage: Stage) -> Attempt:
        objective, number = self._objective(stage), self._progress.stage
        is_last = number + 1 == len(self._stages)
        may_settle = number >= first_to_settle(self._stages)
        return Attempt(
            self._method,
            objective,
            self._progress,
            self._states,
            self._originals[0],
            self._members,
            stage.reviewer,
            stage.noise_misfit,
            resolution=stage.resolution or objective.resolution(),
            is_coarsest=stage.resolution == self._stages[0].resolution,
            is_last=is_last,
            settles=is_last or (may_settle and self._method.fits_closely),
        )

    def _objective(self, stage: Stage) -> Objective:
        functional = stage.functional
        if not isinstance(functional, AbstractReducedFunctional):
            # A resumed stage must be built from the same medium as the first time.
            for unknown in self._unknowns if self._progress.iteration == 0 else ():
                unknown.states[Course].stage_start = values_of(unknown.medium())
            media = [as_function(u.space, u.states[Course].stage_start) for u in self._unknowns]
            self._fields.put_back()
            functional = functional(self._layout.joined(media))
            require_controls(functional, self._unknowns)
            self._fields.watch(functional)
            if (number := self._progress.stage) in self._unchecked:
                self._unchecked.remove(number)
                TapeCheck(functional, self._unknowns, self._name(number)).require_sound()
        objective = Objective(
            functional, self._unknowns, stage.noise_misfit, self._stop_if_signalled
        )
        if (ensemble := objective.ensemble()) is not None:
            self._everyone, self._members = ensemble.global_comm, Members(ensemble.ensemble_comm)
        return objective

    def _move_to(self, mesh: Mesh | None) -> None:
        present = self._unknowns
        if mesh is present[0].space.mesh() or (mesh is None and present is self._originals):
            return
        self._unknowns = self._originals if mesh is None else [u.on(mesh) for u in self._originals]
        for unknown, earlier in zip(self._unknowns, present, strict=True):
            if mesh is not None:
                self._method.give_operator(unknown)
                unknown.states = States(self._kinds)
            if self._progress.history:
                unknown.take_over(earlier)
            earlier.destroy()

    def _stop_if_signalled(self) -> None:
        if number := max(self._everyone.allgather(max(self._signals, default=0))):
            raise Interrupted(number)

    def _record(self, stage: Stage, outcome: Outcome, misfit: float, evaluations: int) -> None:
        progress, history = self._progress, self._progress.history
        with ledger.phase("reporting"), self._fields.as_given():
            pairs = zip(self._originals, self._unknowns, strict=True)
            media = self._layout.joined([original.medium(unknown) for original, unknown in pairs])
            error = None if self._error is None else float(self._error(media))
        self._update_totals()
        record = Iteration(
            iteration=len(history) + 1,
            stage=progress.stage + 1,
            frequency=stage.frequency,
            misfit=misfit,
            step=float(outcome.step),
            dimension=outcome.dimension,
            evaluations=evaluations + (history[-1].evaluations if history else self._unrecorded),
            factorisations=progress.counts.get("factorisations", 0),
            seconds=sum(progress.seconds.values()),
            error=error,
            in_modes=outcome.in_modes,
        )
        history.append(record)
        if self._restart is not None:
            with ledger.phase("restart file"):
                self._save()
        if self._callback is not None:
            with ledger.phase("reporting"), self._fields.as_given():
                self._callback(record, media)
        PETSc.garbage_cleanup(self._unknowns[0].comm)

    def _save(self) -> None:
        assert self._restart is not None
        failure = None
        if self._members is None or self._members.comm.rank == 0:
            try:
                self._restart.save(self._progress, self._states, self._unknowns)
            except OSError as error:
                failure = error
        if failure := self._everyone.bcast(failure):
            raise failure

    def _update_totals(self) -> None:
        counts = self._ledger.counts
        if self._members is not None:
            counts = sum(self._members.comm.allgather(counts), Counter())
        self._progress.seconds = dict(self._earlier[0] + Counter(self._ledger.seconds))
        self._progress.counts = dict(self._earlier[1] + counts)

    def _final_space(self, unknown: Unknown) -> SpectralSpace:
        """The last modes, over a background with which they give the medium itself."""
        mass, medium = unknown.operator.mass, values_of(unknown.medium())
        none = unknown.w, unknown.w[None][:0], [0.0]
        origin, modes, quotients = self._method.step.modes(unknown) or none
        background = medium - products(mass, modes, medium - unknown.mapping.medium(origin)) @ modes
        eigenvalues = np.array(quotients[: len(modes)])
        return SpectralSpace.of_rows(unknown.space, mass, background, modes, eigenvalues, medium)

    def _result(self, reason: str, completed: bool) -> Result:
        progress = self._progress
        self._move_to(None)
        spaces = [self._final_space(unknown) for unknown in self._unknowns]
        for unknown in self._unknowns:
            unknown.destroy()
        self._update_totals()
        misfit = progress.history[-1].misfit if progress.history else None
        fitted = progress.fitted if completed else None
        findings = [
            *(found for one in reviewers_of(self._stages) for found in one.corrections()),
            *background_findings(self._unknowns[0], progress.level),
            *progress.rescues,
            *progress.findings,
        ]
        priors = list(map(self._method.prior.name, self._unknowns))
        if completed and priors[0] in ("smooth", "layered") and not self._unknowns[0].prior:
            reason += f", under the {priors[0]} prior"
        if fitted is False:
            reason += unfitted_in_words(progress)
        elif completed and fitted is None:
            way = "noise" if reviewers_of(self._stages) else "Stage(functional, noise_misfit=...)"
            reason += f"; the noise is unknown, so give {way} for a verdict"
        return Result(
            medium=self._layout.joined([unknown.medium() for unknown in self._unknowns]),
            space=self._layout.by_component(spaces),
            history=progress.history,
            reason=reason,
            completed=completed,
            fitted=fitted,
            misfit=misfit,
            noise_misfit=progress.noise_misfit,
            seconds=progress.seconds,
            counts=progress.counts,
            noise_level=progress.noise_level,
            findings=ranked(findings),
            residual=progress.residual if completed else None,
            prior=self._layout.by_component(priors),
            prior_reason=self._layout.by_component(
                [u.states[Chosen].reason for u in self._unknowns]
            ),
            hyperparameters=list(map(self._method.prior.hyperparameters, self._unknowns)),
            interfaces=[unknown.interfaces for unknown in self._unknowns],
            gaussians=[unknown.gaussian for unknown in self._unknowns],
        )
