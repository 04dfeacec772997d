"""One functional in a sequence, and what `invert` may learn from it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TypeAlias

from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..core.fields import Mesh
from ..core.ledger import Ledger
from ..errors import InputError
from .history import Finding, Media
from .parts import Directive

# What a restart file keeps of a reviewer, as JSON.
Stored: TypeAlias = dict[str, float | list | None]


@dataclass(frozen=True)
class Stage:
    """A functional to minimise, with what is known about it.

    :param functional: a reduced functional, or a function that tapes one when the stage begins.
        The function receives the medium so far.
    :param frequency: a label for the history.
    :param noise_misfit: the value that the noise alone would give, if known.
    :param mesh: the mesh of the functional's control, where it is not the start's.
    :param identity: plain values that describe the data. A run resumes only if they are the same.
    :param resolution: for data that see nothing finer than some length, as waves do: that length,
        such as the shortest wavelength. TV then follows layers. Other data can see the finest
        scales, where that would let the noise in.
    :param directives: what acts between the outer iterations, such as `[Rescue()]`.
    """

    functional: AbstractReducedFunctional | Callable[[Media], AbstractReducedFunctional]
    _: KW_ONLY
    frequency: float | None = None
    noise_misfit: float | None = None
    mesh: Mesh | None = None
    identity: Mapping[str, object] = field(default_factory=dict)
    resolution: float | None = None
    directives: Sequence[Directive] = ()
    # Set by `HelmholtzProblem.stages`.
    reviewer: "Reviewer | None" = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not callable(self.functional):
            kind = type(self.functional).__name__
            raise InputError(f"invert needs a ReducedFunctional or a Stage, not {kind}")
        if self.noise_misfit is not None and not self.noise_misfit >= 0:
            raise InputError(f"noise_misfit must not be negative, not {self.noise_misfit}")
        if self.resolution is not None and not self.resolution > 0:
            raise InputError(f"resolution must be a positive length, not {self.resolution}")
        is_listed = isinstance(self.directives, Sequence)
        if not (is_listed and all(isinstance(one, Directive) for one in self.directives)):
            raise InputError(f"directives must be a list like [Rescue()], not {self.directives!r}")


class Reviewer(Directive, ABC):
    """The directive that corrects the data of a run's stages, and so outlives them."""

    # The work that went into planning the stages.
    preparation: Ledger

    @abstractmethod
    def described(self) -> dict[str, object]:
        """The settings that shape the result, as plain values."""

    @abstractmethod
    def check(self) -> None:
        """Before a new run: raise InputError for a mistake that it could not survive."""

    @abstractmethod
    def restore(self, stored: Stored | None) -> None:
        """Carry on from a stored state or, with None, forget any earlier run."""

    @abstractmethod
    def stored(self) -> Stored: ...

    @abstractmethod
    def plain_stages(self, stages: Sequence[Stage]) -> list[Stage]:
        """The stages as they are without a reviewer, to resume a run that began so."""

    @abstractmethod
    def corrections(self) -> list[Finding]:
        """What has been set aside or corrected."""


def reviewers_of(stages: Sequence[Stage]) -> list[Reviewer]:
    return list(dict.fromkeys(stage.reviewer for stage in stages if stage.reviewer))


def refines(stage: Stage, before: Stage) -> bool:
    """Whether it has the same data, on another mesh."""
    is_same = bool(stage.identity) and stage.identity == before.identity
    return is_same and stage.mesh is not before.mesh


def first_to_settle(stages: Sequence[Stage]) -> int:
    """The number of the last stage or, if that only refines, of the one before."""
    last = len(stages) - 1
    return last - (last > 0 and refines(stages[last], stages[last - 1]))
