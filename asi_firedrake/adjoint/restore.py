"""Leaves the user's tapes at the point where they were, and their Functions as they were."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from weakref import WeakKeyDictionary

import numpy as np
from firedrake import Function
from mpi4py import MPI
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..errors import SolverError, TooLargeError
from ..internals.blocks import copy_of
from .ensembles import blocks_of
from .recording import remember_first_point
from .replay import Replay


class UserFields:
    """The adjoint of a variational solver writes into the very Functions that it was built from."""

    def __init__(self, starts: Sequence[Function] = ()) -> None:
        self._starts = set(starts)
        # Those of a stage that is over go with its tape.
        self._given: WeakKeyDictionary[Function, list[np.ndarray]] = WeakKeyDictionary()

    def watch(self, functional: AbstractReducedFunctional) -> None:
        """Before its tape is run: its controls, and the starts that it reads."""
        read = (one.output for block in blocks_of(functional) for one in block.get_dependencies())
        starts = [one for one in read if isinstance(one, Function) and one in self._starts]
        for field in dict.fromkeys(
            [*(control.control for control in functional.controls), *starts]
        ):
            if isinstance(field, Function):
                self._given[field] = _contents(field)

    def put_back(self) -> None:
        _fill(self._given)

    @contextmanager
    def as_given(self) -> Iterator[None]:
        """Only meanwhile, since a solver with a constant Jacobian counts on what it wrote."""
        written = {field: _contents(field) for field in self._given}
        self.put_back()
        yield
        _fill(written)


def _contents(field: Function) -> list[np.ndarray]:
    return [part.dat.data_ro.copy() for part in field.subfunctions]


def _fill(fields: Mapping[Function, list[np.ndarray]]) -> None:
    for field, contents in fields.items():
        for part, values in zip(field.subfunctions, contents, strict=True):
            part.dat.data_wo[:] = values


@contextmanager
def tapes_restored(
    functionals: list[AbstractReducedFunctional],
    comm: MPI.Comm,
    collective: type | tuple = (),
    starts: Sequence[Function] = (),
) -> Iterator[UserFields]:
    """`collective` are the exceptions that reach all ranks together."""
    points = [[copy_of(control.tape_value()) for control in f.controls] for f in functionals]
    variables = [control.block_variable for one in functionals for control in one.controls]
    stored = {one: one.checkpoint for one in variables if isinstance(one.checkpoint, Function)}
    fields = UserFields(starts)
    for functional in functionals:
        remember_first_point(functional)
        fields.watch(functional)

    def restore() -> None:
        try:
            # Backwards, since functionals may share a tape.
            for functional, point in reversed(list(zip(functionals, points, strict=True))):
                Replay(functional).value_at(point)
            # The very same copies, by which a `Recording` tells that a control was never moved.
            for variable, checkpoint in stored.items():
                variable.checkpoint = checkpoint
        finally:
            fields.put_back()

    try:
        yield fields
    except BaseException as error:
        # In parallel, any other exception may have reached only this rank.
        if comm.size == 1 or isinstance(error, collective):
            with suppress(Exception):
                restore()
        raise
    try:
        restore()
    except (SolverError, TooLargeError) as error:
        # What ended a run may well happen again here, and must not cost its result.
        warnings.warn(f"the tape could not be replayed at its first point: {error}", stacklevel=1)
