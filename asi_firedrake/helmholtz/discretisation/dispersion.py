"""The drift of a discrete wave's phase: Ainsworth, SIAM J. Numer. Anal. 42 (2004) 553."""

import math


def phase_drift(degree: int, points_per_wavelength: float, wavelengths: float) -> float:
    """In radians, over so many wavelengths. It is about the relative error of the data there."""
    across_a_cell = 2 * math.pi * degree / points_per_wavelength
    constant = (math.factorial(degree) / math.factorial(2 * degree)) ** 2 / (2 * degree + 1)
    return math.pi * wavelengths * constant * across_a_cell ** (2 * degree)
