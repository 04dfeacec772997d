"""The slope of a field, and the stiffness form that goes with it, in any scalar space.

A jump across a facet counts as a slope over the distance between the two cells' centres, half in
each cell. So w . L w is the integral of mu slope^2 whether w is continuous or not.
"""

import numpy as np
import ufl
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    TestFunction,
    TrialFunction,
    dS,
    dS_h,
    dS_v,
    dx,
)
from firedrake.assemble import FormAssembler, get_assembler
from pyadjoint import no_annotations

from ..core.elements import highest_degree, is_continuous, is_linear
from ..core.fields import Space, as_function, bounding_box, node_volumes

# A jump across a known interface counts as this share of itself. With none, a side that the data
# barely see could drift away from the other.
_ACROSS = 0.1


class Variation:
    """`slope` is a UFL expression for |grad field|. It follows `assign`.

    With a `metric`, gradients are measured in that. `sides` numbers the nodes by their side of the
    known interfaces, and only a slope along its own counts for less: that is directional TV.
    """

    @no_annotations
    def __init__(
        self,
        space: Space,
        metric: ufl.core.expr.Expr | None = None,
        sides: np.ndarray | None = None,
    ) -> None:
        self._space, self._metric, mesh = space, metric, space.mesh()
        self._sides = None if sides is None else as_function(space, sides)
        if sides is not None:
            self._rounding = Constant(1e-6 / np.ptp(bounding_box(mesh), axis=1).max())
        self.field = Function(space)
        self._degree = degree = highest_degree(space)
        is_simplex = mesh.ufl_cell().is_simplex
        self._dx = dx(degree=max(2, 2 * degree - 2 * is_simplex))
        squared = self._product(self.field, self.field) if degree else 0
        self._jumps: Function | None = None
        if not is_continuous(space):
            cells = FunctionSpace(mesh, "DG", 0)
            self._jumps, self._cell_volumes = Function(cells), node_volumes(cells)
            self._jump_energies = get_assembler(
                self._across_facets(ufl.avg(TestFunction(cells)) * ufl.jump(self.field) ** 2)
            )
            squared += self._jumps
        self.slope = ufl.sqrt(squared)

    @no_annotations
    def assign(self, values: np.ndarray) -> None:
        self.field.dat.data_wo[:] = values
        if self._jumps is not None:
            energies = self._jump_energies.assemble().dat.data_ro
            self._jumps.dat.data_wo[:] = energies / self._cell_volumes

    def stiffness(self, emphasis: Function, mu: ufl.core.expr.Expr) -> ufl.Form:
        u, v = TrialFunction(self._space), TestFunction(self._space)
        # Between their nodes, other elements than CG1 can overshoot to negative values.
        mu = (emphasis if is_linear(self._space) else ufl.max_value(emphasis, 1e-2)) * mu
        form = mu * self._product(u, v) * self._dx if self._degree else 0
        if self._jumps is not None:
            form += self._across_facets(ufl.avg(mu) * ufl.jump(u) * ufl.jump(v))
        return form

    def _product(self, u: ufl.core.expr.Expr, v: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        slope = self._gradient(u)
        return ufl.inner(slope if self._metric is None else self._metric * slope, self._gradient(v))

    def _gradient(self, u: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        if self._sides is None:
            return ufl.grad(u)
        normal = ufl.grad(self._sides)
        across = ufl.inner(ufl.grad(u), normal) / (ufl.inner(normal, normal) + self._rounding**2)
        return ufl.grad(u) - (1 - _ACROSS) * across * normal

    def _across_facets(self, integrand: ufl.core.expr.Expr) -> ufl.Form:
        """Its integral over the inner facets, divided by the distance across each."""
        mesh, degree = self._space.mesh(), 2 * self._degree
        if self._sides is not None:
            integrand *= ufl.conditional(abs(ufl.jump(self._sides)) > 0.5, _ACROSS**2, 1)
        width = ufl.avg(ufl.CellVolume(mesh)) / ufl.FacetArea(mesh) / (self._degree + 1)
        base = mesh.ufl_cell().sub_cells[0] if mesh.extruded else mesh.ufl_cell()
        corners = base.num_vertices
        distance = 2 * (corners - 1) / corners * width if base.is_simplex else width
        if not mesh.extruded:
            return integrand / distance * dS(degree=degree)
        return integrand / distance * dS_v(degree=degree) + integrand / width * dS_h(degree=degree)


def weighted_by_nodes(
    space: Space, density: ufl.core.expr.Expr | float, measure: ufl.Measure
) -> FormAssembler:
    """Integrates against each basis function, or against its square if it can be negative."""
    if is_linear(space) or not highest_degree(space):
        return get_assembler(density * TestFunction(space) * measure)
    squares = TrialFunction(space) * TestFunction(space)
    return get_assembler(density * squares * measure, diagonal=True)
