"""Merge, filter and truncate: how the paper turns one search space into the next."""

import math

import numpy as np
import scipy.linalg
import scipy.optimize
from firedrake.petsc import PETSc

from .basis import extend, orthonormalise_in_place, products


def change_of_background(mass: PETSc.Mat, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Zero if it is rounding alone, which must not become a direction."""
    rows = np.array([new - old, new])
    change, size = np.sqrt(np.diag(products(mass, rows, rows)))
    return rows[0] * (change > 1e-10 * size)


def merge(
    mass: PETSc.Mat, modes: np.ndarray, background_change: np.ndarray, old_basis: np.ndarray
) -> np.ndarray:
    """An orthonormal basis of the new modes, the background's change and the old space."""
    change = extend(mass, modes, background_change[None])
    rows = np.concatenate([modes, change, old_basis])
    return orthonormalise_in_place(mass, rows, len(modes) + len(change))


def filtered(
    energy: np.ndarray, target: np.ndarray, tolerance: float, weights: np.ndarray | None = None
) -> tuple[np.ndarray, float]:
    """Minimise g . (energy g) subject to |g - target| <= tolerance |target|.

    The norm is that of the matrix `weights`. Also returns the t in (weights + t energy) g =
    weights target.
    """
    eigenvalues, vectors = scipy.linalg.eigh(energy, weights)
    eigenvalues = np.maximum(eigenvalues, 0)
    rotated = vectors.T @ (target if weights is None else weights @ target)
    radius = tolerance * np.linalg.norm(rotated)
    if radius == 0 or eigenvalues[-1] == 0:
        return target.copy(), 0.0

    def damped(log_step: float) -> np.ndarray:
        return rotated / (1 + np.exp(log_step) * eigenvalues / eigenvalues[-1])

    def excess(log_step: float) -> float:
        return float(np.linalg.norm(rotated - damped(log_step)) - radius)

    least, log_step = np.log(tolerance) - 1, 80.0
    if excess(log_step) > 0:
        log_step = scipy.optimize.brentq(excess, least, log_step, xtol=1e-13)
    # Beyond this, t would swamp the weights in rounding.
    return vectors @ damped(log_step), float(np.exp(min(log_step, 20)) / eigenvalues[-1])


def most_sensitive(squares: np.ndarray, negligible: float) -> np.ndarray:
    """The indices of the largest squared sensitivities, such that the rest add up to little.

    So the gradient keeps an angle with the space: the condition of Gleichmann and Grote.
    """
    order = np.argsort(squares, kind="stable")
    return order[np.cumsum(squares[order]) > negligible][::-1]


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
