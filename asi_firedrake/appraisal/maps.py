"""Where the data see the medium, and how far it may be off at each node."""

import numpy as np

from ..inversion.priors.calibration import local_log_mean
from ..inversion.unknown import Unknown
from .partition import Partition

# The length of the test spot, as a share of the domain's size, unless the mesh is too coarse.
_SPOT = 0.02
# A point counts as half resolved where a spot is known to this share of the medium's usual jump.
# A medium without jumps is taken to have ones of the second share of its scale.
_NOTABLE, _USUAL_JUMP = 0.25, 0.2
# An interface may lie anywhere within about this many spacings of the nodes.
_INTERFACE = 0.7
# Most of an interface lies right, and most spots are not there. Chosen on seeds 1 to 10.
_OF_INTERFACE, _OF_SPOT = 0.65, 0.5


def maps(
    partition: Partition, noise: np.ndarray, dispersion: float
) -> tuple[list[tuple[np.ndarray, float]], np.ndarray]:
    """The local parts of a `Scatter`, and the share of the data in the result.

    `noise` holds samples of the derivative that noise gives.
    """
    unknown, table = partition.unknown, partition.table
    jump = _USUAL_JUMP * unknown.scale
    if len(table.contacts):
        # That of the pieces, if there are any: faint layers have long interfaces.
        is_piece = ~table.is_background[table.inner]
        weights = table.contacts * (is_piece if is_piece.any() else 1)
        jump = float(np.average(np.abs(table.jumps), weights=weights))
    size = unknown.smoother.domain_size
    near = _INTERFACE * size * unknown.space.dim() ** (-1 / _dimension(unknown))
    far = max(_SPOT * size, near)
    spot = _spot_std(unknown, noise, dispersion, far)
    resolved = 1 / (1 + (spot / (_NOTABLE * jump)) ** 2)

    # A point next to an interface may belong to its other side: the more so, the less is seen.
    sharp, blurred = (_local_variance(unknown, partition.w, length) for length in (near, far))
    interface = _OF_INTERFACE * np.sqrt(np.maximum(sharp, np.sqrt(1 - resolved) * blurred))
    unseen = _OF_SPOT * (spot**-2 + jump**-2) ** -0.5
    return [(interface, 2 * far), (unseen, 2 * far)], ~unknown.known * resolved


def _spot_std(unknown: Unknown, noise: np.ndarray, dispersion: float, length: float) -> np.ndarray:
    """Of the height of a spot at each node. The noise's variance on it is its curvature."""
    smoother, operator, free = unknown.smoother, unknown.operator, 1.0 * ~unknown.known
    means = [
        smoother.average(smoother.average(one / operator.volumes, length), length) for one in noise
    ]
    local = local_log_mean(unknown, np.mean(np.square(means), axis=0), length, floor=1e-16)
    volume = (2 * np.sqrt(np.pi) * length) ** _dimension(unknown)
    std = dispersion / volume * np.exp(-local / 2)
    # One weight of the penalty suits the typical point, and overrules the data in darker ones.
    typical = np.exp(operator.mean(free * np.log(std)) / operator.mean(free))
    return np.clip(std * np.maximum(std / typical, 1), 1e-100, 1e100)


def _local_variance(unknown: Unknown, w: np.ndarray, length: float) -> np.ndarray:
    """The mean square of the difference between a node's value and those around it."""
    centred = w - unknown.operator.mean(w)
    first, second = (unknown.smoother.average(centred**power, length) for power in (1, 2))
    return np.maximum(second - 2 * centred * first + centred**2, 0)


def _dimension(unknown: Unknown) -> int:
    return unknown.space.mesh().topological_dimension
