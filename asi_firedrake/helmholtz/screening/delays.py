"""Which channels' phases grow with the frequency, as those of a delay do and a gain's do not."""

import numpy as np

from .faults import Faults
from .layout import ratio, sums
from .robust import RobustFit

_SIGNIFICANT, _MANY = 3.0, 0.1
# In periods of the highest frequency: the scan's step, and within what a delay is tied again.
_STEP, _FINE = 1 / 32, 0.003
_SWEEPS = 4


def update_delays(fit: RobustFit, faults: Faults, settled: bool) -> bool:
    """A free gain becomes a delay where that fits better. True if any delay has changed."""
    layout = fit.layout
    hertz, frequency = np.unique(layout.hertz, return_inverse=True)
    count, seen = layout.receivers, np.isfinite(fit.gain_errors)
    known = faults.free_delays[:count] & seen
    suspects = faults.free_receivers & seen & ~known & (len(hertz) > 1)
    if not (known | suspects).any():
        return False
    waves = fit.strengths[layout.shot] * fit.predicted
    groups, omega = layout.receiver * len(hertz) + frequency, 2 * np.pi * hertz
    table = sums(fit.weights * waves.conj() * layout.data, groups, count * len(hertz))
    table = table.reshape(count, -1)
    energy = layout.by_receiver(fit.weights * np.abs(waves) ** 2)
    scan = np.arange(-0.5 / hertz[0], 0.5 / hertz[0], _STEP / hertz[-1])
    changes = suspects * scan[(table @ np.exp(-1j * np.outer(omega, scan))).real.argmax(axis=1)]
    left = table * np.exp(-1j * np.outer(changes, omega))
    for _ in range(_SWEEPS):
        # What all channels share at a frequency belongs to the sources.
        left *= np.exp(-1j * np.angle(left.sum(axis=0)))
        step = (known | suspects) * ratio(left.imag @ omega, np.abs(left) @ omega**2)
        changes, left = changes + step, left * np.exp(-1j * np.outer(step, omega))
    # The weights are those of unit noise.
    better = ratio(left.real.sum(axis=1) ** 2 - np.abs(table.sum(axis=1)) ** 2, energy)
    found = suspects & (better > _SIGNIFICANT**2)
    if found.sum() > (suspects & (better < -(_SIGNIFICANT**2))).sum() + _MANY * suspects.sum():
        # A short delay is too like a gain to tell, but is likely to be what the others are.
        found = suspects & (better > -(_SIGNIFICANT**2))
    faults.free_receivers[found], faults.receiver_factors[found] = False, 1
    faults.free_delays[:count] |= found
    faults.delays[:count] += (known | found) * changes
    is_off = np.abs(faults.delays) * hertz[-1] > _FINE
    if settled and is_off.sum() < faults.free_delays.sum() / 2:
        faults.free_delays &= is_off
        faults.delays[~faults.free_delays] = 0
    return bool((known | found).any())
