"""Sources and receivers outside the mesh, in a uniform background.

Let A be the matrix of the medium and A0 that of the background. The scattered field solves
A y_s = -(A - A0) y_i, so the total field solves A y = A0 y_i, whose load is the same for every
medium. Likewise the scattered field at a receiver is G . A0 (y - y_i), with G its Green's function.
"""

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from ...errors import InputError
from ..equation import Helmholtz
from .footprint import Footprint, Setting
from .receivers import Receivers
from .sources import Sources, as_points


def green(distances: np.ndarray, wavenumber: complex, dimension: int) -> np.ndarray:
    """The outgoing solution of -lap G - k^2 G = delta."""
    if dimension == 1:
        return 0.5j / wavenumber * np.exp(1j * wavenumber * distances)
    if dimension == 3:
        return np.exp(1j * wavenumber * distances) / (4 * np.pi * distances)
    if wavenumber.imag:
        return 0.25j * scipy.special.hankel1(0, wavenumber * distances)
    phase = wavenumber.real * distances
    return 0.25j * scipy.special.j0(phase) - 0.25 * scipy.special.y0(phase)


def _wavenumber(equation: Helmholtz, omega: float, background: float) -> complex:
    if callable(equation.quality):
        raise InputError("with sources outside the mesh, the quality factor must be one number")
    loss = 1j / equation.quality if equation.quality else 0j
    return (omega + 1j * equation.damping) * np.sqrt((1 + loss) / background)


def _point_waves(
    equation: Helmholtz, omega: float, background: float, origins: np.ndarray, points: np.ndarray
) -> np.ndarray:
    wavenumber = _wavenumber(equation, omega, background)
    waves = np.empty((len(origins), len(points)), dtype=complex)
    for wave, origin in zip(waves, origins, strict=True):
        # An origin may fall in the matched layer, where any finite value does.
        distances = np.maximum(np.linalg.norm(points - origin, axis=1), 1e-3 / abs(wavenumber))
        wave[:] = green(distances, wavenumber, len(origin))
    waves /= equation.flux(background)
    return waves


def _positive(background: float) -> float:
    if not 0 < background < np.inf:
        raise InputError(f"the background's squared speed must be positive, not {background}")
    return float(background)


class Illumination(Sources):
    inside = False
    background: float

    def waves(
        self, equation: Helmholtz, omega: float, which: np.ndarray, points: np.ndarray
    ) -> np.ndarray:
        """The incident waves numbered `which`, one row each, at `points`."""
        raise NotImplementedError

    def headings(self, point: np.ndarray) -> np.ndarray:
        """The direction in which each wave passes `point`."""
        raise NotImplementedError

    def incident(self, setting: Setting, which: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self.waves(setting.discretisation.equation, setting.omega, which, points)

    def footprint(self, setting: Setting, which: np.ndarray) -> Footprint:
        waves = self.incident(setting, which, setting.points)
        return Footprint(waves @ setting.background_matrix(self.background).T)


class ExteriorSources(Illumination):
    """Unit point sources (line sources, in 2-D) in a `background` of uniform squared speed."""

    points: np.ndarray

    def __init__(self, points: ArrayLike, background: float) -> None:
        self.points = as_points(points, "source positions")
        self.background = _positive(background)

    def waves(
        self, equation: Helmholtz, omega: float, which: np.ndarray, points: np.ndarray
    ) -> np.ndarray:
        return _point_waves(equation, omega, self.background, self.points[which], points)

    def headings(self, point: np.ndarray) -> np.ndarray:
        return point - self.points


class PlaneWaves(Illumination):
    """Unit waves exp(i k d . x) in a `background` of uniform squared speed, one per direction d."""

    def __init__(self, directions: ArrayLike, background: float) -> None:
        directions = as_points(directions, "directions")
        lengths = np.linalg.norm(directions, axis=1, keepdims=True)
        if not lengths.all():
            raise InputError("a plane wave's direction is zero")
        self.directions, self.background = directions / lengths, _positive(background)

    def __len__(self) -> int:
        return len(self.directions)

    def waves(
        self, equation: Helmholtz, omega: float, which: np.ndarray, points: np.ndarray
    ) -> np.ndarray:
        wavenumber = _wavenumber(equation, omega, self.background)
        return np.exp(1j * wavenumber * (self.directions[which] @ points.T))

    def headings(self, point: np.ndarray) -> np.ndarray:
        return self.directions


class ExteriorReceivers(Receivers):
    """Receivers of the scattered field, outside the mesh in a `background` of uniform speed."""

    inside = False

    def __init__(self, points: ArrayLike, background: float) -> None:
        super().__init__(points)
        self.background = _positive(background)

    def footprint(self, setting: Setting, which: np.ndarray) -> Footprint:
        # By reciprocity, a receiver's Green's function is the wave that it would send.
        senders = ExteriorSources(self.points, self.background)
        if not setting.discretisation.equation.pml:
            return senders.footprint(setting, which)
        # G matters only where the medium can differ, and there A0 G vanishes up to the error of
        # the discretisation. Cut off just outside the box, it leaves a thin ring.
        points, margin = setting.points, 1.01 * setting.cell_size
        beyond = np.maximum(setting.box[:, 0] - points, points - setting.box[:, 1]).max(axis=1)
        rows, columns = np.flatnonzero(beyond > -margin), np.flatnonzero(beyond < margin)
        matrix = setting.background_matrix(self.background)[rows][:, columns]
        ring, reached = (np.unique(one) for one in matrix.nonzero())
        waves = senders.incident(setting, which, points[columns[reached]])
        return Footprint(waves @ matrix[ring][:, reached].T, rows[ring])

    def unrecorded_waves(
        self, setting: Setting, sources: Sources, which: np.ndarray, nodes: np.ndarray
    ) -> np.ndarray:
        assert isinstance(sources, Illumination)
        return sources.incident(setting, which, setting.points[nodes])
