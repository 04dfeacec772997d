"""The two blocks that put a Helmholtz misfit on pyadjoint's tape."""

import numpy as np
from firedrake import Cofunction, Function
from pyadjoint import AdjFloat, Block, annotate_tape, get_working_tape
from pyadjoint.block_variable import BlockVariable

from ..errors import InputError
from ..internals.taped_array import TapedArray
from .misfit import Misfit
from .solver.model import WaveModel


def taped_misfit(
    model: WaveModel,
    media: list[Function],
    misfit: Misfit,
    rows: np.ndarray,
    gauss_newton: bool,
    wavelength: float,
) -> AdjFloat:
    """`rows` are the measurements of `misfit`. With `gauss_newton`, so is the tape's Hessian."""
    # Real and imaginary parts lie side by side.
    predicted = TapedArray(model.predict(media).view(float), media[0].comm)
    positions = np.searchsorted(model.rows, rows)
    value = AdjFloat(misfit.value(_complex(predicted)[positions]))
    if annotate_tape():
        _record(HelmholtzBlock(model, media, gauss_newton, wavelength), predicted)
        _record(MisfitBlock(misfit, predicted, positions, gauss_newton), value)
    return value


def _record(block: Block, output: TapedArray | AdjFloat) -> None:
    get_working_tape().add_block(block)
    block.add_output(output.create_block_variable())


def _complex(values: TapedArray | np.ndarray) -> np.ndarray:
    return np.asarray(values).view(complex)


class HelmholtzBlock(Block):
    """Solves for all sources with one factorisation per frequency, which all derivatives reuse."""

    def __init__(
        self, model: WaveModel, media: list[Function], gauss_newton: bool, wavelength: float
    ) -> None:
        super().__init__()
        # `invert` reads it, so that any functional of these waves gets the penalty of the stages.
        self.resolution, self.sketched = wavelength, model.sketched
        self.model, self.ensemble, self._gauss_newton = model, model.ensemble, gauss_newton
        for medium in media:
            self.add_dependency(medium)

    def __str__(self) -> str:
        return "Helmholtz solves"

    def predicted(self) -> np.ndarray:
        return _complex(self.get_outputs()[0].saved_output)

    def recompute_component(
        self, inputs: list, block_variable: BlockVariable, idx: int, prepared: None
    ) -> TapedArray:
        return TapedArray(self.model.predict(inputs).view(float), inputs[0].comm)

    def prepare_evaluate_adj(
        self, inputs: list, adj_inputs: list, relevant_dependencies: list
    ) -> list[Cofunction]:
        return self.model.adjoint(inputs, _complex(adj_inputs[0]))

    def evaluate_adj_component(
        self,
        inputs: list,
        adj_inputs: list,
        block_variable: BlockVariable,
        idx: int,
        prepared: list[Cofunction],
    ) -> Cofunction:
        return prepared[idx]

    def evaluate_tlm_component(self, inputs: list, tlm_inputs: list, *_: object) -> np.ndarray:
        return self.model.tangent(inputs, tlm_inputs).view(float)

    def prepare_evaluate_hessian(
        self, inputs: list, hessian_inputs: list, adj_inputs: list, relevant_dependencies: list
    ) -> list[Cofunction]:
        if self._gauss_newton:
            return self.model.adjoint(inputs, _complex(hessian_inputs[0]))
        changes = [one.tlm_value for one in self.get_dependencies()]
        residuals = _complex(adj_inputs[0]), _complex(hessian_inputs[0])
        return self.model.second_adjoint(inputs, changes, *residuals)

    def evaluate_hessian_component(
        self,
        inputs: list,
        hessian_inputs: list,
        adj_inputs: list,
        block_variable: BlockVariable,
        idx: int,
        relevant_dependencies: list,
        prepared: list[Cofunction],
    ) -> Cofunction:
        return prepared[idx]


class MisfitBlock(Block):
    """Predictions to misfit. It is a `ResidualBlock` and a `SquaresBlock`.

    `positions` are those of the misfit's measurements among the predictions.
    """

    def __init__(
        self, misfit: Misfit, predicted: TapedArray, positions: np.ndarray, gauss_newton: bool
    ) -> None:
        super().__init__()
        self.misfit, self.positions, self._gauss_newton = misfit, positions, gauss_newton
        self._comm, self._size = predicted.comm, len(predicted) // 2
        self.add_dependency(predicted)

    def __str__(self) -> str:
        return "misfit"

    def predicted(self) -> np.ndarray:
        return _complex(self.get_dependencies()[0].saved_output)[self.positions]

    def scrambled(self, cotangent: np.ndarray, random: np.random.Generator) -> np.ndarray:
        # One phase for a whole shot keeps what its receivers share, which model error mostly is.
        shots, cotangent = self.misfit.shots, cotangent.copy()
        phases = np.exp(2j * np.pi * random.random(shots.max() + 1))
        _complex(cotangent)[self.positions] *= phases[shots]
        return cotangent

    def noise_misfit(self) -> float | None:
        return self.misfit.of_incoherent_part(self.predicted())

    def residual_change(self) -> np.ndarray:
        whole = self.misfit.linearised(self.predicted(), self._change()).residual.view(float)
        return whole[self._comm.rank :: self._comm.size]

    def recompute_component(
        self, inputs: list, block_variable: BlockVariable, idx: int, prepared: None
    ) -> AdjFloat:
        return AdjFloat(self.misfit.value(self.predicted()))

    def evaluate_adj_component(
        self, inputs: list, adj_inputs: list, *_: object, **__: object
    ) -> np.ndarray:
        return float(adj_inputs[0]) * self._spread(self.misfit.derivative(self.predicted()))

    def evaluate_tlm_component(self, *_: object) -> float:
        return float(np.vdot(self.misfit.derivative(self.predicted()), self._change()).real)

    def evaluate_hessian_component(
        self, inputs: list, hessian_inputs: list, adj_inputs: list, *_: object
    ) -> np.ndarray:
        if adj_inputs[0] is None:
            raise InputError("a Hessian action needs the adjoint: call derivative() first")
        misfit, predicted, change = self.misfit, self.predicted(), self._change()
        if self._gauss_newton:
            curvature = misfit.linearised(predicted, change).derivative
        else:
            curvature = misfit.curvature(predicted, change)
        slope = float(hessian_inputs[0]) * misfit.derivative(predicted)
        return self._spread(slope + float(adj_inputs[0]) * curvature)

    def _change(self) -> np.ndarray:
        change = self.get_dependencies()[0].tlm_value
        whole = np.zeros(self._size, dtype=complex) if change is None else _complex(change)
        return whole[self.positions]

    def _spread(self, values: np.ndarray) -> np.ndarray:
        whole = np.zeros(self._size, dtype=complex)
        whole[self.positions] = values
        return whole.view(float)
