"""Vectors for an eigensolve to start from. They are the same on any number of ranks."""

import itertools

import numpy as np

from ..core.gather import node_order
from ..core.parallel import extremes, total
from ..errors import SolverError
from .basis import extend, orthonormalise, products
from .operator import WeightedOperator

# Vectors that are less independent than this would amplify rounding, which depends on the ranks.
_LEAST_INDEPENDENCE = 1e-6
_ROUGHNESS = 1e-2


def unit_coordinates(operator: WeightedOperator) -> np.ndarray:
    least, greatest = extremes(operator.comm, operator.coordinates)
    return (operator.coordinates - least) / np.where(greatest > least, greatest - least, 1)


def completed(operator: WeightedOperator, block: np.ndarray, count: int) -> np.ndarray:
    """Fill a block up to `count` rows with plane waves, the longest first.

    Nodes that coincide, or crowd together, cannot tell enough waves apart. Then noise is added.
    """
    if len(block) >= count:
        return block
    mass = operator.free_mass
    block = orthonormalise(mass, block)
    waves = _normalised(operator, _plane_waves(operator, count - len(block)))
    added = extend(mass, block, waves)
    shares = np.linalg.svd(products(mass, added, waves), compute_uv=False)
    if len(added) < len(waves) or shares[-1] < _LEAST_INDEPENDENCE:
        noise = _normalised(operator, _noise(operator, len(waves), seed=len(block)))
        added = extend(mass, block, waves + _ROUGHNESS * noise)
    if len(added) < len(waves):
        raise SolverError(f"the mass matrix is singular: it has no {count} orthonormal vectors")
    return np.concatenate([block, added])


def _plane_waves(operator: WeightedOperator, count: int) -> np.ndarray:
    points = unit_coordinates(operator)[operator.free]
    sides = np.ptp(extremes(operator.comm, operator.coordinates), axis=0)
    # Irrational stretches break ties, and keep the waves from aliasing on a regular grid.
    stretch = np.sqrt(1 + np.arange(1, len(sides) + 1) * np.pi / 200)
    reach = range(int(4 * count ** (1 / len(sides))) + 2)
    orders = np.array(list(itertools.product(reach, repeat=len(sides))))
    wavenumbers = (orders + 1) * stretch / np.maximum(sides, 1e-6 * sides.max() or 1)
    orders = orders[np.argsort(np.linalg.norm(wavenumbers, axis=1), kind="stable")[:count]]
    return np.array([np.sin(np.pi * (one + 1) * stretch * points + 0.3).prod(1) for one in orders])


def _noise(operator: WeightedOperator, count: int, seed: int) -> np.ndarray:
    """It is drawn in the order of the nodes' positions, and weighs each node alike."""
    order, random = node_order(operator.space), np.random.default_rng(seed)
    size = len(order.order) if operator.comm.rank == 0 else 0
    rows = np.array([order.scatter(random.normal(size=size)) for _ in range(count)])
    return (rows / np.sqrt(operator.volumes)).take(operator.free, axis=1)


def _normalised(operator: WeightedOperator, rows: np.ndarray) -> np.ndarray:
    """Nearly so, by the nodes' volumes."""
    squares = total(operator.comm, rows**2 @ operator.volumes[operator.free])
    return rows / np.sqrt(np.where(squares > 0, squares, 1))[:, None]
