"""Ctrl-C, SIGTERM and SIGUSR1, turned into an orderly stop on every rank."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from types import FrameType

from .history import Result


class Interrupted(KeyboardInterrupt):
    """A run with a restart file was stopped by `signal`. `result` is its last outer iteration."""

    def __init__(self, number: int) -> None:
        super().__init__(f"interrupted by {signal.Signals(number).name}")
        self.signal = number
        self.result: Result | None = None


class _Notes(list[int]):
    """A handler that notes the signals instead of acting on them. A second Ctrl-C acts at once."""

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and number in self:
            raise KeyboardInterrupt
        self.append(number)


@contextmanager
def deferred_signals(active: bool) -> Iterator[list[int]]:
    """Yields the list of those that came. Blocks within each other share it, and so lose none."""
    notes = _present_notes()
    notes = _Notes() if notes is None else notes
    with _handled_by(notes) if active else nullcontext():
        yield notes


@contextmanager
def postponed_signals() -> Iterator[None]:
    """They take their usual course once the block is over, unless they are deferred beyond it."""
    is_outermost = _present_notes() is None
    notes: list[int] = []
    try:
        with deferred_signals(active=True) as notes:
            yield
    finally:
        for number in notes if is_outermost else ():
            signal.raise_signal(number)


@contextmanager
def interrupting_signals(notes: list[int]) -> Iterator[None]:
    """Within `deferred_signals`, for work that can be dropped: they raise `Interrupted` at once."""

    def interrupt(number: int, frame: FrameType | None) -> None:
        notes.append(number)
        raise Interrupted(number)

    with _handled_by(interrupt):
        if notes:
            raise Interrupted(max(notes))
        yield


def _present_notes() -> _Notes | None:
    handler = signal.getsignal(signal.SIGTERM)
    return handler if isinstance(handler, _Notes) and _is_main_thread() else None


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def _handled_by(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    numbers = [signal.SIGINT, signal.SIGTERM]
    # A launcher passes this one on and waits, where it follows SIGTERM with SIGKILL.
    if (own := signal.getsignal(signal.SIGUSR1)) == signal.SIG_DFL or isinstance(own, _Notes):
        numbers.append(signal.SIGUSR1)
    previous = {number: signal.signal(number, handler) for number in numbers if _is_main_thread()}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)
