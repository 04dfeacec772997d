"""From refitted regions to pieces: without the terraces of smooth slopes, and with wider errors."""

import numpy as np

from ..core.fields import as_function
from ..core.parallel import total
from .partition import Partition
from .refit import STRONG, Estimate
from .report import Piece
from .table import Table

# An edge is in doubt beyond this vagueness. A step has a higher and a lower neighbour, each along
# this share of its surface. Steps must carry this share of a summit's height to make it smooth.
_VAGUE, _STEP_CONTACT, _SKIRT = 0.3, 0.1, 0.2
# The Laplace approximation knows a piece's size and sharpness, but not its shape. These are on its
# deviation, on the spread of its values, and on its jump where its edge is vague, which counts
# only if the data have a resolution. Chosen on random media with seeds 1 to 10.
_WIDENING, _OF_SPREAD, _OF_SHAPE = 1.25, 0.75, 0.8
# A piece is dropped if its jump is less than its deviation, or so many more if its edge is vague.
# Nor is it one if its values spread over more than the second share of its jump.
_IF_VAGUE, _MOST_SPREAD = 4.0, 0.4
# Where the run found the medium smooth, a hill's top spreads little more than that of a piece.
_MOST_SPREAD_IF_SMOOTH = 0.15
# A hill makes more than this share of its height away from its outline.
_MOST_BLUR = 0.12
# Rose's criterion: a spot is seen if its contrast is so many times the scatter of the ground.
_ROSE = 5.0
# A terrace that is cut out of a slope has the higher and the lower ground in one neighbour.
_LEAST_ONE_SIDEDNESS = 0.5


def widened_stds(table: Table, estimate: Estimate, has_resolution: bool) -> np.ndarray:
    """Of each region's value, in the searched field."""
    of_shape = has_resolution * _OF_SHAPE * estimate.vagueness**1.5 * table.contrasts
    return np.linalg.norm([_WIDENING * estimate.stds, _OF_SPREAD * table.spreads, of_shape], axis=0)


def pieces_of(
    partition: Partition, estimate: Estimate, stds: np.ndarray, is_smooth: bool
) -> list[Piece]:
    unknown, table, pieces = partition.unknown, partition.table, []
    operator, least = unknown.operator, (1 + _IF_VAGUE * estimate.vagueness) * estimate.stds
    jumps = _at_main_interface(table, np.abs(table.jumps_at(estimate.values)))
    is_faint = jumps < np.maximum(
        np.minimum(least, STRONG * unknown.scale), table.spreads / _MOST_SPREAD
    )
    is_faint |= _at_main_interface(table, table.one_sidedness) < _LEAST_ONE_SIDEDNESS
    is_hill = _blurs(table) > _MOST_BLUR
    if is_smooth:
        is_hill |= table.spreads > _MOST_SPREAD_IF_SMOOTH * jumps
        # The smooth penalty blurs every edge that the data do not resolve.
        is_hill = np.where(estimate.vagueness > _VAGUE, ~_stand_out(table), is_hill)
    is_dropped = table.is_background | is_faint | is_hill | _terraces(table, estimate)
    for region in np.flatnonzero(~is_dropped):
        weights = partition.memberships[region] * operator.volumes
        size, *moments = total(unknown.comm, np.r_[weights.sum(), weights @ operator.coordinates])
        level = estimate.values[region]
        value = np.exp(level) if unknown.mapping.log else level
        std = stds[region] * (value if unknown.mapping.log else 1)
        centre = tuple(float(moment / size) for moment in moments)
        indicator = as_function(unknown.space, partition.memberships[region], "indicator")
        pieces.append(Piece(float(value), float(std), float(size), centre, indicator))
    return sorted(pieces, key=lambda piece: -piece.size)


def _at_main_interface(table: Table, values: np.ndarray) -> np.ndarray:
    """For each region, that of the interfaces' `values` which belongs to its longest."""
    chosen = np.zeros(len(table.values))
    for interface in np.argsort(table.contacts):
        chosen[[table.inner[interface], table.outer[interface]]] = values[interface]
    return chosen


def _blurs(table: Table) -> np.ndarray:
    """Over all of a region's outline in the background, around which a slope of that cancels."""
    heights = table.contacts * table.jumps * table.is_background[table.outer]
    whole, away, least = (
        np.bincount(table.inner, one, len(table.values))
        for one in (heights, heights * table.blurs, np.abs(heights) / 2)
    )
    return np.divide(away, whole, _at_main_interface(table, table.blurs), where=abs(whole) > least)


def _stand_out(table: Table) -> np.ndarray:
    """By sigma clipping: the regions that do not stand out count as ground for the others."""
    is_ground = table.is_background
    while True:
        weights = table.sizes * is_ground
        heights = np.abs(table.values - np.average(table.values, weights=weights))
        scatter = np.sqrt(np.average(heights**2 + table.spreads**2, weights=weights))
        if not (low := ~is_ground & (heights < _ROSE * scatter)).any():
            return ~is_ground
        is_ground = is_ground | low


def _terraces(table: Table, estimate: Estimate) -> np.ndarray:
    """A penalty on jumps renders a smooth hill as steps and a summit, whose edges no data back."""
    one, other = np.r_[table.inner, table.outer], np.r_[table.outer, table.inner]
    contacts, jumps = np.tile(table.contacts, 2), estimate.values[one] - estimate.values[other]

    def around(values: np.ndarray | float) -> np.ndarray:
        return np.bincount(one, contacts * values, len(table.values))

    surfaces, is_vague = around(1.0) + 1e-300, estimate.vagueness > _VAGUE
    rises = np.outer([1, -1], table.jumps_at(estimate.values)).ravel()
    steps = is_vague & (np.minimum(around(rises > 0), around(rises < 0)) > _STEP_CONTACT * surfaces)
    # The value at the foot of the steps, passed up from the background.
    foot, leads_down = estimate.values, (steps | table.is_background)[other]
    for _ in range(4 * len(foot)):
        below = around(leads_down * foot[other]) / (around(leads_down) + 1e-300)
        foot = np.where(steps & (around(leads_down) > 0), below, foot)
    height = around(estimate.values[one] - foot[other])
    return steps | (is_vague & (np.abs(around(jumps)) < (1 - _SKIRT) * np.abs(height)))
