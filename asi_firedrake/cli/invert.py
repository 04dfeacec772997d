"""`asi-firedrake invert`."""

import functools
import logging
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, cast

from ..case.reader import Case, read_case
from ..errors import InputError, SolverError
from ..inversion.history import FindingWarning, Iteration, Media, Result
from .failure import is_first_rank, is_launched, refuse_existing

if TYPE_CHECKING:
    from ..inversion.stage import Stage
    from ..results.run_folder import RunFolder
    from .output import Output


def run(options: Namespace) -> int:
    case, folder = read_case(options.case), options.out
    if options.dry_run:
        return _dry_run(case)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and --out needs a folder")

    from firedrake import COMM_WORLD

    from ..results.run_folder import claimed

    with claimed(folder, COMM_WORLD) as home:
        return _invert(case, home, options)


def _dry_run(case: Case) -> int:
    from firedrake import COMM_WORLD

    from ..case.build import Setup

    setup = Setup(case, COMM_WORLD)
    problem = setup.inverse_problem()
    setup.parameters()
    description = problem.dry_run(setup.stages(problem))
    if is_first_rank():
        print(description)
        passed = "The data pass the check" + " of their units" * ("out of phase" in description)
        print(f"{passed}." if case.settings.survey.check else "The check is off.")
    return 0


def _invert(case: Case, folder: "RunFolder", options: Namespace) -> int:
    from firedrake import COMM_WORLD
    from pyadjoint.enlisting import Enlist

    from ..case.build import Setup, sample
    from ..core.grid import RelativeError
    from ..core.news import heard_by
    from ..core.parallel import on_root
    from ..helmholtz.directives.screening import Screening
    from ..helmholtz.forecast import TimeLeft
    from ..inversion.invert import invert
    from ..inversion.restart import saved_identity, strategy_as_begun
    from ..inversion.signals import Interrupted, deferred_signals
    from .output import Output

    earlier = on_root(COMM_WORLD, folder.contents)
    if earlier and not (options.overwrite or options.resume):
        raise refuse_existing(earlier[0], "--resume or ")
    if earlier and options.resume:
        if folder.restart not in earlier:
            raise InputError(
                f"{folder.path} holds a result, but no {folder.restart.name} to resume from"
            )
        as_begun = functools.partial(strategy_as_begun, folder.restart, COMM_WORLD)
        if as_begun(case.strategy, False) != case.strategy:
            case = read_case(options.case, as_begun=as_begun)
    setup = Setup(case, COMM_WORLD)
    problem = setup.inverse_problem()
    stages = setup.stages(problem)
    if earlier and options.resume and case.settings.survey.taper is not None:
        saved = saved_identity(folder.restart, COMM_WORLD)
        keys = ("observations", "channels")
        if any(saved.get(f"{key} of stage 1") != stages[0].identity[key] for key in keys):
            case = read_case(options.case, as_begun=as_begun, as_released=True)
            setup = Setup(case, COMM_WORLD)
            problem = setup.inverse_problem()
            stages = setup.stages(problem)
    parameters = setup.parameters()
    score = case.truth and RelativeError(functools.partial(sample, case.truth))
    output = Output(folder, setup, stages, replaces=bool(earlier and options.overwrite))
    watchers: list[Callable[[Iteration, Media], None]] = []
    # A launcher kills soon after SIGTERM, and an earlier result must not stay beside a new state.
    if is_launched() or earlier:
        watchers.append(output.write_interim)
    time_left = TimeLeft(cast(Screening, stages[-1].reviewer).experiment, stages)
    if is_first_rank() and not options.quiet:
        print(
            f"{len(problem.survey):,} measurements at {len(problem.survey.frequencies)} "
            f"frequencies, {setup.start.function_space().dim():,} nodes, {len(stages)} stages",
            flush=True,
        )
        watchers.append(_Progress(len(stages), time_left.after))

    def watch(record: Iteration, media: Media) -> None:
        for watcher in watchers:
            watcher(record, media)

    news = logging.NullHandler() if options.quiet else logging.StreamHandler(sys.stdout)
    news.setFormatter(logging.Formatter("... %(message)s"))
    # The last lines say them.
    warnings.simplefilter("ignore", FindingWarning)
    with deferred_signals(active=True) as signals, heard_by(news):
        try:
            result = invert(
                stages,
                parameters,
                strategy=case.strategy,
                callback=watch,
                error=score and (lambda media: score(Enlist(media)[0])),
                restart=output.restart,
                resume=options.resume,
            )
            status = 0 if result.completed else 1
        except Interrupted as interruption:
            assert interruption.result is not None
            result, status = interruption.result, 128 + interruption.signal
        output.write_result(result)
        if is_first_rank():
            print(_verdict(result, case, folder.path), flush=True)
        if result.completed and not options.no_appraisal:
            _appraise(output, stages, result, signals)
    return status


def _appraise(output: "Output", stages: "list[Stage]", result: Result, signals: list[int]) -> None:
    """The result is on disk by now, so nothing that happens here can cost it."""
    from firedrake import COMM_WORLD

    from ..appraisal.appraise import appraise_fields
    from ..inversion.signals import Interrupted, interrupting_signals

    signals[:] = set().union(*COMM_WORLD.allgather(signals))
    try:
        with interrupting_signals(signals):
            appraisals = appraise_fields(stages, result)
    except Interrupted as interruption:
        interruption.add_note("the result is written, and --resume adds its appraisal")
        raise
    except SolverError as failure:
        warnings.warn(f"the result could not be appraised: {failure}", stacklevel=1)
    else:
        tables = output.add_appraisals(result, appraisals)
        if is_first_rank():
            print(*tables, sep="\n", flush=True)


class _Progress:
    def __init__(self, stages: int, time_left: Callable[[list[Iteration]], str]) -> None:
        self._stages, self._time_left = stages, time_left
        self._history: list[Iteration] = []

    def __call__(self, record: Iteration, medium: object) -> None:
        if not self._history:
            heading = (
                "iteration  stage  frequency      misfit     step  dimension  in_modes  seconds"
            )
            print(heading + "   error" * (record.error is not None) + "   time left")
        self._history.append(record)
        stage = f"{record.stage}/{self._stages}"
        print(
            f"{record.iteration:9d} {stage:>6} {record.frequency:10.4g} "
            f"{record.misfit:11.4e} {record.step:8.2g} {record.dimension:10d} "
            f"{record.in_modes:9.0%} {record.seconds:8.0f}"
            + ("" if record.error is None else f" {record.error:7.2%}")
            + f" {self._time_left(self._history):>11}",
            flush=True,
        )


def _verdict(result: Result, case: Case, folder: Path) -> str:
    lines = [f"Stopped after {len(result.history)} iterations: {result.reason}."]
    reasons = (
        result.prior_reason if isinstance(result.prior_reason, list) else [result.prior_reason]
    )
    lines += [reason for reason in reasons if reason]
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
    if not result.history:
        return "\n".join([*lines, "Nothing was written."])
    lines.append(f"The medium, the history and the figures are in {folder}")
    if not result.completed:
        lines.append("To carry on, run it again with --resume.")
    return "\n".join(lines)
