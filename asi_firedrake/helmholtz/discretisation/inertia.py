"""The term f y v of a form whose stiffness is fixed, as one matrix product for all cells.

A generated kernel goes through all pairs of basis functions in each cell, at 4 times the cost.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg.blas
import ufl
from finat.ufl import FiniteElement
from firedrake import Cofunction, Constant, Function, FunctionSpace, TestFunction, action
from firedrake.assemble import get_assembler
from ufl.algorithms import expand_derivatives, extract_type

from ...core import ledger
from ...core.elimination.fronts import CellMatrices
from ...core.points import tabulate
from .cells import CellAssembler, Cells

Parts = Sequence[np.ndarray | None]


class Inertia:
    """Of the cell integrals in `forms`, the real and the imaginary part.

    They are linear in `compliance`, and what does not depend on it depends on no other field.
    Their `loads` give f times the weight of each quadrature point.
    """

    def __init__(self, cells: Cells, forms: list[ufl.Form | None], compliance: Function) -> None:
        assert forms[0] is not None
        mesh, (v, y) = cells.broken.mesh(), forms[0].arguments()
        degree = forms[0].integrals()[0].metadata()["quadrature_degree"]
        element = FiniteElement("Quadrature", mesh.ufl_cell(), degree, quad_scheme="default")
        space = FunctionSpace(mesh, element)
        shapes = tabulate(cells.broken, space.finat_element.dual_basis[1].points)
        self._pairs = (shapes[:, :, None] * shapes[:, None]).reshape(len(shapes), -1)
        self._places = np.empty((len(cells.nodes), len(shapes)), dtype=int)
        self._places[cells.order] = space.cell_node_map().values
        self._cells, self._weights = cells, Cofunction(space.dual())
        self._products = Function(space), Function(space)

        one = Function(FunctionSpace(mesh, "DG", 0)).assign(1)
        terms = [f and expand_derivatives(ufl.derivative(f, compliance, compliance)) for f in forms]
        self.loads = [
            ufl.replace(term, {y: one, v: TestFunction(space)}) if _is_left(term) else None
            for term in terms
        ]
        rest = [form and ufl.replace(form, {compliance: ufl.as_ufl(0)}) for form in forms]
        self._rest = [form if _is_left(form) else None for form in rest]
        self._constants = list({c for f in self._rest if f for c in extract_type(f, Constant)})
        self._stiffness: dict[tuple[float, ...], Parts] = {}

    def stiffness(self) -> Parts:
        """The rest of the forms. In a matched layer, there is one for each frequency."""
        if (key := tuple(map(float, self._constants))) not in self._stiffness:
            assembler = CellAssembler(self._cells, self._rest)
            self._stiffness[key] = [p if p is None else p.copy() for p in assembler.assemble()]
            assembler.destroy()
        return self._stiffness[key]

    def assembler(
        self, loads: list[ufl.Form | None], sums: Callable[[], Sequence[np.ndarray]]
    ) -> Callable[..., CellMatrices]:
        """A function that adds the matrices of `loads` to one or two others, into `sums`."""
        weighers = [load and get_assembler(load) for load in loads]

        def assemble(one: Parts, other: Parts = (None, None)) -> CellMatrices:
            with ledger.phase("assembly"):
                for part, (weigher, matrices) in enumerate(zip(weighers, sums(), strict=True)):
                    first, second = (
                        0 if term is None else term for term in (one[part], other[part])
                    )
                    np.add(first, second, out=matrices)
                    if weigher:
                        self._add(weigher.assemble(tensor=self._weights), matrices)
            return CellMatrices(*sums())

        return assemble

    def contraction(self) -> ufl.Form:
        """sum_ij P_ij a(phi_j, phi_i), for the products P that were last taken."""
        pairs = zip(self.loads, self._products, strict=True)
        return sum(action(load, values) for load, values in pairs if load)

    def take(self, products: Sequence[np.ndarray]) -> None:
        for load, values, matrices in zip(self.loads, self._products, products, strict=True):
            if load:
                flat = matrices.reshape(len(self._places), len(self._pairs.T))
                values.dat.data_wo[self._places] = flat @ self._pairs.T

    def _add(self, weights: Cofunction, matrices: np.ndarray) -> None:
        if len(matrices):
            # In place, and transposed for Fortran.
            right, sums = weights.dat.data_ro[self._places].T, matrices.reshape(len(matrices), -1).T
            scipy.linalg.blas.dgemm(1, self._pairs.T, right, 1, sums, overwrite_c=True)


def _is_left(form: ufl.Form | None) -> bool:
    return form is not None and bool(form.arguments())
