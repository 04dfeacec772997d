"""SpectralControl: a pyadjoint control whose value is a vector of spectral coefficients."""

from collections.abc import Sequence

import numpy as np
from firedrake import Function
from numpy.typing import ArrayLike
from pyadjoint import Block, Control, ReducedFunctional, annotate_tape, get_working_tape
from pyadjoint.block_variable import BlockVariable
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..core.fields import as_function, values_of
from ..errors import InputError
from ..internals.blocks import LastValueVariable, checkpoint_of, functional_asking_for_hessian
from ..internals.taped_array import TapedArray
from .parametrisation import Bounds, Parametrisation
from .space import SpectralSpace


class SpectralControl(Control):
    """Optimise over `space` instead of over every node.

    The coefficients start as those of the medium that was decomposed, or at zero in a space of
    your own Functions. The modes are L2-orthonormal, so the derivative in the coefficients is also
    the L2 gradient.

    :param space: a `SpectralSpace`, such as `decompose` returns.
    :param bounds: `(lower, upper)` on the medium, each a number, a Function or None. The medium
        is clipped to them at every node, in every evaluation.
    :param log: take `space` as a decomposition of log(medium).
    """

    def __init__(
        self, space: SpectralSpace, *, bounds: Bounds | None = None, log: bool = False
    ) -> None:
        _require_space(space)
        self._space = space
        self.mapping = Parametrisation.on(space.function_space(), bounds, log)
        super().__init__(TapedArray(self._starting_coefficients(), space.background.comm))

    @property
    def space(self) -> SpectralSpace:
        """The search space. Assign another to carry on with the same tape.

        The coefficients become those of the medium that the new space was decomposed from.
        A list of Functions stands for their span over the present background, and the coefficients
        become those nearest to the present medium. A `TAOSolver` serves no larger space than it
        was made for.
        """
        return self._space

    @space.setter
    def space(self, space: SpectralSpace | Sequence[Function]) -> None:
        if isinstance(space, Sequence):
            present = self._space.expand(np.asarray(self.coefficients()))
            space = SpectralSpace(self._space.background, space)
            space.adapted_to = present
        _require_space(space)
        if space.function_space() != self._space.function_space():
            raise InputError(
                "the new space must be on the same mesh as the control's, with the same element"
            )
        self._space = space
        self.control.values = self._starting_coefficients()
        self.update(self.control)

    def coefficients(self, values: ArrayLike | None = None) -> TapedArray:
        """The present coefficients, or `values` in the type that `taylor_test` needs."""
        values = np.asarray(self.tape_value() if values is None else values, dtype=float)
        if values.shape != (len(self._space),):
            raise InputError(
                f"the space has {len(self._space)} modes, but the coefficients have shape "
                f"{values.shape}. After assigning a space, take control.coefficients() afresh, and "
                "make a new TAOSolver if you use one"
            )
        if not np.isfinite(values).all():
            raise InputError("the coefficients hold NaN or infinity")
        return TapedArray(values, self.control.comm)

    def medium(self, coefficients: ArrayLike | None = None) -> Function:
        """background + sum_k beta_k psi_k, within the bounds.

        Without an argument it is taped as a function of this control, at its present value. With
        `coefficients`, such as the result of `minimize`, it is a plain Function.
        """
        beta = np.asarray(self.coefficients(coefficients))
        values = self.mapping.medium(self._space.expand(beta))
        medium = as_function(self._space.function_space(), values, "medium")
        if coefficients is None and annotate_tape():
            block = ExpansionBlock(self, beta)
            get_working_tape().add_block(block)
            medium.block_variable = variable = LastValueVariable(medium, lambda: block.last_medium)
            block.add_output(variable)
        return medium

    def update(self, value: ArrayLike) -> None:
        self.block_variable.checkpoint = self.coefficients(value)

    def get_derivative(self, apply_riesz: bool = False) -> TapedArray:
        if self.block_variable.adj_value is None:
            raise InputError(
                "the functional does not depend on this SpectralControl: call "
                "continue_annotation(), then build the model from control.medium()"
            )
        return super().get_derivative(apply_riesz)

    def _starting_coefficients(self) -> np.ndarray:
        return self._space.coefficients_of(self._space.adapted_to)


def of_the_media(functional: AbstractReducedFunctional) -> AbstractReducedFunctional:
    """The same tape, with the medium itself as the control in place of each SpectralControl."""
    if not any(isinstance(control, SpectralControl) for control in functional.controls):
        return functional
    if not isinstance(functional, ReducedFunctional):
        raise InputError("tape this functional with Control(medium), not with a SpectralControl")
    tape, controls = functional.tape, list(functional.controls)
    with tape.marked_functional_dependencies(functional.functional):
        blocks = [one for one in tape.get_blocks() if isinstance(one, ExpansionBlock)]
        blocks = [one for one in blocks if one.get_outputs()[0].is_functional_dependency]
    for index, control in enumerate(controls):
        media = [one.get_outputs()[0] for one in blocks if one.control is control]
        if isinstance(control, SpectralControl):
            if len(media) != 1:
                raise InputError(
                    f"the functional was built from {len(media)} calls of control.medium(): "
                    "call it once, and use that Function throughout"
                )
            controls[index] = Control(media[0].output)
            controls[index].block_variable = media[0]
    controls = functional.controls.delist(controls)
    return ReducedFunctional(functional.functional, controls, scale=functional.scale, tape=tape)


def _require_space(space: object) -> None:
    if not isinstance(space, SpectralSpace):
        raise InputError(
            "SpectralControl needs a space from decompose() or SpectralSpace(background, modes), "
            f"not {type(space).__name__}"
        )


class ExpansionBlock(Block):
    """Coefficients to medium, in whichever space the control has when the tape is run."""

    def __init__(self, control: SpectralControl, beta: np.ndarray) -> None:
        super().__init__()
        self.control = control
        self._evaluated_at = control.space, beta
        self._has_adjoint = False
        self.last_medium: Function | None = None
        self.add_dependency(control.control)

    def __str__(self) -> str:
        return "spectral expansion"

    def reset_variables(self, types: Sequence[str] | None = None) -> None:
        super().reset_variables(types)
        # pyadjoint's Hessian reads the adjoint without checking that there is one at this point,
        # and this is the only call that reaches us before it does.
        if types and "hessian" in types and not self._has_adjoint:
            functional = functional_asking_for_hessian()
            if functional is not None and any(c is self.control for c in functional.controls):
                functional.derivative()

    def recompute_component(
        self, inputs: list, block_variable: BlockVariable, idx: int, prepared: None
    ) -> Function:
        space, beta = self._evaluated_at = self.control.space, np.array(inputs[0])
        self._has_adjoint = False
        values = self.control.mapping.medium(space.expand(beta))
        self.last_medium = as_function(space.function_space(), values)
        # This goes to disk where the tape's other checkpoints do.
        return checkpoint_of(self.last_medium)

    def evaluate_adj_component(
        self,
        inputs: list,
        adj_inputs: list,
        block_variable: BlockVariable,
        idx: int,
        prepared: None = None,
    ) -> np.ndarray:
        space, beta = self._point(inputs)
        self._has_adjoint = True
        return space.restrict(self._slope(beta) * values_of(adj_inputs[0]))

    def evaluate_tlm_component(
        self,
        inputs: list,
        tlm_inputs: list,
        block_variable: BlockVariable,
        idx: int,
        prepared: None = None,
    ) -> Function:
        space, beta = self._point(inputs)
        change = space.combine(np.asarray(self.control.coefficients(tlm_inputs[0])))
        return as_function(space.function_space(), self._slope(beta) * change)

    def evaluate_hessian_component(
        self,
        inputs: list,
        hessian_inputs: list,
        adj_inputs: list,
        block_variable: BlockVariable,
        idx: int,
        relevant_dependencies: list,
        prepared: None = None,
    ) -> np.ndarray:
        space, beta = self._point(inputs)
        dual = self._slope(beta) * values_of(hessian_inputs[0])
        if block_variable.tlm_value is not None:
            change = space.combine(np.asarray(block_variable.tlm_value))
            curvature = self.control.mapping.curvature(space.expand(beta))
            dual += curvature * change * values_of(adj_inputs[0])
        return space.restrict(dual)

    def _slope(self, beta: np.ndarray) -> np.ndarray:
        """Of the medium in the searched field, at every node."""
        return self.control.mapping.slope(self.control.space.expand(beta))

    def _point(self, inputs: list) -> tuple[SpectralSpace, np.ndarray]:
        space, beta = self._evaluated_at
        if space is not self.control.space or not np.array_equal(beta, np.asarray(inputs[0])):
            raise InputError(
                "the control has changed since the tape was last run, so its derivatives would be "
                "wrong: evaluate Jhat(control.coefficients()) first"
            )
        return space, beta
