"""From a complex bilinear form to its cells' matrices, and back from their products to a form."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import ufl
from firedrake import Function, VectorFunctionSpace

from ...core.elimination.cells import CellMatrices, CellProducts
from .cells import CellAssembler, Cells

# The real and the imaginary part.
Parts: TypeAlias = list[ufl.Form | None]
Vary: TypeAlias = Callable[[ufl.Form | None], ufl.Form | None]


class Assembly(ABC):
    @abstractmethod
    def matrices(self) -> CellMatrices:
        """They hold until the next ones, or the next products."""

    @abstractmethod
    def varied(self, vary: Vary) -> Callable[[], CellMatrices]:
        """What assembles their change, where `vary` gives that of a form."""

    @abstractmethod
    def cleared_products(self) -> CellProducts:
        """The one place where products are summed."""

    @abstractmethod
    def contraction(self, coefficient: Function) -> list[ufl.Form]:
        """The terms with that coefficient in sum_ij P_ij a(phi_j, phi_i), for the products P."""

    def take_products(self) -> None:  # noqa: B027 - a contraction may read them where they are
        """Once they are summed, and before a contraction is assembled."""


class ByKernel(Assembly):
    """For any form. With `real_stays_real`, no change of the medium makes a real cell complex."""

    def __init__(self, cells: Cells, forms: Parts, real_stays_real: bool) -> None:
        self._cells, self._forms, self._real_stays_real = cells, forms, real_stays_real
        self._assembler, width = CellAssembler(cells, forms), cells.width
        space = VectorFunctionSpace(cells.broken.mesh(), cells.broken.ufl_element(), dim=width)
        self._shapes, self._weights = Function(space), (Function(space), Function(space))
        self._shapes.dat.data_wo.reshape(-1, width, width)[:] = np.eye(width)

    def matrices(self) -> CellMatrices:
        return self._assembler.assemble()

    def varied(self, vary: Vary) -> Callable[[], CellMatrices]:
        return CellAssembler(self._cells, list(map(vary, self._forms))).assemble

    def cleared_products(self) -> CellProducts:
        for weights in self._weights:
            weights.dat.data_wo[:] = 0
        shape = len(self._cells.nodes), self._cells.width, self._cells.width
        real, imaginary = (weights.dat.data.reshape(shape) for weights in self._weights)
        return CellProducts(real, imaginary, self._real_stays_real)

    def contraction(self, coefficient: Function) -> list[ufl.Form]:
        """With cellwise functions Y_j = phi_j and V_j = sum_i P_ij phi_i it is sum_j a(Y_j, V_j).

        That is as many terms as a cell has nodes, however many sources went into P.
        """
        return [
            ufl.replace(part, {v: weights[j], y: self._shapes[j]})
            for form, weights in zip(self._forms, self._weights, strict=True)
            if form and (part := integrals_with(form, coefficient))
            for v, y in [form.arguments()]
            for j in range(self._cells.width)
        ]


def integrals_with(form: ufl.Form, coefficient: Function) -> ufl.Form | None:
    integrals = [one for one in form.integrals() if coefficient in ufl.Form([one]).coefficients()]
    return ufl.Form(integrals) if integrals else None
