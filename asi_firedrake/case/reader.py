"""Reads a case file and every file that it names, so that mistakes show before any long work."""

import dataclasses
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace
from numpy.typing import ArrayLike

from ..errors import InputError
from ..inversion.settings import STRATEGIES, Settings
from ..io.meshes import MeshInfo, read_mesh_info
from ..io.models import GridModel, MeshModel, read_model
from ..io.models.options import ModelOptions
from ..io.models.stored_grid import SPEED_OF_LIGHT
from ..io.observations import Observations
from ..io.text import read_text
from ..io.units import METRES_PER_UNIT
from .defaults import with_defaults
from .kinds import File, MediumOrFile, Positive, accepts
from .labels import with_numbers
from .physics import density_of, seabed_of
from .regions import Shape, shape_of
from .schema import SECTIONS, Tables, check_tables, respelt
from .settings import CaseSettings, stated
from .survey import (
    check_dimension,
    check_positions,
    files_and_options,
    observations_of,
    reads_conjugated,
    warn_of_default_equation,
    with_preparation,
)

Medium = float | GridModel | MeshModel


@dataclass(frozen=True)
class Case:
    """`settings` has the defaults that depend on the input filled in.

    Boundaries and regions are numbers by now. `start` and `truth` are squared speeds.
    """

    settings: CaseSettings
    mesh: MeshInfo | None
    wave_mesh: MeshInfo | None
    start: Medium
    truth: Medium | None
    observations: Observations
    strategy: Settings
    # The squared speed of light, if the user thinks in permittivities.
    light: float | None
    # Whether files of observations are in the convention exp(+i omega t).
    conjugated: bool
    # Maps of 1 / Q: the start, if one is to be recovered, and the truth.
    attenuation: Medium | None = None
    true_attenuation: Medium | None = None
    # "gardner" or a model, and what `Helmholtz` takes as a seabed.
    density: Medium | str | None = None
    seabed: ArrayLike | str | None = None
    known_shape: Shape | None = None

    def described(self) -> dict[str, dict[str, object]]:
        """Every setting that has a value, by section, for the summary of a run."""
        tables = {section: stated(getattr(self.settings, section)) for section in SECTIONS}
        tables["inversion"] |= self.strategy.described()
        return tables


def read_case(
    path: Path,
    *,
    for_simulation: bool = False,
    as_begun: Callable[[Settings, bool], Settings] | None = None,
    as_released: bool = False,
) -> Case:
    """`as_begun` gives the strategy with which a run to be resumed began.

    It is told the file's, and whether the file names that. A run that began before gathers were
    tapered, had channels and kept their offsets goes on `as_released`, with none of these.
    """
    # A legacy code page does no harm in a comment.
    text = read_text(path, lenient=True)
    with _blaming(path):
        tables = respelt(_parse(text))
        if "\ufffd" in str(tables):
            raise InputError("a key or a value is not valid UTF-8: save the file as UTF-8")
        settings = check_tables(tables)
        _require_essentials(settings, for_simulation)
    domain, medium, unit = settings.domain, settings.medium, settings.domain.length_unit
    mesh, wave_mesh = (
        None if name is None else read_mesh_info(path.parent / name)
        for name in (domain.mesh, domain.wave_mesh)
    )
    light = (SPEED_OF_LIGHT / METRES_PER_UNIT[unit or "m"]) ** 2
    start, truth = (
        None if given is None else _medium(path, key, given, unit, light)
        for key, given in (("start", medium.start), ("truth", medium.truth))
    )
    settings = with_preparation(path, settings, not as_released)
    observations, has_incident = observations_of(path, settings, for_simulation, as_released)
    with _blaming(path):
        dimension = mesh.dimension if mesh else len(domain.box or ())
        check_dimension(path, settings, observations, dimension)
        settings = with_numbers(settings, mesh, dimension)
        known_shape = shape_of(path, medium.known_region, dimension, unit)
        strategy = _strategy(settings, tables)
        if as_begun:
            strategy = as_begun(strategy, "strategy" in tables.get("inversion", {}))
            section = replace(settings.inversion, strategy=type(strategy).__name__.lower())
            settings = replace(settings, inversion=section)
        settings = with_defaults(settings, tables, observations, has_incident, strategy)
        check_positions(path, settings, observations, mesh)
    warn_of_default_equation(path, settings, tables)
    given = medium.start
    permittivity = isinstance(given, dict) and "permittivity" in (*given, given.get("quantity"))
    if _loss_of(start) and "recover" not in tables.get("attenuation", {}):
        settings = replace(settings, attenuation=replace(settings.attenuation, recover=True))
    start = truth if start is None else start
    assert start is not None
    case = Case(
        settings,
        mesh,
        wave_mesh,
        start,
        truth,
        observations,
        strategy,
        light if permittivity else None,
        reads_conjugated(path, settings),
        *_attenuations(path, settings, unit),
        density_of(path, settings),
        seabed_of(path, settings),
        known_shape,
    )
    return _with_losses(case, truth or (start if for_simulation else None))


def _loss_of(medium: Medium | None) -> GridModel | None:
    if isinstance(medium, GridModel) and medium.attenuation is not None:
        return GridModel(medium.attenuation, medium.axes, medium.length_unit)
    return None


def _with_losses(case: Case, observed: Medium | None) -> Case:
    """A complex permittivity gives the maps that [attenuation] leaves out."""
    start, section = case.attenuation, case.settings.attenuation
    if section.recover and section.start is None:
        start = _loss_of(case.start) or start
    truth = _loss_of(observed) if section.truth is None else case.true_attenuation
    return dataclasses.replace(case, attenuation=start, true_attenuation=truth)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse(text: str) -> Tables:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        causes = {
            "\u201c\u201d\u2018\u2019": "use straight quotes",
            "\u00a0\u202f": "replace no-break spaces by plain ones",
            "\u2212\u2013": "use a plain hyphen for minus",
            "\\": "write paths with / or in single quotes",
        }
        advice = [cure for marks, cure in causes.items() if set(marks) & set(text)]
        raise InputError("; ".join([f"not valid TOML: {error}", *advice[:1]])) from None


def _require_essentials(settings: CaseSettings, for_simulation: bool) -> None:
    domain, medium, survey = settings.domain, settings.medium, settings.survey
    if (domain.box is None) == (domain.mesh is None):
        raise InputError("[domain] needs either box and cells, or mesh")
    if domain.box and len(domain.cells or ()) != len(domain.box):
        raise InputError(f"[domain] needs cells: {len(domain.box)} numbers, one for each axis")
    if domain.cells and not domain.box:
        raise InputError("[domain] cells goes with box; a mesh has its own")
    if domain.diagonal and len(domain.box or ()) != 2:
        raise InputError("[domain] diagonal goes with a 2-D box")
    if medium.start is None and not (for_simulation and medium.truth is not None):
        raise InputError("[medium] needs start: the squared wave speed, or a model file")
    listed = [survey.frequencies, survey.sources, survey.receivers]
    if any(listed[1:]) and not all(listed):
        raise InputError("[survey] sources and receivers go together, and with frequencies")
    if survey.observations is None and not (for_simulation and all(listed)):
        other = ", or frequencies, sources and receivers" * for_simulation
        raise InputError(f"[survey] needs observations{other}")


def _medium(case: Path, key: str, given: MediumOrFile, unit: str | None, light: float) -> Medium:
    if isinstance(given, int | float):
        return float(given)
    if isinstance(given, dict) and given.keys() in ({"speed"}, {"permittivity"}):
        ((quantity, value),) = given.items()
        if not accepts(Positive, value):
            raise InputError(f"{case}: the {quantity} of {key} must be positive, not {value}")
        return float(value**2 if quantity == "speed" else light / value)
    (file,), options = files_and_options(case, key, given, ModelOptions)
    return read_model(file, **{"length_unit": unit, **options})


def _attenuations(
    case: Path, settings: CaseSettings, unit: str | None
) -> tuple[Medium | None, Medium | None]:
    def read(key: str, given: float | File) -> Medium:
        if isinstance(given, int | float):
            return float(given)
        (file,), options = files_and_options(case, key, given, ModelOptions)
        as_they_are = {"quantity": "squared_speed", "units": "consistent"}
        # The files that this package writes need no options.
        return read_model(file, **(options and {"length_unit": unit, **as_they_are, **options}))

    section, quality = settings.attenuation, settings.physics.quality
    start = (1 / quality if quality else 0.0) if section.start is None else section.start
    return (
        read("start", start) if section.recover else None,
        None if section.truth is None else read("truth", section.truth),
    )


def _strategy(settings: CaseSettings, tables: Tables) -> Settings:
    written = tables.get("inversion", {})
    chosen = {key: value for key, value in written.items() if key not in SECTIONS["inversion"]}
    strategy = STRATEGIES[settings.inversion.strategy]
    return strategy(solver_parameters=settings.solver.spectral, **chosen)
