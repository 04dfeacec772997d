"""The sections of a case file, as typed objects. A field is a key, and its type is its check.

None stands for a key that was left out. `defaults.py` has the defaults that depend on the input.
"""

from typing import Annotated, Literal

from msgspec import Struct, field

from ..inversion.settings import STRATEGIES
from . import kinds
from .kinds import Count, Flag, Labels, NotNegative, Positive, Table, Text, called

StrategyName = Annotated[
    str, called(" or ".join(f'"{name}"' for name in STRATEGIES), lambda name: name in STRATEGIES)
]


class Section(Struct, frozen=True):
    """One [table] of the file."""


class DomainSection(Section, frozen=True):
    box: kinds.Box | None = None
    cells: kinds.Cells | None = None
    diagonal: Literal["left", "right", "crossed"] | None = None
    mesh: Text | None = None
    wave_mesh: Text | None = None
    length_unit: Literal["m", "km", "ft", "cm", "mm", "um"] | None = None


class MediumSection(Section, frozen=True):
    start: kinds.MediumOrFile | None = None
    truth: kinds.MediumOrFile | None = None
    bounds: kinds.Bounds | None = None
    log: Flag = True
    known_boundary: Labels = "all"
    known_region: kinds.Region | None = None
    prior: Literal["blocky", "smooth", "layered"] | None = None


class SurveySection(Section, frozen=True):
    observations: kinds.Files | None = None
    source_width: Positive | None = None
    noise: NotNegative | None = None
    mute_offset: NotNegative | None = None
    max_offset: Positive | None = None
    offset_power: NotNegative | None = None
    taper: kinds.Taper | None = None
    mute: kinds.Times | None = None
    window: kinds.Times | None = None
    damping: NotNegative | None = None
    source_strengths: Literal["known", "refined", "shared", "each"] = "known"
    normalise: Literal["source", "frequency", "none"] = "source"
    illumination: Literal["interior", "exterior", "plane"] = "interior"
    frequencies: kinds.Frequencies | None = None
    check: Flag = True
    sources: kinds.Points | None = None
    receivers: kinds.Points | None = None


class PhysicsSection(Section, frozen=True):
    """Most keys are arguments of `Helmholtz`."""

    constant_density: Flag = False
    density: kinds.DensityKind | None = None
    water_density: Positive = 1.0
    recover_density: Flag = False
    seabed: kinds.SeabedKind | None = None
    spreading: Literal["line", "point"] = "line"
    quality: Positive | None = None
    neumann: Labels = field(default_factory=list)
    dirichlet: Labels = field(default_factory=list)
    pml: Flag = False


class AttenuationSection(Section, frozen=True):
    """A map of 1 / Q."""

    recover: Flag = False
    start: kinds.LossOrFile | None = None
    truth: kinds.LossOrFile | None = None
    bounds: kinds.LossBounds = (0, 1)


class CorrectionsSection(Section, frozen=True):
    """Each key is an argument of `Corrections`."""

    spikes: Flag = True
    noise_levels: Flag = True
    receivers: Flag = True
    sources: Flag = True
    calibration: Flag = True
    quality: Flag = True
    background: Flag = True
    positions: Flag | None = None
    delays: Flag | None = None


class SolverSection(Section, frozen=True):
    degree: Count = 3
    points_per_wavelength: Positive = 10.0
    sources_per_block: Count | None = None
    ensemble: Count = 1
    helmholtz: Table | None = None
    spectral: Table | None = None


class InversionSection(Section, frozen=True):
    """The table's other keys are the fields of the strategy."""

    strategy: StrategyName = "spectral"
    groups: kinds.Groups | None = None
    coarsen: Flag = True


class CaseSettings(Struct, frozen=True):
    domain: DomainSection = DomainSection()
    medium: MediumSection = MediumSection()
    survey: SurveySection = SurveySection()
    physics: PhysicsSection = field(default_factory=PhysicsSection)
    attenuation: AttenuationSection = AttenuationSection()
    corrections: CorrectionsSection = CorrectionsSection()
    solver: SolverSection = SolverSection()
    inversion: InversionSection = InversionSection()


def stated(section: Section) -> dict[str, object]:
    """The keys of a section that have a value."""
    values = {key: getattr(section, key) for key in section.__struct_fields__}
    return {key: value for key, value in values.items() if value is not None}
