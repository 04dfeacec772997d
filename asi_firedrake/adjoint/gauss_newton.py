"""The Gauss-Newton matrix of a tape whose functional adds up squared residuals.

Its action is a tangent run and an adjoint run. In between, each block that measures a residual
passes on its own curvature along the tangent, in place of its slope.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import ufl
from firedrake import Cofunction, Function, assemble, derivative
from firedrake.petsc import PETSc
from pyadjoint import AdjFloat, Block
from pyadjoint.block_variable import BlockVariable
from pyadjoint.reduced_functional import AbstractReducedFunctional
from ufl.algorithms import expand_derivatives

from ..core.elements import is_number
from ..core.parallel import anywhere
from ..internals.blocks import patched
from .ensembles import blocks_of, nodal_derivative, of_each_member, own_part
from .noise import measures


class GaussNewton:
    def __init__(self, functional: AbstractReducedFunctional) -> None:
        self._functional = functional
        self._methods: dict[Block, dict[str, Callable]] = {}

    def find(self, misfit: float) -> bool:
        """After a derivative: whether squares are all of the functional, which is `misfit`."""
        reached = [one for one in blocks_of(self._functional) if measures(one) and _factor(one)]
        stated = [one for one in reached if hasattr(one, "scrambled")]
        # An integral may also be one of the predictions that a stated sum compares.
        blocks = next((some for some in (stated, reached) if self._add_up(some, misfit)), None)
        if blocks is None:
            return False
        try:
            self._methods = {
                block: {"evaluate_adj_component": functools.partial(_curvature, block)}
                if block in stated
                else _SquaredIntegral(block).methods()
                for block in blocks
            }
        except NotImplementedError:
            blocks = None
        return all(of_each_member(self._functional, blocks is not None))

    def times(self, directions: Sequence[Function]) -> list[np.ndarray]:
        """At the point last evaluated. NotImplementedError if a block has no tangent."""
        with patched(self._methods):
            own_part(self._functional).tlm(self._functional.controls.delist(list(directions)))
            return nodal_derivative(self._functional)

    def _add_up(self, blocks: list[Block], misfit: float) -> bool:
        terms = [_factor(one) * float(one.get_outputs()[0].saved_output) for one in blocks]
        own = sum(terms) if min(map(_factor, blocks), default=0) >= 0 else math.nan
        counts, parts = zip(*of_each_member(self._functional, (len(blocks), own)), strict=True)
        return any(counts) and math.isclose(sum(parts), misfit, rel_tol=1e-9)


def _factor(block: Block) -> float:
    return float(block.get_outputs()[0].adj_value or 0)


def _curvature(
    block: Block, inputs: list, adj_inputs: list, variable: BlockVariable, index: int, _: object
) -> object:
    return block.evaluate_hessian_component(inputs, [0.0], adj_inputs, variable, index, [], None)


class _SquaredIntegral:
    """One whose second derivatives are the same everywhere. Others raise NotImplementedError."""

    def __init__(self, block: Block) -> None:
        self._output = block.get_outputs()[0]
        moving = [one for one in block.get_dependencies() if one.adj_value is not None]
        fields = [one.saved_output for one in moving]
        if not fields or not all(
            isinstance(one, Function) and not any(map(is_number, one.function_space()))
            for one in fields
        ):
            raise NotImplementedError
        form = block.prepare_evaluate_adj(None, None, None)
        self._matrices: list[tuple[BlockVariable, BlockVariable, PETSc.Mat]] = []
        for (row, test), (column, trial) in itertools.product(
            zip(moving, fields, strict=True), repeat=2
        ):
            second = expand_derivatives(derivative(derivative(form, test), trial))
            is_zero = not isinstance(second, ufl.Form) or second.empty()
            if is_zero and row is not column:
                continue
            if is_zero or not set(fields).isdisjoint(second.coefficients()):
                raise NotImplementedError
            matrix = assemble(second, mat_type="aij").petscmat
            if row is column and anywhere(test.comm, (matrix.getDiagonal().array_r < 0).any()):
                raise NotImplementedError
            self._matrices.append((row, column, matrix))

    def methods(self) -> dict[str, Callable]:
        return {"evaluate_tlm": self._tangent, "evaluate_adj": self._adjoint}

    def _tangent(self, markings: bool = False) -> None:
        self._output.add_tlm_output(AdjFloat(0))

    def _adjoint(self, markings: bool = False) -> None:
        for row, column, matrix in self._matrices:
            if column.tlm_value is not None:
                dual = Cofunction(row.output.function_space().dual())
                with column.tlm_value.dat.vec_ro as change, dual.dat.vec_wo as image:
                    matrix.mult(change, image)
                    image.scale(float(self._output.adj_value))
                row.add_adj_output(dual)
