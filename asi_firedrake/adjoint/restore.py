"""Leaves the user's tapes at the point where they were."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from firedrake import Function
from mpi4py import MPI
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..internals.blocks import copy_of


@contextmanager
def tapes_restored(
    functionals: list[AbstractReducedFunctional], comm: MPI.Comm, collective: type | tuple = ()
) -> Iterator[None]:
    """`collective` are the exceptions that reach all ranks together."""
    points = [[copy_of(control.tape_value()) for control in f.controls] for f in functionals]
    # Replaying a variational solver writes into the very Functions that it was built from.
    values = [control.control for one in functionals for control in one.controls]
    fields = [(one, one.dat.data_ro.copy()) for one in values if isinstance(one, Function)]

    def restore() -> None:
        # Backwards, since functionals may share a tape.
        for functional, point in reversed(list(zip(functionals, points, strict=True))):
            functional(functional.controls.delist(point))
        for field, saved in fields:
            field.dat.data_wo[:] = saved

    try:
        yield
    except BaseException as error:
        # In parallel, any other exception may have reached only this rank.
        if comm.size == 1 or isinstance(error, collective):
            with suppress(Exception):
                restore()
        raise
    restore()
