"""The kinds of scalar space that a control may live in, and their elements as plain values."""

from typing import Any, TypeAlias

import ufl
from finat.ufl import BrokenElement, FiniteElement, FiniteElementBase, TensorProductElement
from firedrake import FunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry

from ..internals.forms import unbroken

Description: TypeAlias = dict[str, Any]


def is_number(space: WithGeometry) -> bool:
    """Whether it is "R", which holds one number."""
    return space.ufl_element().family() == "Real"


def is_linear(space: WithGeometry) -> bool:
    """Whether it is CG1, with a node at each vertex."""
    return all(
        factor.family() in ("Lagrange", "Q") and factor.degree() == 1
        for factor in factors(space.ufl_element())
    )


def is_continuous(space: WithGeometry) -> bool:
    return all(
        factor.family() == "Real" or factor in ufl.H1 for factor in factors(space.ufl_element())
    )


def highest_degree(space: WithGeometry) -> int:
    """Along any one factor of the cell, bubbles included."""
    return max(factor.embedded_superdegree for factor in factors(space.ufl_element()))


def factors(element: FiniteElementBase) -> list[FiniteElementBase]:
    """On an extruded mesh, the horizontal and the vertical element."""
    return list(element.factor_elements) if isinstance(element, TensorProductElement) else [element]


def described(element: FiniteElementBase) -> Description | None:
    """None for an element that `space_on` could not make again."""
    if isinstance(element, TensorProductElement):
        parts = [described(factor) for factor in factors(element)]
        return {"factors": parts} if all(parts) else None
    if isinstance(element, BrokenElement):
        whole = described(unbroken(element))
        return whole and {"broken": whole}
    if isinstance(element, FiniteElement):
        return {
            "family": element.family(),
            "degree": element.degree(),
            "variant": element.variant(),
        }
    return None


def space_on(mesh: MeshGeometry, description: Description | None) -> WithGeometry:
    """Without a description it is CG1."""
    if description is None:
        return FunctionSpace(mesh, "CG", 1)
    return FunctionSpace(mesh, _element(mesh.ufl_cell(), description))


def _element(cell: ufl.AbstractCell, description: Description) -> FiniteElementBase:
    if "factors" in description:
        return TensorProductElement(*map(_element, cell.sub_cells, description["factors"]))
    if "broken" in description:
        return BrokenElement(_element(cell, description["broken"]))
    return FiniteElement(cell=cell, **description)
