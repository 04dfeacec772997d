"""A fit of every shot's and every receiver's factor that outliers cannot sway.

It only diagnoses. The misfit frees a factor once this fit shows that the data call for it.
"""

import numpy as np

from .layout import Layout, complex_median, ratio

# The median size of a complex Gaussian of unit variance.
MEDIAN_SIZE = np.sqrt(np.log(2))
# With fewer values, a receiver's gain cannot be told from a spike.
FEWEST_VALUES = 4
_SWEEPS = 3
# No model is trusted beyond this share of a shot's typical value.
_FINEST_SCALE = 1e-3


class RobustFit:
    """data = shot factor x receiver factor x prediction + Student's t noise, by reweighting.

    `scale` is the residual's typical size around each value: noise, and the medium's error too.
    """

    def __init__(self, layout: Layout, predicted: np.ndarray) -> None:
        self.layout, self.predicted, data = layout, predicted, layout.data
        self.live = layout.used & (data != 0)
        self.typical = layout.shot_medians(np.abs(data), self.live)[layout.shot]
        self.counts = layout.by_receiver(1.0 * self.live)
        self.gains = np.ones(layout.receivers, dtype=complex)
        self._reweigh(data)
        for sweep in range(2 * _SWEEPS):
            self.strengths = self.shot_factors(self.live)[0]
            waves = self.strengths[layout.shot] * predicted
            if sweep >= _SWEEPS:
                self._fit_gains(waves)
            self.fitted = self.gains[layout.receiver] * waves
            self._reweigh(data - self.fitted)
        self.strengths, self.strength_errors, _ = self.shot_factors(self.live)

    def shot_factors(self, among: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From some of the values: the factors, their standard errors, the share they explain."""
        layout, weights = self.layout, self.weights * among
        waves = self.gains[layout.receiver] * self.predicted
        energy = layout.by_shot(weights * np.abs(waves) ** 2)
        overlap = layout.by_shot(weights * waves.conj() * layout.data)
        explained = ratio(
            np.abs(overlap) ** 2, energy * layout.by_shot(weights * np.abs(layout.data) ** 2)
        )
        return (
            ratio(overlap, energy, 1.0),
            ratio(np.ones(len(energy)), np.sqrt(energy), np.inf),
            explained,
        )

    def _fit_gains(self, waves: np.ndarray) -> None:
        layout = self.layout
        energy = layout.by_receiver(self.weights * np.abs(waves) ** 2) * (
            self.counts >= FEWEST_VALUES
        )
        gains = ratio(layout.by_receiver(self.weights * waves.conj() * layout.data), energy, 1.0)
        self.gain_errors = ratio(np.ones(len(energy)), np.sqrt(energy), np.inf)
        # What all receivers share belongs to the sources.
        if (seen := energy > 0).any() and (shared := complex_median(gains[seen])) != 0:
            usual = seen & (np.abs(gains / shared - 1) < 1.5) & (np.abs(gains / shared) > 0.3)
            shared *= np.exp(np.log(gains[usual] / shared).sum() / max(usual.sum(), 1))
            gains[seen] /= shared
            waves *= shared
        self.gains = gains

    def _reweigh(self, residual: np.ndarray) -> None:
        layout, size = self.layout, np.abs(residual) * self.live
        nearby = np.median(size[layout.neighbours], axis=1)
        if not layout.is_scattered:
            # Neighbours that are off by more than the wave itself are a burst of spikes.
            nearby = np.minimum(nearby, np.maximum(self.typical, np.abs(layout.data - residual)))
        in_shot = layout.shot_medians(size, self.live)[layout.shot]
        self.scale = np.maximum(
            np.maximum(nearby, in_shot) / MEDIAN_SIZE, _FINEST_SCALE * self.typical
        )
        self.residual = residual
        self.weights = ratio(1.0 * self.live, self.scale**2 + size**2 / 4)
