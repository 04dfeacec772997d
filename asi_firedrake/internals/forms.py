"""The insides of UFL's and Firedrake's objects."""

from collections.abc import Iterable

from finat.ufl import BrokenElement, FiniteElementBase
from firedrake.mesh import MeshGeometry
from ufl.classes import Expr


def with_operands(node: Expr, operands: Iterable[Expr]) -> Expr:
    return node._ufl_expr_reconstruct_(*operands)


def unbroken(element: BrokenElement) -> FiniteElementBase:
    return element._element


def kept_with(mesh: MeshGeometry, name: str) -> dict:
    """A cache that lives as long as the mesh, though its entries refer to that."""
    return vars(mesh).setdefault(f"_asi_{name}", {})
