"""A form whose stiffness is fixed. What is left is f y v, and one matrix product for all cells.

A generated kernel would go through all pairs of basis functions in each cell, and store them all.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import ufl
from finat.ufl import FiniteElement
from firedrake import Cofunction, Constant, Function, FunctionSpace, TestFunction, action, assemble
from firedrake.assemble import get_assembler
from ufl.algorithms import expand_derivatives, extract_type

from ...core import ledger
from ...core.elimination.cells import CellMatrices, CellProducts
from ...core.fields import Space
from ...core.points import tabulate
from ..density import Density
from ..equation import Helmholtz
from .assembly import Assembly, Parts, Vary, integrals_with
from .cells import CellAssembler, Cells


def is_packed(equation: Helmholtz, on_simplices: bool) -> bool:
    """Whether `Inertia` assembles it."""
    has_density = isinstance(equation.density, Density)
    return on_simplices and equation.constant_density and not (has_density or equation.form)


class Term:
    """Integrals of f y v, as `loads` on a space whose nodes, at `points`, stand in for y v.

    A load's values in a cell, times `pairs`, are that cell's packed matrix.
    """

    def __init__(self, cells: Cells, space: Space, points: np.ndarray, forms: Parts) -> None:
        shapes, (first, second) = tabulate(cells.broken, points), np.triu_indices(cells.width)
        self.pairs = np.ascontiguousarray(shapes[:, first] * shapes[:, second])
        self.nodes = np.empty_like(space.cell_node_map().values)
        self.nodes[cells.order] = space.cell_node_map().values
        arguments = TestFunction(space), Function(FunctionSpace(space.mesh(), "DG", 0)).assign(1)
        self.loads = [
            ufl.replace(form, dict(zip(form.arguments(), arguments, strict=True))) if form else None
            for form in map(_if_left, forms)
        ]
        # For each part, sum_ij P_ij phi_i phi_j.
        self.products = Function(space), Function(space)
        self._weights = Cofunction(space.dual())

    def weighers(self, vary: Vary) -> list[Callable[[], np.ndarray] | None]:
        def weigher(load: ufl.Form) -> Callable[[], np.ndarray]:
            assembler = get_assembler(load)
            return lambda: assembler.assemble(tensor=self._weights).dat.data_ro

        return [load and weigher(load) for load in map(vary, self.loads)]

    def take(self, part: int, cells: np.ndarray | slice, products: np.ndarray) -> None:
        if self.loads[part]:
            self.products[part].dat.data[self.nodes[cells]] = products @ self.pairs.T


class Inertia(Assembly):
    """Inside, `forms` are linear in `compliance`, and what is without it depends on no field.

    Unless `all_complex`, the cells that are real at first stay so.
    """

    def __init__(self, cells: Cells, forms: Parts, compliance: Function, all_complex: bool) -> None:
        mesh, self._cells, self._all_complex = cells.broken.mesh(), cells, all_complex
        inside, outside = (
            [_integrals_of(form, kind) for form in forms] for kind in ("cell", "exterior_facet")
        )
        assert inside[0] is not None
        degree = inside[0].integrals()[0].metadata()["quadrature_degree"]
        rule = FiniteElement("Quadrature", mesh.ufl_cell(), degree, quad_scheme="default")
        space = FunctionSpace(mesh, rule)
        mass = [f and expand_derivatives(ufl.derivative(f, compliance, compliance)) for f in inside]
        self._inside = Term(cells, space, space.finat_element.dual_basis[1].points, mass)
        space = FunctionSpace(mesh, "DG", 2 * cells.broken.ufl_element().degree())
        nodes = space.finat_element.fiat_equivalent.dual_basis()
        points = np.array([point for node in nodes for point in node.get_point_dict()])
        self._outside = Term(cells, space, points, outside)
        at_edge = cells.broken.exterior_facet_node_map().values_with_halo[:, 0] // cells.width
        self._at_edge = np.unique(at_edge[at_edge < len(cells.nodes)])

        self._rest = [_if_left(f and ufl.replace(f, {compliance: ufl.as_ufl(0)})) for f in inside]
        self._constants = list({c for f in self._rest if f for c in extract_type(f, Constant)})
        self._stiffnesses: dict[tuple[float, ...], list[np.ndarray | None]] = {}
        self._add_inertia = self._assembler(lambda form: form)

    def matrices(self) -> CellMatrices:
        return self._add_inertia(self._sums, self._stiffness())

    def varied(self, vary: Vary) -> Callable[[], CellMatrices]:
        sums = list(map(np.empty_like, self._sums))
        return functools.partial(self._assembler(vary), sums, (None, None))

    def cleared_products(self) -> CellProducts:
        real, imaginary = self._sums
        real[:], imaginary[:] = 0, 0
        return CellProducts(real, imaginary, not self._all_complex, self._imaginary_rows)

    def contraction(self, coefficient: Function) -> list[ufl.Form]:
        return [
            action(part, products)
            for term in (self._inside, self._outside)
            for load, products in zip(term.loads, term.products, strict=True)
            if load and (part := integrals_with(load, coefficient))
        ]

    def take_products(self) -> None:
        for part, (sums, (cells, edge)) in enumerate(zip(self._sums, self._stored, strict=True)):
            self._inside.take(part, cells, sums)
            self._outside.take(part, self._at_edge, sums[edge])

    @functools.cached_property
    def _imaginary_rows(self) -> np.ndarray:
        is_complex = np.full(len(self._cells.nodes), self._all_complex)
        is_complex[self._at_edge] = True
        if load := self._inside.loads[1]:
            is_complex |= assemble(load).dat.data_ro[self._inside.nodes].any(axis=1)
        return np.where(is_complex, np.cumsum(is_complex) - 1, -1).astype(np.intc)

    @functools.cached_property
    def _stored(self) -> list[tuple[np.ndarray | slice, np.ndarray]]:
        """For each part, the cells that have it, and the rows of those at the edge."""
        rows = self._imaginary_rows
        return [(np.s_[:], self._at_edge), (np.flatnonzero(rows >= 0), rows[self._at_edge])]

    @functools.cached_property
    def _sums(self) -> list[np.ndarray]:
        """The matrices, whose memory serves the products once the factors are made."""
        counts = len(self._cells.nodes), np.count_nonzero(self._imaginary_rows >= 0)
        return [np.empty((count, self._inside.pairs.shape[1])) for count in counts]

    def _stiffness(self) -> list[np.ndarray | None]:
        """In a matched layer, there is one for each frequency."""
        key = tuple(one.values().item() for one in self._constants)
        if key not in self._stiffnesses:
            upper = np.flatnonzero(np.tri(self._cells.width).T)
            assembler = CellAssembler(self._cells, self._rest)
            whole = assembler.assemble()
            self._stiffnesses[key] = [
                None if part is None else part.reshape(-1, upper[-1] + 1)[cells].take(upper, axis=1)
                for part, (cells, _) in zip(
                    (whole.real, whole.imaginary), self._stored, strict=True
                )
            ]
            assembler.destroy()
        return self._stiffnesses[key]

    def _assembler(self, vary: Vary) -> Callable[..., CellMatrices]:
        inside, outside = self._inside, self._outside
        weighers = list(zip(inside.weighers(vary), outside.weighers(vary), strict=True))

        def assembled(sums: list[np.ndarray], fixed: Sequence[np.ndarray | None]) -> CellMatrices:
            with ledger.phase("assembly"):
                for part, (within, without) in enumerate(weighers):
                    cells, edge = self._stored[part]
                    if within:
                        np.matmul(within()[inside.nodes[cells]], inside.pairs, out=sums[part])
                    else:
                        sums[part][:] = 0
                    if (stiffness := fixed[part]) is not None:
                        sums[part] += stiffness
                    if without:
                        sums[part][edge] += without()[outside.nodes[self._at_edge]] @ outside.pairs
            return CellMatrices(sums[0], sums[1], self._imaginary_rows)

        return assembled


def _integrals_of(form: ufl.Form | None, kind: str) -> ufl.Form | None:
    integrals = form.integrals_by_type(kind) if form else ()
    integrals = [one for one in integrals if not isinstance(one.integrand(), ufl.classes.Zero)]
    return ufl.Form(integrals) if integrals else None


def _if_left(form: ufl.Form | None) -> ufl.Form | None:
    return form if form is not None and form.arguments() else None
