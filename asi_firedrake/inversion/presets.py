"""The strategies, as presets of the outer loop's parts."""

from .parts import Method
from .priors.blocky import Blocky
from .priors.penalty import Penalties
from .priors.smooth import ChoiceOfSmoothness
from .published.spaces import Truncation
from .published.step import Minimisation
from .settings import Guided, Published, Spectral
from .steps.descent import Descent, Stopping
from .steps.directions import Eigenfunctions, SmoothedGradient


def method_of(strategy: Guided | Published) -> Method:
    return _published(strategy) if isinstance(strategy, Published) else _penalised(strategy)


def _penalised(settings: Guided) -> Method:
    directions = (
        Eigenfunctions(settings.modes, settings.angle)
        if isinstance(settings, Spectral)
        else SmoothedGradient(settings.modes)
    )
    stopping = Stopping(settings.tolerance, settings.iterations_per_stage)
    return Method(
        settings,
        Penalties(settings.penalty, Blocky(settings.sharpen)),
        Descent(directions, stopping, settings.inner_steps, settings.memory, settings.gauss_newton),
        (ChoiceOfSmoothness(5 * stopping.tolerance, stopping.last_cap),),
        may_begin_again=settings.rescue,
    )


def _published(given: Published) -> Method:
    settings = given.completed()
    return Method(
        settings,
        Truncation(settings),
        Minimisation(settings),
        prefers_log=not given.has_units(),
        fits_closely=False,
        may_begin_again=False,
    )
