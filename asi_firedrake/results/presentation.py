"""How the figures and exports of a result name and scale each parameter."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from firedrake import Function
from matplotlib.figure import Figure
from pyadjoint.enlisting import Enlist

from ..core.components import split
from ..core.elements import is_number
from ..core.parallel import extremes, on_root
from ..errors import InputError
from ..inversion.history import Result
from ..io.units import chosen_length_unit
from .quantity import Quantity
from .vertices import at_vertices


@dataclass(frozen=True)
class Presentation:
    """These are arguments of `save_result`."""

    truth: Function | Sequence[Function | None] | None = None
    labels: Sequence[str | None] | None = None
    length_unit: str | None = None
    time_unit: str = "s"
    permittivity_of: float | None = None

    def truth_of(self, index: int) -> Function | None:
        return None if self.truth is None else split(self.truth)[index]

    def label(self, index: int) -> str | None:
        return Enlist(self.labels)[index] if self.labels else None

    def quantity(self, result: Result, index: int) -> Quantity:
        medium = split(result.medium)[index]
        is_speed = bool(self.length_unit or result.counts) and _is_positive(medium)
        return Quantity.chosen(
            self.label(index), self.permittivity_of, is_speed, self.length_unit, self.time_unit
        )

    def check(self, result: Result, folder: Path) -> None:
        """Refuses at once what would end the writing half way."""
        media = split(result.medium)
        fields = [k for k, medium in enumerate(media) if not is_number(medium.function_space())]
        if self.truth is not None and len(split(self.truth)) != len(media):
            raise InputError(f"truth needs a Function or None for each of {len(media)} parameters")
        if self.labels and len(Enlist(self.labels)) <= max(fields, default=0):
            raise InputError(f"labels needs a text or None for each of {len(media)} parameters")
        texts = [("length_unit", self.length_unit)]
        for index in fields:
            if not isinstance(truth := self.truth_of(index), Function | None):
                raise InputError(f"truth must be a Function, not {type(truth).__name__}")
            # Only the files of a wave speed need a unit that they know.
            if not self.label(index) and _is_positive(media[index]):
                chosen_length_unit(folder, self.length_unit)
            texts.append(("the label", self.quantity(result, index).label))
        on_root(media[0].comm, lambda: _require_drawable(texts))


def _is_positive(medium: Function) -> bool:
    return bool(extremes(medium.comm, at_vertices(medium).dat.data_ro)[0] > 0)


def _require_drawable(texts: list[tuple[str, str | None]]) -> None:
    for name, text in texts:
        try:
            Figure().text(0, 0, text or "").get_window_extent()
        except (ValueError, RuntimeError) as error:
            cause = str(error).strip().splitlines()[-1]
            raise InputError(f'Matplotlib cannot draw {name} "{text}": {cause}') from None
