"""`appraise`: the pieces and the uncertainty of what `invert` returned."""

import functools
import warnings
from collections.abc import Sequence
from dataclasses import replace
from time import perf_counter
from typing import TypeVar

import numpy as np
from firedrake import Function
from pyadjoint import no_annotations
from pyadjoint.enlisting import Enlist
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..adjoint.restore import tapes_restored
from ..core.components import Layout, split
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
from ..spectral.gaussian import Gaussian
from ..spectral.operator import WeightedOperator
from ..spectral.space import space_of_no_modes
from .likelihood import Likelihood
from .maps import maps
from .partition import NumberPartition, Partition
from .pieces import pieces_of, widened_stds
from .posterior import Posterior
from .refit import Refit
from .report import UNFITTED, Appraisal
from .scatter import Scatter

T = TypeVar("T")


def appraise(
    functionals: Functional | Sequence[Functional],
    result: "Result | Media",
    *,
    parameter: int = 0,
    prior: Gaussian | Sequence[Gaussian | None] | None = None,
) -> Appraisal:
    """List the pieces of a result, and say how far the data support it.

    The result and the functional's tape are left as they were. It warns if the run did not fit.

    :param functionals: what `invert` was given. Of several stages, the last counts.
    :param result: from `invert` or `load_result`, on the functional's mesh. Or a medium that you
        found yourself, or a list of them, with a functional of that medium or of a
        `SpectralControl`. There is then no verdict on the fit, and `holds` is None.
    :param parameter: which of several fields to report on, from zero. The components of a vector
        count one by one. The errors allow for all.
    :param prior: the `Gaussian` under which a loaded result, or a medium of your own, was found.
        A list for several parameters.
    """
    if not isinstance(result, Result):
        result = _as_result(result)
    media = split(result.medium)
    if prior is not None:
        priors = list(Enlist(prior))
        if len(priors) != len(media) or not all(isinstance(p, Gaussian | None) for p in priors):
            raise InputError(f"prior must be a Gaussian for each of {len(media)} parameter(s)")
        result = replace(result, gaussians=priors)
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
    unknowns = [_at_result(result, place) for place in range(len(split(result.medium)))]
    objective = Objective(functional, unknowns, None, lambda: None)
    ensemble = objective.ensemble()
    members = None if ensemble is None else Members(ensemble.ensemble_comm)
    may_use_tangent = all(finding.kind != "tangent" for finding in result.findings)
    places = [unknowns.index(unknown) for unknown in objective.unknowns]
    with tapes_restored([given] if is_taped else [], unknowns[0].comm), objective.screening():
        objective.set_aside_spikes()
        if objective.has_gaussian_priors:
            chosen = [_of(result.hyperparameters, place) or {} for place in places]
            reports = _sampled(Posterior(objective, chosen, members, may_use_tangent), objective)
        else:
            priors = np.broadcast_to(result.prior, len(unknowns))[places]
            reports = _in_pieces(Likelihood(objective, may_use_tangent), objective, members, priors)
    for unknown in unknowns:
        unknown.destroy()
    holds, seconds = result.fitted if result.completed else False, perf_counter() - began
    return {places[k]: replace(one, holds=holds, seconds=seconds) for k, one in reports.items()}


def _sampled(posterior: Posterior, objective: Objective) -> dict[int, Appraisal]:
    reports = {}
    for k, (unknown, arrays) in enumerate(zip(objective.unknowns, posterior.maps(), strict=True)):
        if not unknown.is_number:
            draw = functools.partial(posterior.samples, k)
            reports[k] = Appraisal([], *_as_maps(unknown, *arrays), None, 0.0, draw)
    return reports


def _in_pieces(
    likelihood: Likelihood, objective: Objective, members: Members | None, priors: np.ndarray
) -> dict[int, Appraisal]:
    partitions = [
        (NumberPartition if u.is_number else Partition)(u, members) for u in objective.unknowns
    ]
    refit, reports = Refit(likelihood, partitions), {}
    refit.drop_needless()
    has_resolution = objective.resolution() is not None
    parts = zip(partitions, refit.estimates(), likelihood.split(likelihood.noise), strict=True)
    for k, (partition, estimate, noise) in enumerate(parts):
        unknown, table = partition.unknown, partition.table
        if not unknown.is_number:
            local, resolved = maps(partition, noise, refit.dispersion)
            stds = widened_stds(table, estimate, has_resolution)
            root = (stds * ~table.is_background)[:, None] * estimate.correlation_root
            scatter = Scatter(unknown, partition.w, root, partition.memberships, local)
            found = _as_maps(unknown, scatter.std(), resolved)
            pieces = pieces_of(partition, estimate, stds, priors[k] != "blocky")
            reports[k] = Appraisal(pieces, *found, None, 0.0, functools.partial(scatter.samples, k))
    return reports


def _as_maps(unknown: Unknown, std: np.ndarray, resolved: np.ndarray) -> tuple[Function, Function]:
    return as_function(unknown.space, std, "std"), as_function(unknown.space, resolved, "resolved")


def _as_result(found: Media) -> Result:
    media = split(found)
    if not media or not all(isinstance(medium, Function) for medium in media):
        kind = type(found).__name__
        raise InputError(f"appraise needs the Result of invert or a Function, not {kind}")
    for medium in media:
        require_field(medium, "the medium")
    spaces = Layout.of(found).by_component(list(map(space_of_no_modes, media)))
    return Result(found, spaces, [], "it is the user's own", True, None, None, None, {}, {})


def _of(listed: Sequence[T], place: int) -> T | None:
    """The list is empty in what an earlier release stored."""
    return listed[place] if listed else None


def _at_result(result: Result, place: int) -> Unknown:
    """Known where all the result's modes vanish. Its operator holds no node, to see all pieces."""
    medium, space = split(result.medium)[place], Enlist(result.space)[place]
    name = str(np.broadcast_to(result.prior, len(split(result.medium)))[place])
    parameter = Parameter(medium, known_boundary=None, prior=_of(result.gaussians, place))
    if chosen := _of(result.hyperparameters, place):
        parameter = replace(parameter, prior=name, bounds=(None, None), log=bool(chosen["log"]))
    elif name == "gaussian" and parameter.prior is None:
        raise InputError("a stored result does not hold its Gaussian: pass it as prior=")
    unknown = Unknown.of(parameter, prefers_log=True)
    known = ~np.any(space.basis, axis=0) if len(space) else unknown.known
    if chosen and result.interfaces:
        unknown.interfaces = result.interfaces[place]
    unknown.operator = WeightedOperator(unknown.space, known if chosen else unknown.known)
    unknown.known = known
    return unknown
