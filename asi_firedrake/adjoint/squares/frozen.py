"""Firedrake's solves and interpolations as matrices, for many tangents at one point.

pyadjoint derives, assembles and factorises afresh in each tangent and each adjoint run, so that
one of them costs as much as the model. Here that is done once, and a run is a few products.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager

import numpy as np
import ufl
from firedrake import Cofunction, DirichletBC, Function, assemble, derivative
from firedrake.adjoint_utils.blocks import AssembleBlock, GenericSolveBlock
from firedrake.petsc import PETSc
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import expand_derivatives

from ...core.elements import is_number
from ...core.linalg import BlockSolver, multiply, multiply_transposed
from ...core.parallel import dot
from ...errors import SolverError
from ...internals.blocks import patched, residual_of

_DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def count_solves(blocks: Sequence[Block]) -> int:
    return sum(isinstance(block, GenericSolveBlock) for block in blocks)


class FrozenTape:
    """Its matrices hold for the point at which the tape was last run, until `thaw`."""

    def __init__(self, blocks: Sequence[Block] = ()) -> None:
        self._frozen = [_FrozenBlock(block) for block in blocks if _can_freeze(block)]

    def in_place(self) -> AbstractContextManager[None]:
        return patched(
            {
                one.block: {"evaluate_tlm": one.tangent, "evaluate_adj": one.adjoint}
                for one in self._frozen
            }
        )

    def thaw(self) -> None:
        for one in self._frozen:
            one.thaw()


def _can_freeze(block: Block) -> bool:
    if isinstance(block, GenericSolveBlock):
        is_regular = block.forward_kwargs.get("nullspace") is None
        is_plain = isinstance(block.lhs, ufl.Form) and all(
            type(bc) is DirichletBC for bc in block.bcs
        )
        return is_regular and is_plain and not any(map(is_number, block.function_space))
    if not isinstance(block, AssembleBlock) or not isinstance(block.form, ufl.Interpolate):
        return False
    output = block.get_outputs()[0].output
    return isinstance(output, Function) and not any(map(is_number, output.function_space()))


class _FrozenBlock:
    """change of the output = solver^-1 (sum over the inputs of matrix times change)."""

    def __init__(self, block: Block) -> None:
        self.block, self._output = block, block.get_outputs()[0]
        self._is_possible = True
        self._solver: BlockSolver | None = None
        self._matrices: dict[BlockVariable, PETSc.Mat | np.ndarray] = {}

    def tangent(self, markings: bool = False) -> None:
        if all(one.tlm_value is None for one in self.block.get_dependencies()):
            return
        if not self._is_frozen():
            type(self.block).evaluate_tlm(self.block, markings=markings)
            return
        change = Function(self._output.output.function_space())
        load = np.zeros_like(_read(change))
        for one, matrix in self._matrices.items():
            if one.tlm_value is not None and isinstance(matrix, np.ndarray):
                load += float(one.tlm_value) * matrix
            elif one.tlm_value is not None:
                load += multiply(matrix, _read(one.tlm_value))
        self._output.add_tlm_output(_filled(change, self._solve(load, transposed=False)))

    def adjoint(self, markings: bool = False) -> None:
        if self._output.adj_value is None:
            return
        if not self._is_frozen():
            type(self.block).evaluate_adj(self.block, markings=markings)
            return
        pull = self._solve(_read(self._output.adj_value), transposed=True)
        for one, matrix in self._matrices.items():
            dual = Cofunction(one.output.function_space().dual())
            if isinstance(matrix, np.ndarray):
                dual.dat.data_wo[:] = dot(dual.comm, matrix, pull)
            else:
                _filled(dual, multiply_transposed(matrix, pull))
            one.add_adj_output(dual)

    def thaw(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
        # To interpolate a Function is the same at every point.
        if not isinstance(self.block, AssembleBlock) or not isinstance(
            self.block.form.ufl_operands[0], Function
        ):
            self._solver, self._matrices = None, {}

    def _is_frozen(self) -> bool:
        """Freeze it if need be. What cannot be frozen is left to pyadjoint."""
        if self._is_possible and not self._matrices:
            try:
                self._freeze(
                    [one for one in self.block.get_dependencies() if one.is_control_dependent]
                )
            except (NotImplementedError, SolverError):
                self._is_possible = False
        return self._is_possible

    def _freeze(self, moving: list[BlockVariable]) -> None:
        block = self.block
        if not moving or not all(isinstance(one.output, Function) for one in moving):
            raise NotImplementedError
        if isinstance(block, GenericSolveBlock):
            form, bcs = residual_of(block)
            jacobian = derivative(form, self._output.saved_output)
            self._solver = BlockSolver(
                assemble(jacobian, bcs=bcs, mat_type="aij").petscmat, _DIRECT, "tangent_"
            )
            self._solver.factorise()
            free = Function(block.function_space).assign(1.0)
            for bc in bcs:
                bc.zero(free)
            self._free, form = _read(free), -form
            # The last value of a nonlinear problem's unknown is only its first guess.
            moving = [one for one in moving if block.linear or one.output is not block.func]
        else:
            form = block.prepare_evaluate_adj(None, None, None)
        for one in moving:
            field, space = one.saved_output, one.output.function_space()
            direction = Function(space, val=1.0) if is_number(space) else None
            if (
                change := expand_derivatives(derivative(form, field, direction))
            ) == 0 or change.empty():
                raise NotImplementedError
            self._matrices[one] = (
                _read(assemble(change))
                if is_number(space)
                else assemble(change, mat_type="aij").petscmat
            )

    def _solve(self, load: np.ndarray, transposed: bool) -> np.ndarray:
        if self._solver is None:
            return load
        return self._solver.solve((self._free * load)[None], transposed)[0]


def _read(field: Function | Cofunction) -> np.ndarray:
    with field.dat.vec_ro as vector:
        return vector.array_r.copy()


def _filled(field: Function | Cofunction, values: np.ndarray) -> Function | Cofunction:
    with field.dat.vec_wo as vector:
        vector.array_w[:] = values
    return field
