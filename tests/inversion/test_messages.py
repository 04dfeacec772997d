"""What a run says must hold for a start of zero, for no bounds, and for no noise."""

import re

import firedrake as fd
import pytest
from firedrake.adjoint import Control, ReducedFunctional
from support import field

from asi_firedrake import Guided, InputError, Parameter, Stage, invert
from asi_firedrake.errors import TooLargeError

pytestmark = pytest.mark.filterwarnings("ignore::asi_firedrake.inversion.history.FindingWarning")
QUICK = Guided(iterations_per_stage=2)


def distance(level, target):
    mesh = fd.UnitSquareMesh(16, 16)
    start = field(mesh, level)
    J = fd.assemble((start - field(mesh, target)) ** 2 * fd.dx)
    return ReducedFunctional(J, Control(start)), start


def said(result, kind):
    return [one.message for one in result.findings if one.kind == kind]


def test_a_jump_from_a_start_of_zero_is_in_the_mediums_units(tape):
    Jhat, start = distance(0.0, 30.0)
    (message,) = said(invert(Stage(Jhat, noise_misfit=1e-6), start, strategy=QUICK), "boundary")
    assert 20 < float(re.search(r"by about (\S+) just", message)[1]) < 40


def test_bounds_are_spoken_of_only_if_they_were_given(tape):
    Jhat, start = distance(2.0, 3.0)
    for bounds, expected in ((None, []), ((0.1, 9), ["the medium touches neither of its bounds"])):
        stage, parameter = Stage(Jhat, noise_misfit=1e-12), Parameter(start, bounds=bounds)
        result = invert(stage, parameter, strategy=QUICK)
        assert (result.fitted, said(result, "bounds")) == (False, expected)


def test_an_unused_control_is_named(tape):
    Jhat, start = distance(2.0, 3.0)
    starts = [start, start.copy(deepcopy=True, annotate=False)]
    Jhat = ReducedFunctional(Jhat.functional, [Control(one) for one in starts])
    with pytest.raises(InputError, match="does not depend on control 2: "):
        invert(Jhat, starts)


def test_memory_that_stays_short_leaves_the_result_and_the_reason(tape):
    Jhat, start = distance(2.0, lambda x, y: 2 + x)

    def lack(*_):
        raise TooLargeError("it ran out of memory")

    with pytest.warns(UserWarning, match="could not be replayed"):
        result = invert(Jhat, start, callback=lambda *_: setattr(Jhat, "eval_cb_pre", lack))
    assert len(result.history) == 1 and "out of memory" in result.reason
