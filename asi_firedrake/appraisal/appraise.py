"""`appraise`: the pieces and the uncertainty of what `invert` returned."""

import warnings
from collections.abc import Sequence
from time import perf_counter

import numpy as np
from firedrake import Function
from pyadjoint import no_annotations
from pyadjoint.enlisting import Enlist
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..adjoint.restore import tapes_restored
from ..core.elements import is_number
from ..core.fields import as_function, require_field
from ..core.members import Members
from ..errors import InputError
from ..inversion.history import FindingWarning, Media, Result
from ..inversion.invert import Functional
from ..inversion.objective import Objective
from ..inversion.parameter import Parameter
from ..inversion.stage import Stage
from ..inversion.unknown import Unknown
from ..spectral.control import of_the_media
from ..spectral.operator import WeightedOperator
from ..spectral.space import SpectralSpace, space_of_no_modes
from .likelihood import Likelihood
from .maps import maps
from .partition import NumberPartition, Partition
from .pieces import pieces_of, widened_stds
from .refit import Refit
from .report import UNFITTED, Appraisal


def appraise(
    functionals: Functional | Sequence[Functional], result: "Result | Media", *, parameter: int = 0
) -> Appraisal:
    """List the pieces of a result, and say how far the data support it.

    The result and the functional's tape are left as they were. It warns if the run did not fit.

    :param functionals: what `invert` was given. Of several stages, the last counts.
    :param result: from `invert` or `load_result`, on the functional's mesh. Or a medium that you
        found yourself, or a list of them, with a functional of that medium or of a
        `SpectralControl`. There is then no verdict on the fit, and `holds` is None.
    :param parameter: which of several fields to report on, from zero. The errors allow for all.
    """
    if not isinstance(result, Result):
        result = _as_result(result)
    media = Enlist(result.medium)
    fields = [k for k, medium in enumerate(media) if not is_number(medium.function_space())]
    if parameter not in fields:
        raise InputError(f"parameter must be the number of a field, in {fields}, not {parameter!r}")
    if (appraisal := _by_parameter(functionals, result).get(parameter)) is None:
        raise InputError(f"parameter {parameter} was held: derivative_components leaves it out")
    if appraisal.holds is False:
        warnings.warn(UNFITTED, FindingWarning, stacklevel=2)
    return appraisal


def appraise_fields(
    functionals: Functional | Sequence[Functional], result: Result
) -> list[Appraisal]:
    return list(_by_parameter(functionals, result).values())


@no_annotations
def _by_parameter(
    functionals: Functional | Sequence[Functional], result: Result
) -> dict[int, Appraisal]:
    began, stages = perf_counter(), Enlist(functionals)
    if not stages:
        raise InputError("appraise needs the functional or the stages of the run")
    given = (stages[-1] if isinstance(stages[-1], Stage) else Stage(stages[-1])).functional
    is_taped = isinstance(given, AbstractReducedFunctional)
    functional = of_the_media(given) if is_taped else given(result.medium)
    unknowns = list(map(_at_result, Enlist(result.medium), Enlist(result.space)))
    objective = Objective(functional, unknowns, None, lambda: None)
    ensemble = objective.ensemble()
    members = None if ensemble is None else Members(ensemble.ensemble_comm)
    partitions = [
        (NumberPartition if u.is_number else Partition)(u, members) for u in objective.unknowns
    ]
    was_rejected = any(finding.kind == "tangent" for finding in result.findings)
    with tapes_restored([given] if is_taped else [], unknowns[0].comm), objective.screening():
        objective.set_aside_spikes()
        likelihood = Likelihood(objective, may_use_tangent=not was_rejected)
        refit = Refit(likelihood, partitions)
        refit.drop_needless()
        estimates = refit.estimates()

    reports, priors = {}, np.broadcast_to(result.prior, len(unknowns))
    for partition, estimate, noise in zip(
        partitions, estimates, likelihood.split(likelihood.noise), strict=True
    ):
        unknown, stds = partition.unknown, widened_stds(partition.table, estimate)
        if not unknown.is_number:
            std, resolved = maps(partition, noise, refit.dispersion, stds)
            std = as_function(unknown.space, std * unknown.mapping.slope(partition.w), "std")
            resolved = as_function(unknown.space, resolved, "resolved")
            place = unknowns.index(unknown)
            reports[place] = (
                pieces_of(partition, estimate, priors[place] == "smooth"),
                std,
                resolved,
            )
    for unknown in unknowns:
        unknown.destroy()
    holds = result.fitted if result.completed else False
    return {k: Appraisal(*report, holds, perf_counter() - began) for k, report in reports.items()}


def _as_result(found: Media) -> Result:
    media = Enlist(found)
    if not media or not all(isinstance(medium, Function) for medium in media):
        kind = type(found).__name__
        raise InputError(f"appraise needs the Result of invert or a Function, not {kind}")
    for medium in media:
        require_field(medium, "the medium")
    spaces = media.delist(list(map(space_of_no_modes, media)))
    return Result(found, spaces, [], "it is the user's own", True, None, None, None, {}, {})


def _at_result(medium: Function, space: SpectralSpace) -> Unknown:
    """Known where all the result's modes vanish. Its operator holds no node, to see all pieces."""
    unknown = Unknown.of(Parameter(medium, known_boundary=None), prefers_log=True)
    unknown.operator = WeightedOperator(unknown.space, unknown.known)
    if len(space):
        unknown.known = ~np.any(space.basis, axis=0)
    return unknown
