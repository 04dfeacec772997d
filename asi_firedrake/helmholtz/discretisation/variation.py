"""How a discretisation's matrix and its derivative change along one direction of the medium."""

import functools
from collections.abc import Callable

import numpy as np
import ufl
from firedrake import Function, assemble, derivative
from ufl.algorithms import expand_derivatives

from ...core import ledger
from ...core.elimination.cells import CellMatrices
from ...core.fields import values_of
from ...core.parallel import extremes
from .forms import Discretisation, Tone

_DIFFERENCE = 1e-4


class Variation:
    """At the medium that `waves` has. `aim` sets the direction, and with it `matrices`."""

    def __init__(self, waves: Discretisation) -> None:
        self.waves = waves
        self.matrices: CellMatrices

    @functools.cached_property
    def _changes(self) -> dict[Function, Function]:
        return {
            coefficient: Function(coefficient.function_space())
            for one in self.waves.fields
            for coefficient in (*one.carried.values(), one.on_boundary)
        }

    @functools.cached_property
    def _assemble(self) -> Callable[[], CellMatrices]:
        return self.waves.assembly.varied(self._varied)

    def aim(self, direction: np.ndarray, tone: Tone) -> None:
        """`direction` has a row for each field of the medium."""
        waves, self._direction = self.waves, direction
        assert waves.medium is not None
        space, changes = waves.medium[0], waves.nodal.tangent(direction)
        with ledger.phase("transfer"):
            for one, row, change in zip(waves.fields, waves.nodal.values, changes, strict=True):
                self._changes[one.on_boundary].dat.data_wo[:] = waves.transfer.to_vertices(change)
                for expression, coefficient in one.carried.items():
                    nodal = one.slope(expression, space, row) * change
                    self._changes[coefficient].dat.data_wo[:] = waves.transfer.to_cells(nodal)
        waves.tune(tone)
        self.matrices = self._assemble()

    def load(self, form: ufl.Form | None) -> np.ndarray | float:
        """The change of a load that depends on the medium."""
        return values_of(assemble(varied)) if (varied := self._varied(form)) else 0.0

    def of_derivative(self, tone: Tone) -> np.ndarray:
        """The change of `medium_derivative`, while the products stay as they are.

        It needs no solve, so a central difference is cheap, and right to about eight digits. The
        second derivative of its forms would take a minute to compile.
        """
        waves = self.waves
        assert waves.medium is not None
        space, values = waves.medium
        # The attenuation has no unit, and may be zero.
        scales = values.copy()
        scales[waves.equation.least_fields :] = 1
        size = extremes(waves.comm, np.abs(self._direction / scales).ravel())[1]
        step, ends = _DIFFERENCE / (size or 1.0), []
        for sign in (1, -1):
            waves.set_medium(space, values + sign * step * self._direction)
            ends.append(waves.medium_derivative(tone))
        waves.set_medium(space, values)
        return (ends[0] - ends[1]) / (2 * step)

    def _varied(self, form: ufl.Form | None) -> ufl.Form | None:
        present = [one for one in self._changes if form and one in form.coefficients()]
        terms = [derivative(form, one, self._changes[one]) for one in present]
        varied = expand_derivatives(sum(terms)) if terms else None
        return None if varied is None or varied.empty() else varied
