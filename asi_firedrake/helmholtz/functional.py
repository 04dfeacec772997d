"""The taped misfit as a reduced functional that can also tell what noise does to it."""

import numpy as np
from firedrake import Cofunction, Ensemble, Function
from pyadjoint import (
    Control,
    ReducedFunctional,
    Tape,
    continue_annotation,
    set_working_tape,
    stop_annotating,
)

from .misfit import Misfit
from .model import WaveModel


class WaveFunctional(ReducedFunctional):
    """Recorded on a tape of its own. It follows the protocol `NoiseAware` of `invert`."""

    def __init__(
        self, model: WaveModel, misfit: Misfit, medium: Function, ensemble: Ensemble | None
    ) -> None:
        self._model, self._misfit, self.ensemble = model, misfit, ensemble
        # On leaving, stop_annotating puts the user's switch back as it was.
        with stop_annotating(), set_working_tape(Tape()) as tape:
            medium = medium.copy(deepcopy=True)
            continue_annotation()
            control = Control(medium)
            super().__init__(misfit.taped(model.taped(medium)), control, tape=tape)

    def noise_derivative(self, seed: int) -> Cofunction:
        medium = self.controls[0].tape_value()
        weighted = self._misfit.derivative(self._model.predict(medium))
        # One phase for a whole shot keeps what its receivers share, which model error mostly is.
        shots = self._misfit.shots
        phases = np.exp(2j * np.pi * np.random.default_rng(seed).random(shots.max() + 1))[shots]
        return self._model.adjoint(medium, phases * weighted)

    def noise_misfit(self) -> float:
        return self._misfit.of_incoherent_part(self._model.predict(self.controls[0].tape_value()))
