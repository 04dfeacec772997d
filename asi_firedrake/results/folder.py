"""Saves a result as a folder of arrays, tables and figures.

The `write_` functions fill the empty folder that a `RunFolder` yields. Any file put there is
swapped in with the rest, and goes when the result is replaced.
"""

import dataclasses
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from firedrake import Function
from pyadjoint import no_annotations
from pyadjoint.enlisting import Enlist

from ..appraisal.report import Appraisal
from ..core.components import split
from ..core.elements import is_number
from ..core.gather import node_order
from ..core.parallel import on_root
from ..errors import InputError
from ..helmholtz.directives.screening import Screening
from ..helmholtz.fit import Fit
from ..inversion.history import Result
from ..inversion.signals import postponed_signals
from ..inversion.stage import Stage
from .appraisal import summary_of, write_appraisal
from .archive import file_suffix, write_archive
from .checks import write_checks
from .exports import write_grid_files, write_medium, write_vtu
from .presentation import Presentation
from .reports import draw_reports, write_reports
from .run_folder import claimed
from .vertices import at_vertices, leading_modes_at_vertices


@no_annotations
def save_result(
    result: Result,
    folder: str | os.PathLike,
    *,
    truth: Function | Sequence[Function | None] | None = None,
    overwrite: bool = False,
    length_unit: str | None = None,
    time_unit: str = "s",
    permittivity_of: float | None = None,
    details: Mapping[str, object] | None = None,
    labels: Sequence[str | None] | None = None,
    appraisal: Appraisal | Sequence[Appraisal] | None = None,
    stages: Sequence[Stage] | None = None,
) -> None:
    """Write `result` to `folder`: the medium, its basis, the history, a summary and figures.

    The files of an earlier result are replaced all at once, or not at all. Other files stay.

    :param truth: a Function to show beside the medium; a list for several parameters.
    :param overwrite: replace a result that is already there.
    :param length_unit: such as "m" or "mm", for the figures and the files on a regular grid.
    :param time_unit: for the speeds in the figures: "µs" if the frequencies are in MHz.
    :param permittivity_of: the squared speed of light. Figures then show it over the medium.
    :param details: further entries for `summary.json`.
    :param labels: for each parameter, what its figure calls it, or None for a squared speed. That
        is shown as a speed if the run was on a `HelmholtzProblem`, or `length_unit` is given.
    :param appraisal: from `appraise`, to add its files; or a list, for the first few fields.
    :param stages: those of the run, from a `HelmholtzProblem` without an ensemble, to add its
        predictions and their figures.
    """
    comm = split(result.medium)[0].comm
    shown = Presentation(truth, labels, length_unit, time_unit, permittivity_of)
    shown.check(result, Path(folder))
    appraisals = [] if appraisal is None else list(Enlist(appraisal))
    fit = None if stages is None else _fit_of(stages, result)
    with postponed_signals(), claimed(Path(folder), comm) as home:
        if not overwrite and on_root(comm, (home.path / "result.npz").exists):
            raise InputError(f"{folder} already holds a result: pass overwrite=True to replace it")
        with home.replacing(comm) as staged:
            write_result(staged, result, shown, {**(details or {}), **details_of(appraisals)}, fit)
            write_appraisals(staged, result, shown, appraisals)


@no_annotations
def write_essentials(folder: Path, result: Result, details: Mapping[str, object]) -> None:
    """What is quick to write, and loads back."""
    comm = split(result.medium)[0].comm
    write_archive(folder / "result.npz", result)
    for index, medium in _fields(result):
        values = at_vertices(medium)
        write_medium(folder, file_suffix(index), values, node_order(values.function_space()))
    # Splitting a vector needs all ranks.
    by_component = dataclasses.replace(result, medium=split(result.medium))
    on_root(comm, lambda: write_reports(folder, by_component, comm.size, details))


@no_annotations
def write_result(
    folder: Path,
    result: Result,
    shown: Presentation,
    details: Mapping[str, object],
    fit: Fit | None = None,
) -> None:
    if fit is not None:
        # The last stage may hold only some of the frequencies.
        details = {**details, "residual": fit.residual}
        medium = Enlist(result.medium)[0]
        write_checks(folder, fit, medium, shown.truth_of(0), shown.quantity(result, 0))
    write_essentials(folder, result, details)
    for index, medium in _fields(result):
        suffix, space, values = file_suffix(index), Enlist(result.space)[index], at_vertices(medium)
        order = node_order(values.function_space())
        write_vtu(folder, suffix, values, leading_modes_at_vertices(space), order)
        truth, quantity = shown.truth_of(index), shown.quantity(result, index)
        write_grid_files(folder, suffix, medium, space, truth, quantity, not shown.label(index))
    on_root(split(result.medium)[0].comm, lambda: draw_reports(folder, result))


@no_annotations
def write_appraisals(
    folder: Path, result: Result, shown: Presentation, appraisals: Sequence[Appraisal]
) -> None:
    for (index, medium), one in zip(_fields(result), appraisals, strict=False):
        write_appraisal(folder, file_suffix(index), one, medium, shown.quantity(result, index))


def details_of(appraisals: Sequence[Appraisal]) -> dict[str, object]:
    return {"appraisal": summary_of(appraisals)} if appraisals else {}


def _fit_of(stages: Sequence[Stage], result: Result) -> Fit:
    reviewer = stages[-1].reviewer if len(stages) and isinstance(stages[-1], Stage) else None
    if not isinstance(reviewer, Screening) or reviewer.has_ensemble:
        raise InputError("stages must be those of a HelmholtzProblem without an ensemble")
    return reviewer.fit(result.medium)


def _fields(result: Result) -> Iterator[tuple[int, Function]]:
    media = enumerate(split(result.medium))
    return ((index, medium) for index, medium in media if not is_number(medium.function_space()))
