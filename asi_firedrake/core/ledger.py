"""Where the time goes, and how many factorisations and solves it buys."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import perf_counter


@dataclass
class Ledger:
    """Seconds by phase, each second charged to the innermost phase, and counts of work."""

    seconds: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    counts: Counter[str] = field(default_factory=Counter)


_open_ledgers: list[Ledger] = []
_phases = ["other"]
_last_charged = perf_counter()


def _charge() -> None:
    global _last_charged
    now = perf_counter()
    for ledger in _open_ledgers:
        ledger.seconds[_phases[-1]] += now - _last_charged
    _last_charged = now


@contextmanager
def recording() -> Iterator[Ledger]:
    """Collect what this process does inside the block."""
    _charge()
    _open_ledgers.append(Ledger())
    try:
        yield _open_ledgers[-1]
    finally:
        _charge()
        _open_ledgers.pop()


@contextmanager
def phase(name: str) -> Iterator[None]:
    _charge()
    _phases.append(name)
    try:
        yield
    finally:
        _charge()
        _phases.pop()


def count(name: str, amount: int = 1) -> None:
    for ledger in _open_ledgers:
        ledger.counts[name] += amount
