"""`asi-firedrake invert`."""

import functools
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import cast

from ..case.reader import Case, read_case
from ..errors import InputError, SolverError
from ..inversion.history import FindingWarning, Iteration, Media, Result
from .failure import is_first_rank, is_launched, refuse_existing, results_in

_RESTART = "restart.npz"


def run(options: Namespace) -> int:
    case, folder = read_case(options.case), options.out
    if options.dry_run:
        return _dry_run(case)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and --out needs a folder")
    earlier = results_in(folder)
    if earlier and not (options.overwrite or options.resume):
        raise refuse_existing(earlier[0], "--resume or ")
    if earlier and options.resume and not (folder / _RESTART).exists():
        raise InputError(f"{folder} holds a result, but no {_RESTART} to resume from")
    return _invert(case, folder, options)


def _dry_run(case: Case) -> int:
    from firedrake import COMM_WORLD

    from ..case.build import Setup

    setup = Setup(case, COMM_WORLD)
    problem = setup.inverse_problem()
    setup.parameters()
    description = problem.dry_run(setup.stages(problem))
    if is_first_rank():
        print(description)
        print("The data pass the check." if case.settings.survey.check else "The check is off.")
    return 0


def _invert(case: Case, folder: Path, options: Namespace) -> int:
    from firedrake import COMM_WORLD
    from pyadjoint.enlisting import Enlist

    from ..appraisal.appraise import appraise_fields
    from ..case.build import Setup, sample
    from ..core.grid import RelativeError
    from ..core.parallel import on_root
    from ..helmholtz.directives.screening import Screening
    from ..inversion.invert import invert
    from ..inversion.restart import strategy_as_begun
    from ..inversion.signals import Interrupted
    from ..results import save_result
    from ..results.appraisal import table_of
    from ..results.plot import plot_fit
    from ..results.quantity import Quantity
    from .interim import Interim

    restart, replaced = folder / _RESTART, folder / f"replaced_{_RESTART}"
    if options.resume and on_root(COMM_WORLD, restart.exists):
        as_begun = functools.partial(strategy_as_begun, restart, COMM_WORLD)
        if as_begun(case.strategy, False) != case.strategy:
            case = read_case(options.case, as_begun=as_begun)
    setup = Setup(case, COMM_WORLD)
    problem = setup.inverse_problem()
    stages, parameters = setup.stages(problem), setup.parameters()
    details = {"ranks": COMM_WORLD.size, "settings": case.described()}
    score = case.truth and RelativeError(functools.partial(sample, case.truth))
    speaks = is_first_rank() and not options.quiet
    if speaks:
        print(
            f"{len(problem.survey):,} measurements at {len(problem.survey.frequencies)} "
            f"frequencies, {setup.start.function_space().dim():,} nodes, {len(stages)} stages",
            flush=True,
        )
    if options.overwrite:
        # Until this run has a state of its own, the old one may yet be wanted.
        on_root(COMM_WORLD, lambda: restart.exists() and restart.replace(replaced))
    watchers: list[Callable[[Iteration, Media], None]] = []
    if is_launched() and setup.writes:
        watchers.append(Interim(restart, details))
    if speaks:
        watchers.append(_Progress(len(stages)))

    def watch(record: Iteration, media: Media) -> None:
        for watcher in watchers:
            watcher(record, media)

    # The last lines say them.
    warnings.simplefilter("ignore", FindingWarning)
    try:
        result = invert(
            stages,
            parameters,
            strategy=case.strategy,
            callback=watch,
            error=score and (lambda media: score(Enlist(media)[0])),
            restart=restart,
            resume=options.resume,
        )
        status = 0 if result.completed else 1
    except Interrupted as interruption:
        assert interruption.result is not None
        result, status = interruption.result, 128 + interruption.signal
    finally:
        if is_first_rank() and replaced.exists():
            replaced.unlink() if restart.exists() else replaced.replace(restart)
    unit = case.settings.domain.length_unit or ("m" if case.light else None)
    labels = [None] if case.attenuation is None else [None, "attenuation 1 / Q"]
    appraisals = []
    try:
        if status == 0 and not options.no_appraisal:
            appraisals = appraise_fields(stages, result)
    except SolverError as failure:
        warnings.warn(f"the result could not be appraised: {failure}", stacklevel=1)
    finally:
        if setup.writes and result.history:
            save_result(
                result,
                folder,
                truth=setup.truths(),
                labels=labels,
                overwrite=True,
                length_unit=unit,
                permittivity_of=case.light,
                details=details,
                appraisal=appraisals,
            )
    if status == 0:
        fitted, counted = cast(Screening, stages[-1].reviewer).fitted(result.medium)
        survey = problem.survey.select(counted)
        on_root(COMM_WORLD, lambda: plot_fit(folder / "fit.png", survey, fitted[counted]))
    if is_first_rank():
        tables = [
            table_of(appraisal, Quantity.chosen(label, case.light, True, unit))
            for appraisal, label in zip(appraisals, labels, strict=False)
        ]
        print(_verdict(result, case, folder), *tables, sep="\n", flush=True)
    # No rank may leave while another writes: the launcher would end the job.
    COMM_WORLD.Barrier()
    return status


class _Progress:
    def __init__(self, stages: int) -> None:
        self._stages, self._started = stages, False

    def __call__(self, record: Iteration, medium: object) -> None:
        if not self._started:
            heading = (
                "iteration  stage  frequency      misfit     step  dimension  in_modes  seconds"
            )
            print(heading + "   error" * (record.error is not None))
            self._started = True
        print(
            f"{record.iteration:9d} {f'{record.stage}/{self._stages}':>6} {record.frequency:10.4g} "
            f"{record.misfit:11.4e} {record.step:8.2g} {record.dimension:10d} "
            f"{record.in_modes:9.0%} {record.seconds:8.0f}"
            + ("" if record.error is None else f" {record.error:7.2%}"),
            flush=True,
        )


def _verdict(result: Result, case: Case, folder: Path) -> str:
    lines = [f"Stopped after {len(result.history)} iterations: {result.reason}."]
    lines += [f"- {finding.message}" for finding in result.findings]
    if result.residual is not None:
        lines.append(f"The residual is {100 * result.residual:.3g}% of the data.")
    if result.fitted and result.noise_level is not None and result.noise_misfit is not None:
        origin = "estimated" if case.settings.survey.noise is None else "given"
        lines.append(
            f"The data are fitted{', once so corrected' * bool(result.findings)}: the noise is "
            f"{100 * result.noise_level:.3g}% ({origin}), and explains {result.noise_misfit:.3g} "
            f"of the misfit of {result.misfit:.3g}."
        )
    elif result.fitted:
        lines.append(
            f"The data are fitted: noise explains {result.noise_misfit:.3g} of the misfit."
        )
    elif result.completed and result.fitted is None:
        lines.append(
            "The receivers lie too far apart to tell the noise, and no measurement is repeated or "
            "reciprocal: set noise in [survey] for a verdict."
        )
    if result.history and result.history[-1].error is not None:
        lines.append(f"Relative error: {result.history[-1].error:.2%}")
    if result.history:
        lines.append(f"The medium, the history and the figures are in {folder}")
    if not result.completed:
        lines.append("To carry on, run it again with --resume.")
    return "\n".join(lines)
