"""Samples of the derivative that noise alone would give, from any taped misfit.

The residual is the only sample of the noise that there is. Multiplied by random signs it becomes
another, and one adjoint run carries that to the medium. The signs vary smoothly in space, so the
residual keeps its spectrum, whichever norm the misfit measures it in.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol, runtime_checkable

import numpy as np
import ufl
from firedrake import Cofunction
from firedrake.adjoint_utils.blocks import AssembleBlock
from pyadjoint import Block
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..core.elements import is_number
from ..core.fields import Space, as_cofunction, bounding_box, positions_of, values_of
from ..internals.blocks import patched
from .ensembles import blocks_of, member_number, nodal_derivative, of_each_member, scalar_spaces
from .squares.taped import Squares

_WAVES_ACROSS = (3.0, 6.0)
# An integral sees noise at every scale down to the mesh, so its strongest pull lies further above
# the typical one than a wave's does. The finest scales of one over the boundary do not get inside.
_GAIN = 2.0


@runtime_checkable
class ResidualBlock(Protocol):
    """A block that turns predictions into a misfit, and knows the structure of its data."""

    def scrambled(self, cotangent: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The block's adjoint output, as it would be for another draw of the noise."""

    def noise_misfit(self) -> float | None:
        """An estimate of the part of its last value that is noise, if it has one."""


class NoiseSampler:
    """For one reduced functional, at the point where it was last evaluated."""

    def __init__(self, functional: AbstractReducedFunctional, squares: Squares) -> None:
        self._functional, self._squares = functional, squares
        self._blocks = [block for block in blocks_of(functional) if measures(block)]
        self._positions: dict[Space, np.ndarray] = {}

    def derivative(self, seed: int, amplified: bool = True) -> list[np.ndarray]:
        """One that is `amplified` allows for how far the strongest pull exceeds the typical one."""
        # Each member of an ensemble has data of its own.
        random = np.random.default_rng([seed, member_number(self._functional)])
        gain = _GAIN if amplified else 1.0

        def scrambled(block: Block, cotangent: Any) -> object:
            if not hasattr(block, "scrambled"):
                return self._scrambled(cotangent, random, 1.0 if _is_on_boundary(block) else gain)
            drawn = block.scrambled(cotangent, random)
            return getattr(block, "gain", 1.0) * drawn if amplified else drawn

        with self._intercepting(scrambled) as reached:
            duals = nodal_derivative(self._functional)
        if any(of_each_member(self._functional, bool(reached))):
            return duals
        # A tape that shows no residual leaves only its derivative to scramble.
        random, spaces = np.random.default_rng(seed), scalar_spaces(self._functional)
        return [
            values_of(self._scrambled(whole, random, gain))
            for whole in map(as_cofunction, spaces, duals)
        ]

    def count(self) -> int:
        """Of the real values in the residual, as far as the tape shows one."""
        counts: list[int] = []

        def counted(block: Block, cotangent: Cofunction | np.ndarray | float) -> object:
            if isinstance(cotangent, Cofunction):
                own = sum(np.count_nonzero(one.dat.data_ro) for one in cotangent.subfunctions)
                counts.append(cotangent.comm.allreduce(own))
            elif isinstance(cotangent, np.ndarray):
                counts.append(int(np.count_nonzero(cotangent)))
            return cotangent

        with self._intercepting(counted):
            nodal_derivative(self._functional)
        return sum(of_each_member(self._functional, sum(counts)))

    def estimated_misfit(self) -> float | None:
        """The noise's part in the misfit, if the blocks behind the last derivative can tell."""
        own = [
            None if (share := block.noise_misfit()) is None else float(factor) * share
            for block in self._blocks
            if (factor := block.get_outputs()[0].adj_value) is not None
            and isinstance(block, ResidualBlock)
        ]
        own += self._squares.noise_misfits()
        shares = [share for part in of_each_member(self._functional, own) for share in part]
        return None if None in shares or not shares else sum(shares)

    def is_of_boundary_data(self) -> bool:
        """Whether the tape holds integrals over the boundary, and no other residual."""
        own = [not hasattr(one, "scrambled") and _is_on_boundary(one) for one in self._blocks]
        return {one for part in of_each_member(self._functional, own) for one in part} == {True}

    def sees_a_residual(self) -> bool:
        """Whether the last derivative went through a block that measures one."""
        reached = any(block.get_outputs()[0].adj_value is not None for block in self._blocks)
        return any(of_each_member(self._functional, reached))

    @contextmanager
    def _intercepting(self, change: Callable[[Block, Any], object]) -> Iterator[list[Block]]:
        """Passes the adjoint output of each block that measures a residual through `change`."""
        reached: list[Block] = []

        def wrapped(block: Block) -> Callable:
            original = block.evaluate_adj_component

            def evaluate(*arguments: object, **keywords: object) -> object:
                reached.append(block)
                return change(block, original(*arguments, **keywords))

            return evaluate

        with patched({one: {"evaluate_adj_component": wrapped(one)} for one in self._blocks}):
            yield reached

    def _scrambled(
        self, cotangent: Cofunction | float, random: np.random.Generator, gain: float
    ) -> Cofunction | float:
        if not isinstance(cotangent, Cofunction):
            return cotangent
        cotangent = cotangent.copy(deepcopy=True)
        for part in cotangent.subfunctions:
            if is_number(part.function_space()):
                continue
            positions = self._unit_positions(part.function_space().dual())
            heading = random.normal(size=positions.shape[1])
            waves = random.uniform(*_WAVES_ACROSS) * heading / np.linalg.norm(heading)
            phases = random.random(part.dat.cdim)
            signs = gain * np.sqrt(2) * np.cos(2 * np.pi * ((positions @ waves)[:, None] + phases))
            part.dat.data[...] *= signs.reshape(part.dat.data_ro.shape)
        return cotangent

    def _unit_positions(self, space: Space) -> np.ndarray:
        """Of the nodes, in sizes of their mesh. Nodes that are no point values get none."""
        if space not in self._positions:
            size = np.ptp(bounding_box(space.mesh()), axis=1).max() or 1.0
            self._positions[space] = positions_of(space) / size
        return self._positions[space]


def measures(block: Block) -> bool:
    """Whether it may turn a residual into a misfit."""
    integral = isinstance(block, AssembleBlock) and isinstance(block.get_outputs()[0].output, float)
    return integral or hasattr(block, "scrambled")


def _is_on_boundary(block: Block) -> bool:
    integrals = block.form.integrals() if isinstance(block.form, ufl.Form) else ()
    return {one.integral_type().startswith("exterior_facet") for one in integrals} == {True}
