"""What the parts of a run carry from one outer iteration to the next, and a restart file holds."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Self, TypeVar, cast

import numpy as np

from ..core.fields import Space
from ..core.members import Members

Carry = Callable[[np.ndarray], np.ndarray]


def number(key: str, default: object = None) -> Any:
    """Declares a plain value. Here and below, `key` is its name in a restart file, for good."""
    return dataclasses.field(default=default, metadata={"key": key, "kind": "number"})


def vector(key: str, *, constant: bool = False, carried: bool = False) -> Any:
    """Declares a nodal vector. A constant one is set once, alike by all of an ensemble.

    A `carried` one goes along to another mesh, as numbers do.
    """
    facts = {"key": key, "kind": "vector", "constant": constant, "carried": carried}
    return dataclasses.field(default=None, metadata=facts)


def rows(key: str, *, carried: bool = False) -> Any:
    """Declares a block of nodal vectors."""
    facts = {"key": key, "kind": "rows", "carried": carried}
    return dataclasses.field(default=None, metadata=facts)


State = TypeVar("State")


class States:
    """One of each kind of dataclass, read as `states[Kind]`. A field of None is not stored."""

    def __init__(self, kinds: Iterable[type]) -> None:
        self._states = {kind: kind() for kind in kinds}

    def __getitem__(self, kind: type[State]) -> State:
        return cast(State, self._states[kind])

    def reset(self, kinds: Iterable[type]) -> None:
        self._states |= {kind: kind() for kind in kinds}

    def numbers(self) -> dict[str, Any]:
        return {facts["key"]: value for facts, value in self.entries() if facts["kind"] == "number"}

    def blocks(self, changing: bool = False) -> dict[str, np.ndarray]:
        return {
            facts["key"]: np.atleast_2d(value)
            for facts, value in self.entries()
            if facts["kind"] != "number" and not (changing and facts.get("constant"))
        }

    def restore(self, stored: Mapping[str, Any]) -> None:
        for state, name, facts in self._fields():
            if (value := stored.get(facts["key"])) is not None:
                setattr(state, name, value[0] if facts["kind"] == "vector" else value)

    def agree(self, members: Members, space: Space) -> None:
        """Take over the first member's states, so that rounding cannot part an ensemble."""
        self.restore(members.comm.bcast(self.numbers()))
        self.restore({key: members.first(space, one) for key, one in self.blocks(True).items()})

    def take_over(self, other: Self, carry_vector: Carry, carry_rows: Carry) -> None:
        """From another mesh."""
        self.reset(self._states)
        self.restore(other.numbers())
        for facts, value in other.entries():
            if facts.get("carried"):
                moved = carry_rows(value) if facts["kind"] == "rows" else carry_vector(value)[None]
                self.restore({facts["key"]: moved})

    def _fields(self) -> Iterator[tuple[object, str, Mapping]]:
        for state in self._states.values():
            yield from ((state, one.name, one.metadata) for one in dataclasses.fields(state))

    def entries(self) -> list[tuple[Mapping, Any]]:
        """The declaration and the value of each field that is set."""
        pairs = ((facts, getattr(state, name)) for state, name, facts in self._fields())
        return [(facts, value) for facts, value in pairs if value is not None]
