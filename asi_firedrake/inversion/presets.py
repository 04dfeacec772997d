"""The strategies, as presets of the outer loop's parts."""

from .parts import Method
from .priors.blocky import Blocky
from .priors.choice import Choice
from .priors.evidence import Revision
from .priors.penalty import Penalties
from .published.spaces import Truncation
from .published.step import Minimisation
from .settings import Guided, Published, Settings, Spectral
from .steps.descent import Descent, Stopping
from .steps.directions import Directions, Eigenfunctions, SmoothedGradient


def method_of(strategy: Settings) -> Method:
    if isinstance(strategy, Published):
        return _published(strategy)
    assert isinstance(strategy, Guided)
    return _penalised(strategy)


def _penalised(settings: Guided) -> Method:
    directions: Directions = SmoothedGradient(settings.modes)
    early = 10.0
    if isinstance(settings, Spectral):
        directions = Eigenfunctions(settings.modes, settings.angle)
        # Steps in the eigenfunctions alone are short long before a stage has done its work.
        early = early if settings.angle else 2.5
    stopping = Stopping(settings.tolerance, settings.iterations_per_stage, early)
    is_usual = isinstance(settings.weight, str) and settings.weight == "power"
    penalties = Penalties(settings.penalty, Blocky(settings.sharpen))
    return Method(
        settings,
        penalties,
        Descent(directions, stopping, settings.inner_steps, settings.memory, settings.gauss_newton),
        (Revision(), Choice(penalties, stopping, has_own_weight=not is_usual)),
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
