"""From the fields of a medium to those that the forms hold, node by node, with derivatives."""

import numpy as np

from ...core.fields import Space
from ..density import Density


class NodalFields:
    """`values` has a row for each field of a `Material` that is not None.

    The forms are linear in the buoyancy and the compliance, so it is those that are projected.
    """

    def __init__(
        self, space: Space, medium: np.ndarray, density: Density | None, is_uniform: bool
    ) -> None:
        self.values, self.is_uniform = medium, is_uniform
        self._jacobian: np.ndarray | None = None
        if density is None:
            return
        u, (rho, slope) = medium[0], density.at(space, medium)
        if is_uniform:
            rho = np.full_like(u, density.on_boundary[0])
        kept = [row for row in range(len(medium)) if not (row == 1 and density.is_unknown)]
        self.values = np.array([*medium[kept], 1 / rho, 1 / (rho * u)])
        self._jacobian = np.zeros((len(self.values), *medium.shape))
        self._jacobian[range(len(kept)), kept] = 1
        by_density = -self.values[-2:] / rho
        self._jacobian[-2:, 0] = by_density * slope
        self._jacobian[-1, 0] -= self.values[-1] / u
        if density.is_unknown:
            self._jacobian[-2:, 1] = by_density

    def tangent(self, direction: np.ndarray) -> np.ndarray:
        jacobian = self._jacobian
        return direction if jacobian is None else np.einsum("fmn,mn->fn", jacobian, direction)

    def dual(self, derivative: np.ndarray) -> np.ndarray:
        jacobian = self._jacobian
        return derivative if jacobian is None else np.einsum("fmn,fn->mn", jacobian, derivative)
