"""The defaults of a case that depend on its observations or on its other keys."""

import numpy as np
from msgspec.structs import replace

from ..errors import InputError
from ..inversion.settings import Published, Settings
from ..io.observations import Observations
from .schema import Tables
from .settings import CaseSettings


def with_defaults(
    settings: CaseSettings,
    written: Tables,
    observations: Observations,
    has_incident: bool,
    strategy: Settings,
) -> CaseSettings:
    """Keys that are `written` in the file keep their values.

    `has_incident` is true also if a simulation has dropped the incident field from `observations`.
    """

    def default(section: str, **values: object) -> None:
        nonlocal settings
        unset = {key: value for key, value in values.items() if key not in written.get(section, {})}
        settings = replace(settings, **{section: replace(getattr(settings, section), **unset)})

    if has_incident:
        default("survey", illumination="exterior")
    if observations.incident is not None:
        default("survey", source_strengths="refined")
    if observations.polarisation == "TM":
        default("physics", constant_density=True)
    if settings.survey.illumination != "interior" and settings.domain.box:
        default("physics", pml=True)
    if "source_strengths" in written.get("survey", {}):
        default("corrections", sources=False, calibration=False)
    if {"known_boundary", "known_region"} & written.get("medium", {}).keys():
        default("corrections", background=False)
    if "start" in written.get("attenuation", {}):
        default("attenuation", recover=True)
    if isinstance(strategy, Published):
        default("survey", normalise="none")
        default("inversion", groups=np.unique(observations.frequency)[:, None].tolist())
        default("inversion", coarsen=not strategy.literal)
        default("medium", log=not strategy.has_units())
    is_default = has_incident and "illumination" not in written.get("survey", {})
    _require_agreement(settings, written, observations, is_default)
    return settings


def _require_agreement(
    settings: CaseSettings, written: Tables, observations: Observations, exterior_by_default: bool
) -> None:
    interior = settings.survey.illumination == "interior"
    if not interior and settings.survey.source_width is not None:
        raise InputError("source_width is for sources inside the domain")
    if not interior and settings.medium.known_boundary != "all":
        raise InputError("with sources outside the domain, the medium is known on all the boundary")
    if settings.attenuation.start is not None and not settings.attenuation.recover:
        raise InputError(
            "[attenuation] start is for recover = true; a known Q is [physics] quality"
        )
    if observations.incident is None and not exterior_by_default:
        return
    if interior:
        raise InputError('data with an incident field need illumination = "exterior" or "plane"')
    if not observations.polarisation and not (
        {"constant_density", "density"} & written.get("physics", {}).keys()
    ):
        raise InputError(
            "the observations do not state their polarisation: set [physics] constant_density to "
            "true for TM, or to false for TE"
        )
