"""Merge, filter and truncate: how the paper turns one search space into the next."""

import math

import numpy as np
import scipy.optimize
from firedrake.petsc import PETSc

from .basis import extend, orthonormalise_in_place


def merge(
    mass: PETSc.Mat, modes: np.ndarray, background_change: np.ndarray, old_basis: np.ndarray
) -> np.ndarray:
    """An orthonormal basis of the new modes, the background's change and the old space."""
    change = extend(mass, modes, background_change[None])
    rows = np.concatenate([modes, change, old_basis])
    return orthonormalise_in_place(mass, rows, len(modes) + len(change))


def filter_coefficients(energy: np.ndarray, target: np.ndarray, tolerance: float) -> np.ndarray:
    """Minimise g . (energy g) subject to |g - target| <= tolerance |target|."""
    eigenvalues, vectors = np.linalg.eigh(energy)
    eigenvalues = np.maximum(eigenvalues, 0)
    rotated = vectors.T @ target
    radius = tolerance * np.linalg.norm(target)
    if radius == 0 or eigenvalues[-1] == 0:
        return target.copy()

    def damped(log_step: float) -> np.ndarray:
        return rotated / (1 + np.exp(log_step) * eigenvalues / eigenvalues[-1])

    def excess(log_step: float) -> float:
        return float(np.linalg.norm(rotated - damped(log_step)) - radius)

    least, greatest = np.log(tolerance) - 1, 80.0
    if excess(greatest) <= 0:
        return vectors @ damped(greatest)
    return vectors @ damped(scipy.optimize.brentq(excess, least, greatest, xtol=1e-13))


def truncate(
    indicator: np.ndarray, dimension: int, eps_psi: float, rho_0: float, rho_1: float
) -> tuple[np.ndarray, float]:
    """The indices to keep, largest coefficient first, and the next eps_psi.

    `dimension` is that of the last search space.
    """
    order = np.argsort(-np.abs(indicator), kind="stable")
    tails = np.cumsum(indicator[order[::-1]] ** 2)[::-1]
    needed = max(1, int(np.count_nonzero(tails > eps_psi**2 * tails[0])))
    if needed < rho_0 * dimension:
        return order[: math.ceil(rho_0 * dimension)], eps_psi / 2
    return order[:needed], eps_psi * 2 if needed > rho_1 * dimension else eps_psi
