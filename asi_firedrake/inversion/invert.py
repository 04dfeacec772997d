"""`invert`: adaptive spectral inversion on any reduced functional."""

import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeAlias

from firedrake import Function
from pyadjoint import no_annotations
from pyadjoint.enlisting import Enlist
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..adjoint.restore import tapes_restored
from ..core.components import Layout
from ..core.memory import require_memory
from ..core.parallel import on_root
from ..errors import InputError
from .controls import require_controls
from .history import FindingWarning, Iteration, Media, Result
from .parameter import Parameter, components_of
from .parts import Method
from .presets import method_of
from .restart import RestartFile, stages_as_begun, strategy_as_begun
from .run import Run
from .settings import Guided, Published, Settings, Spectral
from .signals import Interrupted, deferred_signals
from .stage import Stage, reviewers_of
from .tape_check import UnsoundTapeError
from .unknown import Unknown

Functional: TypeAlias = AbstractReducedFunctional | Stage
Start: TypeAlias = Function | Parameter


@no_annotations
def invert(
    functionals: Functional | Sequence[Functional],
    start: Start | Sequence[Start],
    *,
    strategy: Settings | Method | None = None,
    callback: Callable[[Iteration, Media], None] | None = None,
    error: Callable[[Media], float] | None = None,
    restart: str | os.PathLike | None = None,
    resume: bool = False,
    check: bool = True,
) -> Result:
    """Recover a medium by searching a small, repeatedly adapted spectral basis.

    The functionals' tapes are left at the point where they were.

    :param functionals: a reduced functional of Functions, or a sequence of them to take in
        turn, such as one per frequency. A `Stage` adds what is known about one.
    :param start: the first guess, or a `Parameter` with bounds and known parts. For a functional
        of several controls, a list with one for each. Some may be numbers in "R". A vector or
        mixed control takes one start, or one for each component.
    :param strategy: `Spectral()`, `Guided()` or `Published()`. By default the first, or the one
        with which a resumed run began.
    :param callback: called as `callback(iteration, medium)` after each outer iteration. The
        medium is on the start's mesh.
    :param error: `error(medium)` goes into the history. It has no effect on the run.
    :param restart: a file to save the state in after each outer iteration. With one, Ctrl-C,
        SIGTERM and SIGUSR1 raise `Interrupted` on every rank.
    :param resume: carry on from `restart` if it exists. Otherwise an existing file is an error.
    :param check: first replay each functional where it was taped, test its derivative, and refuse
        one that fails. It costs a few evaluations, which the history does not count.
    """
    if not isinstance(strategy, Guided | Published | Method | None):
        raise InputError(
            f"strategy must be Spectral(...), Guided(...) or Published(...), not {strategy!r}"
        )
    stages = [one if isinstance(one, Stage) else Stage(one) for one in Enlist(functionals)]
    starts = Enlist(start)
    if not stages or not starts:
        raise InputError("invert needs at least one functional and one start")
    given = [one if isinstance(one, Parameter) else Parameter(one) for one in starts]
    layout = Layout.of(starts.delist([one.start for one in given]))
    parameters = [part for one in given for part in components_of(one)]
    comm = parameters[0].start.comm
    if resume and restart is None:
        raise InputError("resume=True needs the restart file: pass restart=path")
    resumes = restart is not None and on_root(comm, Path(restart).exists)
    if resumes and not resume:
        raise InputError(f"{restart} exists: pass resume=True to carry on, or remove it")
    if resumes and restart is not None and not isinstance(strategy, Method):
        strategy = strategy_as_begun(Path(restart), comm, strategy)
    method = strategy if isinstance(strategy, Method) else method_of(strategy or Spectral())
    unknowns = [Unknown.of(parameter, method.prefers_log) for parameter in parameters]
    _require_supported(strategy, given, unknowns)
    taped = [stage for stage in stages if isinstance(stage.functional, AbstractReducedFunctional)]
    for stage in taped:
        require_controls(stage.functional, unknowns, stage.mesh)
    for unknown in unknowns:
        method.give_operator(unknown)
    nodes = sum(unknown.space.dim() for unknown in unknowns)
    require_memory(
        comm,
        3 * 8 * sum(u.space.dim() * method.step.largest_dimension(u) for u in unknowns),
        f"a search space on {nodes:,} nodes",
        "lower modes, or use a coarser mesh for the medium",
    )

    for reviewer in reviewers_of(stages):
        reviewer.restore(None)
        if not resumes:
            reviewer.check()
    if resumes and restart is not None:
        stages = stages_as_begun(Path(restart), comm, stages)
    file = (
        None if restart is None else RestartFile(Path(restart), method.settings, stages, unknowns)
    )
    run = Run(stages, unknowns, layout, method, file, callback, error, check)
    if resumes:
        run.resume()
    elif file is not None:
        on_root(comm, lambda: file.path.parent.mkdir(parents=True, exist_ok=True))
    restoring = tapes_restored(
        [stage.functional for stage in taped],
        comm,
        (Interrupted, UnsoundTapeError),
        [parameter.start for parameter in given],
    )
    with restoring as fields, deferred_signals(active=file is not None) as signals:
        result = run.execute(signals, fields)
    for finding in result.findings:
        warnings.warn(finding.message, FindingWarning, stacklevel=3)
    return result


def _require_supported(
    strategy: Settings | Method | None, given: list[Parameter], unknowns: list[Unknown]
) -> None:
    if all(unknown.is_number for unknown in unknowns):
        raise InputError("invert needs a field to recover: for numbers alone, use minimize")
    if len({unknown.space.mesh() for unknown in unknowns if unknown.shares_edges}) > 1:
        raise InputError("the parameters that share their edges must be on one mesh")
    if not isinstance(strategy, Published):
        return
    if any(unknown.values for unknown in unknowns):
        raise InputError(
            "Published cannot keep to a list of values: use Guided or Spectral, or give bounds"
        )
    if any(unknown.prior not in (None, "blocky") for unknown in unknowns):
        raise InputError("Published has no penalty, and so takes no prior: use Spectral or Guided")
    if any(one.shares_edges or one.interface is not None for one in given):
        raise InputError("Published takes no interface or shared edges: use Spectral or Guided")
