"""What goes wrong only in large jobs, scaled down: memory on one rank, and messages of 2 GiB."""

import inspect
import pickle
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from commands import ROOT
from mpi4py import MPI
from support import denoising, field

from asi_firedrake import Guided, appraise, invert
from asi_firedrake.core.failures import failing_together, too_large
from asi_firedrake.core.gather import node_order
from asi_firedrake.core.grid import Grid
from asi_firedrake.core.parallel import on_root
from asi_firedrake.errors import SolverError, TooLargeError

WORLD = fd.COMM_WORLD


@pytest.mark.parallel([1, 2])
def test_a_lack_of_memory_on_one_rank_reaches_all_and_outweighs_other_failures():
    for lack in (MemoryError(), TooLargeError("it ran out of memory")):
        with pytest.raises(TooLargeError, match="ran out of memory"), failing_together(WORLD, "it"):
            raise lack if WORLD.rank == WORLD.size - 1 else SolverError("singular")
    # Unless all ranks know of it, no run may try to end in order.
    expected = TooLargeError if WORLD.size == 1 else MemoryError
    assert type(too_large("it ran out of memory")) is expected
    with pytest.raises(expected), failing_together(MPI.COMM_SELF, "one member"):
        np.empty(2**55)


@pytest.fixture
def long_messages():
    """The files that pass over 600 bytes by a plain exchange of objects, which fails at 2 GiB."""
    senders = set()

    def dumps(one):
        data, sender = pickle.dumps(one), Path(inspect.currentframe().f_back.f_code.co_filename)
        if len(data) > 600 and sender.is_relative_to(ROOT):
            senders.add(sender.name)
        return data

    MPI.pickle.__init__(dumps, pickle.loads)
    yield senders
    MPI.pickle.__init__()


@pytest.mark.parallel(2)
def test_what_grows_with_the_mesh_goes_in_bulk(long_messages):
    medium = field(fd.UnitSquareMesh(12, 12), lambda x, y: x + 2 * y)
    grid = Grid(medium.function_space(), 30)
    values = on_root(WORLD, grid.values(medium).copy)
    cells = node_order(medium.function_space()).simplices()
    WORLD.allgather(values)
    assert long_messages == {"test_large_jobs.py"}
    assert values == pytest.approx(grid.axes[0][:, None] + 2 * grid.axes[1])
    assert len(cells) == (0 if WORLD.rank else 2 * 12**2)


@pytest.mark.parallel(2)
def test_a_run_and_its_appraisal_send_nothing_long_but_in_bulk(long_messages):
    Jhat, start, *_ = denoising(fd.UnitSquareMesh(12, 12))
    appraise(Jhat, invert(Jhat, start, strategy=Guided(iterations_per_stage=1)))
    assert not long_messages
