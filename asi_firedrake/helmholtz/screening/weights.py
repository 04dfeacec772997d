"""Which values, shots and receivers deserve less weight, or none."""

import numpy as np

from .faults import Faults
from .layout import quantiles, ratio
from .robust import FEWEST_VALUES, MEDIAN_SIZE, RobustFit

# In standard deviations. Gaussian noise passes the first once in 200,000 values. Only a survey
# with a value beyond the second has spikes, and their weight falls to zero between the two.
_SUSPECT, _SPIKE = 3.5, 7.0
# A shot or a receiver is noisy if it has this many times the usual noise, and this share of noise.
_NOISY, _LEAST_NOISE = 3.0, 0.15
# Hysteresis: a shot stays noisy down to this, and keeps a weight that is right to this share. Or
# the misfit would change at each iteration, and never settle.
_STILL_NOISY, _SAME_WEIGHT = 2.0, 0.25
# Beyond this, neighbouring receivers do not share the waves, and so not the model's error.
_DENSE = 0.15


def set_aside_zeros(fit: RobustFit, faults: Faults, receivers: bool, spikes: bool) -> None:
    """No instrument measures an exact zero where there is a wave."""
    layout, size = fit.layout, np.abs(fit.predicted)
    blank = layout.used & ~fit.live & (size > 1e-9 * size.max())
    silent_shot = fit.typical == 0
    # Even a dead channel picks up a spike now and then.
    dead = layout.by_receiver(1.0 * (blank & ~silent_shot)) > fit.counts
    if receivers:
        faults.receiver_weights[dead] = 0
        faults.value_weights[layout.rows[dead[layout.receiver]]] = 1
    if spikes:
        faults.value_weights[layout.rows[blank & ~dead[layout.receiver] & ~silent_shot]] = 0
    # Such a shot has no norm to be divided by, so it never counts. It is marked to be reported.
    faults.shot_weights.flat[layout.shot[blank & silent_shot]] = 0


def receiver_noise(fit: RobustFit) -> np.ndarray:
    """Each receiver's noise over its neighbours', where it stands out, and otherwise 1."""
    layout, size = fit.layout, np.abs(fit.residual)

    def medians(values: np.ndarray) -> np.ndarray:
        return quantiles(values, layout.receiver, layout.receivers, fit.live) / MEDIAN_SIZE

    level = medians(ratio(size, fit.scale))
    matters = medians(ratio(size, np.maximum(fit.typical, np.abs(fit.fitted)))) > _LEAST_NOISE
    return np.where((level > _NOISY) & matters & (fit.counts >= FEWEST_VALUES), level, 1.0)


def spike_weights(fit: RobustFit, levels: np.ndarray) -> np.ndarray:
    size = np.abs(fit.residual) * fit.live
    deviations = ratio(size, fit.scale * levels[fit.layout.receiver])
    # Beside a source the mesh's error is large against the noise, but not against the wave.
    against_wave = ratio(size, np.maximum(fit.typical, np.abs(fit.fitted)))
    if not ((deviations > _SPIKE) & (against_wave > 1)).any():
        return np.ones(len(size))
    excess = np.clip((deviations - _SUSPECT) / (_SPIKE - _SUSPECT), 0, 1) * (against_wave > 0.3)
    return (1 - excess**2) ** 2


def weigh_shots(fit: RobustFit, faults: Faults, settled: bool) -> None:
    """Bring the noise of a noisy shot down to that of the others."""
    layout, other = fit.layout, fit.layout.neighbours[:, 0]
    kept = fit.live & (faults.value_weights[layout.rows] == 1)
    kept &= faults.receiver_weights[layout.receiver] > 0
    paired = kept & kept[other] & (other != np.arange(len(other)))

    def power(values: np.ndarray, among: np.ndarray) -> np.ndarray:
        return ratio(layout.by_shot(among * np.abs(values) ** 2), layout.by_shot(1.0 * among))

    waves, gains = fit.predicted, fit.gains[layout.receiver]
    unshared = power(waves - waves[other], paired) / 2
    dense = (unshared > 0) & (unshared < _DENSE * power(waves, paired))
    residual = fit.residual - ratio(gains, gains[other]) * fit.residual[other]
    noise = np.where(
        dense,
        layout.shot_medians(np.abs(residual), paired) / np.sqrt(2),
        layout.shot_medians(np.abs(fit.residual), kept),
    )
    shares = ratio(noise / MEDIAN_SIZE, np.sqrt(power(layout.data, kept)))
    # Among sparse receivers, noise shows only once the medium has settled.
    judged = (dense | settled) & (layout.by_shot(1.0 * kept) >= 2 * FEWEST_VALUES)
    if judged.any():
        usual = max(np.quantile(shares[judged], 0.25), _LEAST_NOISE / _NOISY)
        shares = np.maximum(shares[judged], usual)
        old = faults.shot_weights.flat[judged]
        is_noisy = shares > np.where(old < 1, _STILL_NOISY, _NOISY) * usual
        new = np.where(is_noisy, (usual / shares) ** 2, 1)
        faults.shot_weights.flat[judged] = np.where(np.isclose(new, old, _SAME_WEIGHT), old, new)
