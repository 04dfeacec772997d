"""Which faults a run may correct, as plain settings that load no Firedrake."""

from dataclasses import dataclass, fields


@dataclass(frozen=True, kw_only=True)
class Corrections:
    """Each acts only where the data call for it, and is then reported. False switches it off.

    :param spikes: set aside single values that lie far from all that is near them.
    :param noise_levels: give less weight to shots and receivers that are far noisier than the rest.
    :param receivers: set aside dead receivers, and estimate the gains of others.
    :param sources: likewise for sources. By default, unless `source_strengths` was given.
    :param calibration: estimate a complex factor at each frequency. By default, likewise.
    :param quality: estimate a uniform Q in place of the equation's.
    :param background: estimate the level of a uniform start, on the boundary too. By default,
        unless `known_boundary` or `known_region` was given.
    :param positions: move sources and receivers to where they are. By default as `receivers`.
    :param delays: estimate the receivers' delays, from two frequencies or more. Likewise.
    """

    spikes: bool = True
    noise_levels: bool = True
    receivers: bool = True
    sources: bool | None = None
    calibration: bool | None = None
    quality: bool = True
    background: bool | None = None
    positions: bool | None = None
    delays: bool | None = None

    @classmethod
    def none(cls) -> "Corrections":
        """All switched off: plain least squares."""
        return cls(**{one.name: False for one in fields(cls)})
