"""Point sources in a medium that does not change across the line, as a sum of 2-D waves.

The wave on the line is the integral, over the cross-line wavenumber k_y, of 2-D waves in which
k^2 - k_y^2 stands for k^2. On the real axis that integrand oscillates, and has a pole for each
guided wave. On the path of steepest descent, k_y^2 = -i s^2, each arrival is a Gaussian in s
instead, so that a few points integrate them all.
"""

import functools

import numpy as np
import scipy.optimize

from .acquisition.exterior import green

# The root mean square of the relative error, over all distances and speeds.
_TOLERANCE = 0.005
_MOST_TERMS, _DISTANCES, _SPEEDS = 10, 40, 3


@functools.lru_cache(maxsize=256)
def cross_line_terms(
    omega: complex, speeds: tuple[float, float], distances: tuple[float, float]
) -> tuple[tuple[complex, complex], ...]:
    """The fewest pairs of k_y^2 and a weight whose sum is the 3-D wave of any uniform medium.

    `speeds` and `distances` are the least and the greatest for which it has to hold.
    """
    wavenumbers = omega / np.geomspace(*speeds, _SPEEDS)
    paths = np.geomspace(*distances, _DISTANCES)
    # Damping must not underflow where only the ratio to the 3-D wave matters.
    wavenumbers = wavenumbers.real + 1j * np.minimum(wavenumbers.imag, 100 / paths[-1])

    def fit(logarithms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ratios = np.array(
            [
                np.concatenate(
                    [
                        green(paths, np.sqrt(k**2 + 1j * square), 2) / green(paths, k, 3)
                        for k in wavenumbers
                    ]
                )
                for square in np.exp(logarithms)
            ]
        ).T
        weights = np.linalg.lstsq(ratios, np.ones(len(ratios)), rcond=1e-9)[0]
        return weights, (ratios @ weights - 1) / np.sqrt(len(ratios))

    # The squared widths of the narrowest and the widest Gaussian.
    narrow, wide = np.log(np.abs(wavenumbers[[-1, 0]]) / paths[[-1, 0]])
    for count in range(1, _MOST_TERMS + 1):
        best = scipy.optimize.least_squares(
            lambda logarithms: fit(logarithms)[1].view(float),
            np.linspace(narrow - 1, wide + 1, count),
            bounds=(narrow - 5, wide + 5),
            ftol=1e-3,
        )
        if np.linalg.norm(best.fun) < _TOLERANCE:
            break
    return tuple(zip((-1j * np.exp(best.x)).tolist(), fit(best.x)[0].tolist(), strict=True))
