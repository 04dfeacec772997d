"""The posterior around a result of pieces or layers: a Gaussian that can be drawn from."""

from dataclasses import dataclass

import numpy as np
from firedrake import Function

from ..core.fields import as_function
from ..inversion.unknown import Unknown

_WAVES = 64


@dataclass(frozen=True)
class Scatter:
    """Of the searched field around its `centre`. The parts are independent of each other.

    The regions' values are `root` times a white vector that all fields share, and spread by the
    `memberships`. Each of the `local` parts is a deviation at every node, with the length over
    which it is correlated.
    """

    unknown: Unknown
    centre: np.ndarray
    root: np.ndarray
    memberships: np.ndarray
    local: list[tuple[np.ndarray, float]]

    def std(self) -> np.ndarray:
        """Of the medium itself."""
        of_regions = np.sum(self.memberships * (self.root @ self.root.T @ self.memberships), axis=0)
        variance = of_regions + sum(deviation**2 for deviation, _ in self.local)
        return ~self.unknown.known * np.sqrt(variance) * self.unknown.mapping.slope(self.centre)

    def samples(self, place: int, count: int, seed: int) -> list[Function]:
        """`place` tells the fields apart, whose samples of one seed belong together."""
        unknown, drawn = self.unknown, []
        shared, own = np.random.default_rng(seed), np.random.default_rng([seed, place + 1])
        for _ in range(count):
            change = self.root @ shared.normal(size=self.root.shape[1]) @ self.memberships
            for deviation, length in self.local:
                change += deviation * _unit_field(unknown.operator.coordinates, length, own)
            values = unknown.mapping.medium(self.centre + ~unknown.known * change)
            drawn.append(as_function(unknown.space, values, "sample"))
        return drawn


def _unit_field(points: np.ndarray, length: float, random: np.random.Generator) -> np.ndarray:
    """By random Fourier features, so that it has a variance of one on any mesh and partition."""
    waves = random.normal(size=(_WAVES, points.shape[1])) / length
    phases = random.uniform(0, 2 * np.pi, _WAVES)
    return np.sqrt(2 / _WAVES) * sum(
        np.cos(points @ k + p) for k, p in zip(waves, phases, strict=True)
    )
