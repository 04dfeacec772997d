"""What `asi-firedrake invert` writes to its folder: during the run, at its end, and after it."""

import warnings
from collections.abc import Sequence
from typing import cast

from firedrake import COMM_WORLD
from pyadjoint.enlisting import Enlist

from ..appraisal.report import Appraisal
from ..case.build import Setup
from ..core.parallel import on_root
from ..helmholtz.directives.screening import Screening
from ..inversion.history import Iteration, Media, Result
from ..inversion.loop import FAILURES
from ..inversion.restart import saved_progress
from ..inversion.stage import Stage
from ..results.appraisal import table_of
from ..results.folder import details_of, write_appraisals, write_essentials, write_result
from ..results.presentation import Presentation
from ..results.run_folder import RESTART, RunFolder
from ..spectral.space import space_of_no_modes


class Output:
    """All ranks call each method, and one member of an ensemble writes.

    `restart` is the file for `invert`. If this run `replaces` another, that one stays as it is
    until the first `write_interim`.
    """

    def __init__(
        self,
        folder: RunFolder,
        setup: Setup,
        stages: Sequence[Stage],
        replaces: bool,
    ) -> None:
        self._folder, self._setup, self._stages = folder, setup, stages
        self._replaces, case = replaces, setup.case
        self.restart = folder.pending_restart if replaces else folder.restart
        self._details = {"ranks": COMM_WORLD.size, "settings": case.described()}
        self._shown = Presentation(
            truth=setup.truths(),
            labels=setup.labels(),
            length_unit=case.settings.domain.length_unit or ("m" if case.light else None),
            permittivity_of=case.light,
        )

    def write_interim(self, record: Iteration, media: Media) -> None:
        """A callback for `invert`. The history comes from `restart`, which is written first."""
        if not self._setup.writes:
            return
        fields, comm = Enlist(media), self._setup.comm
        progress = saved_progress(self.restart, comm)
        result = Result(
            medium=media,
            space=fields.delist([space_of_no_modes(field) for field in fields]),
            history=progress.history,
            reason="it is still running, or was killed",
            completed=False,
            fitted=None,
            misfit=record.misfit,
            noise_misfit=None,
            seconds=progress.seconds,
            counts=progress.counts,
        )
        with self._folder.replacing(comm) as staged:
            write_essentials(staged, result, self._details)
            if self._replaces:
                on_root(comm, lambda: self.restart.replace(staged / RESTART))

    def write_result(self, result: Result) -> None:
        comm, fit = self._setup.comm, None
        # A run that had ended, and was resumed and then stopped, has nothing better to write.
        if not result.history or (
            not result.completed and on_root(COMM_WORLD, self._folder.summary).get("completed")
        ):
            return
        try:
            if result.completed:
                fit = cast(Screening, self._stages[-1].reviewer).fit(result.medium)
        except FAILURES as failure:
            warnings.warn(f"the result's data could not be predicted: {failure}", stacklevel=1)
        if not self._setup.writes:
            return
        with self._folder.replacing(comm) as staged:
            write_result(staged, result, self._shown, self._details, fit)

    def add_appraisals(self, result: Result, appraisals: Sequence[Appraisal]) -> list[str]:
        """Returns their tables."""
        if self._setup.writes:
            with self._folder.adding(self._setup.comm, details_of(appraisals)) as staged:
                write_appraisals(staged, result, self._shown, appraisals)
        return [table_of(one, self._shown.quantity(result, k)) for k, one in enumerate(appraisals)]
