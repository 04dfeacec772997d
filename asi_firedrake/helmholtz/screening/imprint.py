"""The imprint of a source: a false spot, with which the medium makes up for a wrong position.

Few or noisy data let that spot hide the fault from the residual altogether.
"""

import numpy as np
import scipy.spatial

from ...core.parallel import total
from ...inversion.history import Finding
from ...inversion.unknown import Unknown
from .report import name_of

# A spot lies within the first share of a wavelength. It holds the second share of the squared
# change beyond that of its volume, and changes the medium by the third share of its scale.
_RADIUS, _SHARE, _CONTRAST = 1 / 3, 0.3, 0.25


def imprint(unknown: Unknown, sources: np.ndarray, wavelength: float) -> list[Finding]:
    operator, count = unknown.operator, len(sources)
    tree = scipy.spatial.KDTree(sources, balanced_tree=False)
    # Nodes that are near no source get the number after the last.
    nearest = tree.query(operator.coordinates, distance_upper_bound=_RADIUS * wavelength)[1]
    squares = operator.volumes * ((unknown.w - unknown.w0) / unknown.scale) ** 2
    sums = [np.bincount(nearest, one, count + 1) for one in (squares, operator.volumes)]
    change, volume = total(unknown.comm, np.array(sums, dtype=float))
    source = int(np.argmax(change[:count]))
    if change[source] <= _CONTRAST**2 * volume[source]:
        return []
    share = float(change[source] / change.sum())
    if share < _SHARE + volume[source] / volume.sum():
        return []
    message = (
        f"{share:.0%} of the medium's change is a spot at source {name_of(sources, source)}: "
        "unless an object truly lies there, check that source's position"
    )
    return [Finding("imprint", message, {"source": source, "share": share})]
