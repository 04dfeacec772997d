"""Adaptive spectral inversion on Firedrake, pyadjoint and SLEPc."""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import InputError, SolverError

__version__ = "0.1.0"

if TYPE_CHECKING:
    from .adjoint.squares.model import numpy_model
    from .adjoint.squares.statement import sum_of_squares
    from .appraisal.appraise import appraise
    from .helmholtz.acquisition.exterior import ExteriorReceivers, ExteriorSources, PlaneWaves
    from .helmholtz.acquisition.receivers import BoundaryReceivers, Receivers
    from .helmholtz.acquisition.sources import PointSources, Source
    from .helmholtz.acquisition.survey import Survey
    from .helmholtz.directives.rescue import Rescue
    from .helmholtz.equation import Helmholtz
    from .helmholtz.problem import HelmholtzProblem
    from .helmholtz.screening.corrections import Corrections
    from .inversion.invert import invert
    from .inversion.parameter import Parameter
    from .inversion.settings import Guided, Published, Spectral
    from .inversion.signals import Interrupted
    from .inversion.stage import Stage
    from .results import load_result, save_result
    from .spectral.control import SpectralControl
    from .spectral.form import spectral_form
    from .spectral.gaussian import Gaussian
    from .spectral.space import SpectralSpace, decompose

# Imported on first use, so that the command line can answer without loading Firedrake.
_HOMES = {
    "BoundaryReceivers": "helmholtz.acquisition.receivers",
    "Corrections": "helmholtz.screening.corrections",
    "ExteriorReceivers": "helmholtz.acquisition.exterior",
    "ExteriorSources": "helmholtz.acquisition.exterior",
    "Gaussian": "spectral.gaussian",
    "Guided": "inversion.settings",
    "Helmholtz": "helmholtz.equation",
    "HelmholtzProblem": "helmholtz.problem",
    "Interrupted": "inversion.signals",
    "Parameter": "inversion.parameter",
    "PlaneWaves": "helmholtz.acquisition.exterior",
    "PointSources": "helmholtz.acquisition.sources",
    "Published": "inversion.settings",
    "Receivers": "helmholtz.acquisition.receivers",
    "Rescue": "helmholtz.directives.rescue",
    "Source": "helmholtz.acquisition.sources",
    "Spectral": "inversion.settings",
    "SpectralControl": "spectral.control",
    "SpectralSpace": "spectral.space",
    "Stage": "inversion.stage",
    "Survey": "helmholtz.acquisition.survey",
    "appraise": "appraisal.appraise",
    "decompose": "spectral.space",
    "invert": "inversion.invert",
    "load_result": "results",
    "numpy_model": "adjoint.squares.model",
    "save_result": "results",
    "spectral_form": "spectral.form",
    "sum_of_squares": "adjoint.squares.statement",
}

__all__ = [
    "BoundaryReceivers",
    "Corrections",
    "ExteriorReceivers",
    "ExteriorSources",
    "Gaussian",
    "Guided",
    "Helmholtz",
    "HelmholtzProblem",
    "InputError",
    "Interrupted",
    "Parameter",
    "PlaneWaves",
    "PointSources",
    "Published",
    "Receivers",
    "Rescue",
    "SolverError",
    "Source",
    "Spectral",
    "SpectralControl",
    "SpectralSpace",
    "Stage",
    "Survey",
    "appraise",
    "decompose",
    "invert",
    "load_result",
    "numpy_model",
    "save_result",
    "spectral_form",
    "sum_of_squares",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    # First, so that another release of Firedrake is named before any import fails on it.
    importlib.import_module(".internals", __name__)
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
