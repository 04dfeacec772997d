"""Rewrite a form so that it is linear in what is carried over from the medium's mesh.

A projection onto polynomials keeps a coefficient's moments but not its sign, so 1 / u must be
formed on the medium's mesh and projected afterwards.
"""

from collections.abc import Callable

import ufl
from ufl.classes import Division, Expr, ScalarValue, Zero
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ...errors import InputError
from ...internals.forms import with_operands


def lift(
    form: ufl.Form, u: ufl.Coefficient, in_cells: Callable[[Expr], Expr], on_facets: Expr
) -> ufl.Form:
    """Replace each pointwise function f(u) in a cell integral by `in_cells(f(u))`.

    On the boundary, `u` itself is replaced by `on_facets`.
    """
    integrals = []
    for integral in form.integrals():
        if integral.integral_type() == "cell":
            integrand = _lifted(integral.integrand(), u, in_cells)
        elif integral.integral_type() == "exterior_facet":
            integrand = ufl.replace(integral.integrand(), {u: on_facets})
        else:
            raise InputError("a Helmholtz form may hold integrals over dx and ds only")
        integrals.append(integral.reconstruct(integrand))
    return ufl.Form(integrals)


def _lifted(node: Expr, u: ufl.Coefficient, in_cells: Callable[[Expr], Expr]) -> Expr:
    if _is_function_of(node, u):
        return in_cells(node)
    if isinstance(node, ufl.classes.Terminal):
        return node
    if isinstance(node, Division) and _is_function_of(node.ufl_operands[1], u):
        numerator, denominator = node.ufl_operands
        return _lifted(numerator, u, in_cells) * in_cells(1 / denominator)
    return with_operands(node, (_lifted(part, u, in_cells) for part in node.ufl_operands))


def _is_function_of(node: Expr, u: ufl.Coefficient) -> bool:
    variables = [
        terminal
        for terminal in traverse_unique_terminals(node)
        if not isinstance(terminal, ScalarValue | Zero)
    ]
    return (
        len(variables) == 1
        and variables[0] is u
        and not isinstance(node, ufl.classes.Condition)
        and not any(isinstance(part, ufl.classes.Derivative) for part in unique_pre_traversal(node))
    )
