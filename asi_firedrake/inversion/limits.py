"""Where the medium presses against what the user said of it: a held boundary, and the bounds."""

import numpy as np

from ..core.boundary import boundary_nodes
from ..core.linalg import multiply
from ..core.parallel import dot, extremes, in_bulk, total
from .history import Finding
from .unknown import Unknown

# The medium "just inside" the boundary is its mean within this share of the domain's size.
_DEPTH = 0.03
# A stretch of the boundary is wrong if it is off by this share of the searched field's scale.
_OFF_LOCALLY = 0.1
_NOTABLE_STRETCH = 0.05


def wrong_boundary(unknown: Unknown, name: str) -> list[Finding]:
    jumps, points = boundary_jumps(unknown)
    off = np.abs(jumps) > _OFF_LOCALLY
    if not off.any() or off.mean() < _NOTABLE_STRETCH:
        return []
    jump, box = float(np.median(np.abs(jumps[off]))), np.c_[points[off].min(0), points[off].max(0)]
    size = f"{jump:.0%}" if unknown.mapping.log else f"{jump * unknown.scale:.3g}"
    message = (
        f"{name} is held at the start on the boundary, but differs from it by about {size} "
        f"just inside {off.mean():.0%} of that, within {_described(box)}: mend the start there, or "
        "leave that part out of known_boundary"
    )
    return [
        Finding(
            "boundary", message, {"share": float(off.mean()), "jump": jump, "box": box.tolist()}
        )
    ]


def on_bounds(unknown: Unknown, name: str) -> list[Finding]:
    whose = "its" if unknown.has_bounds else "its default"
    found, medium, operator = [], unknown.mapping.medium(unknown.w), unknown.operator
    for side, bound in (("lower", unknown.mapping.lower), ("upper", unknown.mapping.upper)):
        pressed = ~unknown.known & (np.abs(medium - bound) <= 1e-6 * np.abs(medium))
        if dot(unknown.comm, 1.0 * pressed, operator.volumes):
            share = operator.mean(1.0 * pressed)
            box = np.stack(extremes(unknown.comm, operator.coordinates[pressed]), axis=1)
            message = (
                f"{name} sits on {whose} {side} bound in {share:.2%} of the domain, "
                f"within {_described(box)}"
            )
            found.append(
                Finding("bounds", message, {"side": side, "share": share, "box": box.tolist()})
            )
    if found or not unknown.has_bounds:
        return found
    return [Finding("bounds", f"{name} touches neither of its bounds", {"share": 0.0})]


def boundary_jumps(unknown: Unknown) -> tuple[np.ndarray, np.ndarray]:
    """At the held nodes of the boundary, on every rank: the change just inside, and the points."""
    smoother, free = unknown.smoother, 1.0 * ~unknown.known
    depth = _DEPTH * smoother.domain_size
    change = smoother.average(free * (unknown.w - unknown.w0), depth) / unknown.scale
    nearby = smoother.average(free, depth)
    # Behind a known region, such as water, the boundary says nothing of the free medium.
    boundary = boundary_nodes(unknown.space)
    held = boundary & unknown.known & (multiply(unknown.operator.stiffness, free) != 0)
    counts = total(unknown.comm, np.array([held.sum(), boundary.sum()]))
    held &= (counts[0] > _NOTABLE_STRETCH * counts[1]) & (nearby > 0.1)
    table = np.c_[change[held] / nearby[held], unknown.operator.coordinates[held]]
    table = np.concatenate(in_bulk(unknown.comm).allgather(table))
    return table[:, 0], table[:, 1:]


def _described(box: np.ndarray) -> str:
    return " x ".join(f"[{low:.3g}, {high:.3g}]" for low, high in box)
