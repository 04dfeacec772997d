"""What an appraisal reports."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral

from firedrake import Function

from ..errors import InputError

UNFITTED = "the run did not fit its data, so the error bars do not hold"


@dataclass(frozen=True)
class Piece:
    """A part of the medium that a jump sets apart, and that the data need.

    :param value: the medium in it, refitted without the penalty.
    :param value_std: the standard deviation of that value.
    :param size: its length, area or volume.
    :param centre: its centre of mass.
    :param indicator: a Function that is 1 inside, 0 outside, and in between on its edge.
    """

    value: float
    value_std: float
    size: float
    centre: tuple[float, ...]
    indicator: Function


@dataclass(frozen=True)
class Appraisal:
    """The outcome of `appraise`, for one field.

    :param pieces: all but the background, the largest first.
    :param std: the pointwise standard deviation of the medium.
    :param resolved: 0 where the result is the start's or the penalty's, 1 where it is the data's.
    :param holds: False if the run was cut short or did not fit its data. The errors may then be
        far larger than the deviations say. None if the fit could not be judged.
    :param seconds: what the appraisal took.
    """

    pieces: list[Piece]
    std: Function
    resolved: Function
    holds: bool | None
    seconds: float
    _draw: Callable[[int, int], list[Function]] = field(repr=False)

    def samples(self, count: int, seed: int = 0) -> list[Function]:
        """Whole fields from the posterior, to push through a model.

        Their spread is `std`. For several fields, those of the same seed belong together.
        """
        if isinstance(count, bool) or not isinstance(count, Integral) or count < 0:
            raise InputError(f"count must be a whole number of samples, not {count!r}")
        return self._draw(count, seed)
