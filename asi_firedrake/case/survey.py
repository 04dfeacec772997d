"""The observations of a case, and the checks of their positions against its domain."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any, cast

import numpy as np
from msgspec.structs import replace

from ..errors import InputError
from ..io.files import listed_files
from ..io.formats.detection import detect_format
from ..io.formats.segy import TRACE_FORMATS
from ..io.meshes import MeshInfo
from ..io.observations import Observations, read_observations
from ..io.observations.formats import OPPOSITE_CONVENTION, ObservationOptions, chosen_convention
from ..io.observations.reader import read_survey
from ..io.observations.trace_positions import DEPTH_AS_ELEVATION, DEPTH_IN_Y
from .kinds import Files, Names, accepts
from .schema import Tables, hint
from .settings import CaseSettings


def files_and_options(
    case: Path, key: str, given: Files, allowed: type
) -> tuple[list[Path], dict[str, Any]]:
    """The paths that a key names, and the options of their reader."""
    options: dict[str, Any] = dict(given) if isinstance(given, dict) else {"file": given}
    known = ["file", *(field.name for field in dataclasses.fields(allowed))]
    for name in options:
        if name not in known:
            raise InputError(f'{case}: unknown key "{name}" in {key}{hint(name, known)}')
    names = options.pop("file", None)
    if not (isinstance(names, str) or (allowed is ObservationOptions and accepts(Names, names))):
        raise InputError(f'{case}: {key} needs file = "..."')
    if "incident" in options:
        if not accepts(str | Names, options["incident"]):
            raise InputError(f"{case}: incident must be a file name or a list of them")
        options["incident"] = _beside(case, options["incident"])
    return _beside(case, cast(str | list[str], names)), options


def _beside(case: Path, names: str | list[str]) -> list[Path]:
    listed = [names] if isinstance(names, str) else names
    return [case.parent / Path(name).expanduser() for name in listed]


def with_preparation(case: Path, settings: CaseSettings, is_tapered: bool) -> CaseSettings:
    """Gathers are tapered by default if `is_tapered`, and the equation learns of their damping."""
    if not _are_gathers(case, settings):
        return settings
    survey, given = settings.survey, _named(case, settings)[1]
    taper = "auto" if survey.taper is None and is_tapered else survey.taper
    prepared = {"taper": given.get("taper", taper), "damping": given.get("damping", survey.damping)}
    return replace(settings, survey=replace(survey, **prepared))


def observations_of(
    case: Path, settings: CaseSettings, for_simulation: bool, as_released: bool
) -> tuple[Observations, bool]:
    """The observations, and whether their file has an incident field. A simulation drops that."""
    survey = settings.survey
    if for_simulation and survey.sources and survey.receivers:
        if len({len(point) for point in survey.sources + survey.receivers}) > 1:
            raise InputError(f"{case}: sources and receivers differ in their number of coordinates")
        lists = [
            np.array(one, float) for one in (survey.frequencies, survey.sources, survey.receivers)
        ]
        picks = np.indices([len(one) for one in lists]).reshape(3, -1)
        frequency, source, receiver = (one[pick] for one, pick in zip(lists, picks, strict=True))
        return Observations(frequency, source, receiver, np.zeros(len(frequency), complex)), False
    files, given = _named(case, settings)
    unit = settings.domain.length_unit
    keys = ("frequencies", "max_offset", "offset_power", "taper", "mute", "window", "damping")
    options = {"length_unit": unit, **{key: getattr(survey, key) for key in keys}, **given}
    if not _are_gathers(case, settings):
        # Spectra were damped when they were made.
        options["damping"] = given.get("damping")
    if for_simulation:
        return read_survey(files, ObservationOptions(**options))
    if as_released:
        options["keep_offsets"] = False
    observations = read_observations(files, **options)
    if as_released:
        return dataclasses.replace(observations, channel=None), False
    return observations, observations.incident is not None


def reads_conjugated(case: Path, settings: CaseSettings) -> bool:
    """Whether the case takes its observations to be in the convention exp(+i omega t)."""
    given = settings.survey.observations
    stated = given.get("convention") if isinstance(given, dict) else None
    return chosen_convention(case, stated) == OPPOSITE_CONVENTION


def warn_of_default_equation(case: Path, settings: CaseSettings, written: Tables) -> None:
    is_chosen = {"constant_density", "density"} & written.get("physics", {}).keys()
    if not is_chosen and _are_gathers(case, settings):
        warnings.warn(
            f"{case}: the default equation makes the density fall as the speed rises, which rock "
            'does not: for seismic gathers set [physics] density = "gardner", or constant_density',
            stacklevel=1,
        )


def check_dimension(
    case: Path, settings: CaseSettings, observations: Observations, dimension: int
) -> None:
    if observations.dimension != dimension:
        remedy = "give positions with as many coordinates"
        if dimension > 1 and _are_gathers(case, settings):
            remedy = f"set dimension = {dimension} in observations"
            remedy += f", or if y is depth, {DEPTH_IN_Y}" * (dimension == 2)
        raise InputError(
            f"the survey is {observations.dimension}-D, the domain {dimension}-D: {remedy}"
        )


def check_positions(
    case: Path, settings: CaseSettings, observations: Observations, mesh: MeshInfo | None
) -> None:
    """Refuse what header fields with another meaning lead to. Boundaries are numbers by now."""
    if settings.survey.illumination != "interior":
        return
    box = np.array(mesh.box if mesh else settings.domain.box, float)
    margin, used = 1e-9 * np.ptp(box, axis=1).max(), observations.weight > 0
    for name in ("source", "receiver"):
        points = getattr(observations, name)[used]
        highest, top = points[:, -1].max(), box[-1, 1]
        if highest > max(top + margin, 0) and _are_gathers(case, settings):
            raise InputError(
                f"a {name} at height {highest:g} lies outside the domain, whose top is at {top:g}: "
                f"if the headers hold depths, set {DEPTH_AS_ELEVATION} in observations"
            )
        is_wide = name == "source" and settings.survey.source_width
        if not is_wide and _on_dirichlet_planes(points, settings, mesh, box, margin):
            remedy = f"set positions in observations, as in {DEPTH_IN_Y}"
            raise InputError(
                f"every {name} lies on a dirichlet boundary, where the field is zero: "
                + (remedy if _are_gathers(case, settings) else "move them inside")
            )


def _on_dirichlet_planes(
    points: np.ndarray,
    settings: CaseSettings,
    mesh: MeshInfo | None,
    box: np.ndarray,
    margin: float,
) -> bool:
    """Only boundaries that are flat and along the axes are looked at."""
    covered = np.zeros(len(points), bool)
    for number in cast(list[int], settings.physics.dirichlet):
        if mesh:
            corners = mesh.points[mesh.topology.boundaries[number].ravel()]
            low, high = corners.min(axis=0), corners.max(axis=0)
        else:
            low, high = box.T.copy()
            low[(number - 1) // 2] = high[(number - 1) // 2] = box.flat[number - 1]
        if (high - low <= margin).any():
            covered |= ((points >= low - margin) & (points <= high + margin)).all(axis=1)
    return bool(covered.all())


def _named(case: Path, settings: CaseSettings) -> tuple[list[Path], dict[str, Any]]:
    assert settings.survey.observations is not None
    return files_and_options(case, "observations", settings.survey.observations, ObservationOptions)


def _are_gathers(case: Path, settings: CaseSettings) -> bool:
    if settings.survey.observations is None or settings.survey.sources:
        return False
    files, options = _named(case, settings)
    formats = (options.get("format") or detect_format(file) for file in listed_files(files))
    return all(str(format).lower() in TRACE_FORMATS for format in formats)
