"""PETSc's options: ours, the user's over them, and the command line's over both."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import petsctools
from firedrake.petsc import PETSc
from mpi4py import MPI

Options = Mapping[str, Any]


def has_options(options: Options | None, prefix: str) -> bool:
    """Whether the user has given PETSc any, here or on the command line."""
    return bool(options or PETSc.Options(prefix).getAll())


def merged_options(defaults: Options, overrides: Options | None) -> dict[str, Any]:
    return {
        **petsctools.flatten_parameters(defaults),
        **petsctools.flatten_parameters(overrides or {}),
    }


def users_options(given: Options | None, prefix: str) -> dict[str, Any]:
    return merged_options(given or {}, PETSc.Options(prefix).getAll())


@contextmanager
def inserted(prefix: str, options: Options) -> Iterator[None]:
    """Put options into PETSc's database for a while. Those on the command line win."""
    database = PETSc.Options(prefix)
    # `hasName` would mark them as used.
    present = database.getAll()
    ours = [key for key in options if key not in present]
    for key in ours:
        database[key] = options[key]
    try:
        yield
    finally:
        for key in ours:
            del database[key]


@contextmanager
def imposed(prefix: str, key: str, value: str) -> Iterator[None]:
    """For a while, an option that wins even over the command line."""
    database = PETSc.Options(prefix)
    before = database.getAll()
    database[key] = value
    try:
        yield
    finally:
        if key in before:
            database[key] = before[key]
        else:
            del database[key]


class UnusedOptions:
    """Those of the user's that are `meant` for one solver, until PETSc is seen to read them."""

    def __init__(self, given: Options | None, prefix: str, meant: Callable[[str], bool]) -> None:
        # With no prefix, the command line holds every other solver's options too.
        names = users_options(given, prefix) if prefix else merged_options({}, given)
        self._prefix, self._names = prefix, set(filter(meant, names))

    def strike_used(self) -> None:
        """PETSc forgets that an option was used once it is no longer `inserted`."""
        database = PETSc.Options(self._prefix)
        self._names = {name for name in self._names if not database.used(name)}

    def report(self, comm: MPI.Comm) -> None:
        """Warn, once, of those that no rank has used."""
        unused, self._names = set.intersection(*comm.allgather(self._names)), set()
        if unused:
            names = ", ".join(self._prefix + name for name in sorted(unused))
            warnings.warn(
                f"PETSc did not use {names}: misspelt, or meant for another solver?", stacklevel=1
            )
