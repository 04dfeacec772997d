"""What the user says of a field to be recovered: its start, bounds, known parts and materials."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from firedrake import Function
from mpi4py import MPI

from ..core.components import split
from ..core.elements import is_number
from ..core.fields import require_field
from ..core.parallel import anywhere, extremes
from ..errors import InputError
from ..spectral.gaussian import Gaussian
from ..spectral.known import Boundary, Region
from ..spectral.layering import can_have_layers
from ..spectral.parametrisation import Bounds, Parametrisation


class _Unstated(str):
    """A default that can be told from the same value given on purpose."""


UNSTATED = _Unstated("on_boundary")


@dataclass(frozen=True)
class Parameter:
    """A field to recover, and what is known of it.

    :param start: the first guess, a Function or a number in "R". It is not changed. Of a vector or
        mixed one, each component is a parameter, for which all that follows holds.
    :param bounds: `(lower, upper)`, each a number, a Function or None. They hold at every
        evaluation. If they are left out, a positive start stays between a hundredth of its least
        value and a hundred times its greatest, and any other is unbounded.
    :param log: search for the logarithm. That is the default where the bounds keep the medium
        positive.
    :param known_boundary: where the start is right: "on_boundary", boundary ids, "top" and
        "bottom", or None. In a DG space that holds the cells along it.
    :param known_region: likewise inside: cell ids, a UFL condition, or an indicator Function.
    :param values: the materials that a piece may be made of. The rest of the medium stays at the
        start, and only nodes along an interface lie in between. Not for `Published`.
    :param signs: 1 if the medium can only lie above the start, and -1 if only below.
    :param prior: "blocky", "smooth", "layered" or a `Gaussian`. Left out, the data choose among the
        first three. With a `Gaussian` nothing is held, bounded or searched as a logarithm by
        default. Not for `Published`.
    :param interface: a region, given like `known_region`, across whose edge the medium may jump.
        Or a list of them.
    :param shares_edges: under the blocky prior, expect edges where the other parameters that say
        so have theirs. By default, only the components of a vector or mixed control do.
    """

    start: Function
    _: KW_ONLY
    bounds: Bounds | None = None
    log: bool | None = None
    known_boundary: Boundary = UNSTATED
    known_region: Region = None
    values: Sequence[float] | None = None
    signs: Sequence[int] | int | None = None
    prior: str | Gaussian | None = None
    interface: Region | Sequence[Region] = None
    shares_edges: bool | None = None

    def __post_init__(self) -> None:
        if len(split(self.start)) > 1:
            components_of(self)
            return
        require_field(self.start, "the start")
        values, _ = listed_values(self.values), listed_signs(self.signs)
        if values and self.signs is not None:
            raise InputError("give values or signs, not both: the values imply the signs")
        places = self.known_boundary, self.known_region, self.values, self.interface
        is_placed = any(place is not None and place is not UNSTATED for place in places)
        if (is_placed or self.shares_edges) and is_number(self.start.function_space()):
            raise InputError('a number in "R" has no known_boundary, known_region, values or edges')
        if self.log and extremes(self.start.comm, np.r_[self.start.dat.data_ro, values])[0] <= 0:
            raise InputError("with log=True the start must be positive everywhere, and any values")
        if self.prior is not None:
            self._require_prior()

    def _require_prior(self) -> None:
        prior, space = self.prior, self.start.function_space()
        if not isinstance(prior, Gaussian) and prior not in ("blocky", "smooth", "layered"):
            raise InputError(
                f'prior must be "blocky", "smooth", "layered" or Gaussian(a), not {prior!r}'
            )
        if is_number(space):
            raise InputError('a number in "R" has no prior: add its term to the functional')
        if prior != "blocky" and self.values is not None:
            raise InputError('a medium of listed values is "blocky": leave out the prior')
        if prior == "layered" and not can_have_layers(space):
            raise InputError('a "layered" prior needs CG1 on a flat mesh in 2-D or 3-D')
        if isinstance(prior, Gaussian) and self.interface is not None:
            raise InputError("a Gaussian prior takes no interface: make its form weak there")
        if prior != "blocky" and self.shares_edges:
            raise InputError('only a "blocky" medium has edges to share: leave out the prior')
        if isinstance(prior, Gaussian) and self.log:
            raise InputError(
                "a Gaussian prior is on the medium itself: make its logarithm the control instead"
            )


def components_of(parameter: Parameter) -> list[Parameter]:
    """What is said of a vector or mixed control holds for each field in it."""
    parts, prior = split(parameter.start), parameter.prior
    if len(parts) == 1:
        return [replace(parameter, start=parts[0])]
    if isinstance(prior, Gaussian):
        raise InputError("a Gaussian prior is on a scalar: give each component a Parameter")
    shares = prior in (None, "blocky") if parameter.shares_edges is None else parameter.shares_edges
    return [
        Parameter(part, bounds=parameter.bounds)
        if is_number(part.function_space())
        else replace(parameter, start=part, shares_edges=shares)
        for part in parts
    ]


def listed_values(values: Sequence[float] | float | None) -> list[float]:
    if values is None:
        return []
    listed = np.ravel(values)
    if listed.dtype.kind not in "iuf" or not len(listed) or not np.isfinite(listed).all():
        raise InputError(f"values must list one or more finite numbers, not {values!r}")
    return np.unique(listed).astype(float).tolist()


def listed_signs(signs: Sequence[int] | int | None) -> set[int]:
    listed = {-1, 1} if signs is None else set(np.ravel(signs).tolist())
    if not listed or not listed <= {-1, 1}:
        raise InputError(f"signs must be 1, -1 or both, not {signs!r}")
    return listed


def narrowed(
    mapping: Parametrisation,
    start: np.ndarray,
    values: list[float],
    signs: set[int],
    comm: MPI.Comm,
) -> Parametrisation:
    """The medium stays on the given side of the start, or between it and the listed values."""
    lower, upper = (
        (mapping.lower if -1 in signs else start),
        (mapping.upper if 1 in signs else start),
    )
    if values:
        if anywhere(comm, (lower > values[0]).any() or (upper < values[-1]).any()):
            raise InputError(f"the values {values} do not all lie within the bounds")
        lower, upper = np.minimum(start, values[0]), np.maximum(start, values[-1])
    return replace(mapping, lower=lower, upper=upper)
