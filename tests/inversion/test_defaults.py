"""What the default strategy promises on wave data: no units, no wrong cycle, no drift."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional, stop_annotating
from hypothesis import given
from hypothesis import strategies as st
from support import field, one_inclusion, relative_error, ring

from asi_firedrake import (
    Guided,
    HelmholtzProblem,
    Parameter,
    PointSources,
    Receivers,
    Source,
    Survey,
    invert,
)
from asi_firedrake.helmholtz.schedule import first_offsets


def recovered(length=1.0, strength=1.0):
    """The medium after three iterations, in the units of length = 1."""
    mesh = fd.SquareMesh(12, 12, length)
    truth = field(mesh, lambda x, y: length**2 * one_inclusion(x / length, y / length))
    size, amplitude = fd.Constant(length), fd.Constant(strength)

    def source(centre):
        centre = fd.Constant(centre)
        return Source(f=lambda x, _: amplitude * fd.exp(-100 * (x / size - centre) ** 2))

    survey = Survey.full([2], [source(one) for one in ring(3, 0.35)], Receivers(length * ring(30)))
    start = field(mesh, 2 * length**2)
    survey = survey.with_data(HelmholtzProblem(survey, truth).predict(truth), noise=0.05)
    stages = HelmholtzProblem(survey, start).stages()
    medium = invert(stages, start, strategy=Guided(iterations_per_stage=1)).medium
    assert relative_error(medium, truth) < 0.6 * relative_error(start, truth)
    return medium.dat.data_ro / length**2


def test_neither_the_unit_of_length_nor_that_of_the_data_matters():
    usual = pytest.approx(recovered(), rel=1e-4)
    assert recovered(length=1000.0) == usual
    assert recovered(strength=1e6) == usual


def test_short_offsets_go_first_if_the_start_skips_a_cycle():
    mesh = fd.UnitIntervalMesh(60)
    truth, start = field(mesh, 1.0), field(mesh, 1.5)
    survey = Survey.full([4], PointSources([[0.02]]), Receivers(np.linspace(0.05, 1, 60)[:, None]))
    survey = survey.with_data(HelmholtzProblem(survey, truth).predict(truth), noise=0.05)
    assert len(HelmholtzProblem(survey, truth).stages()) == 1
    problem, errors = HelmholtzProblem(survey, start), []
    for stages in (problem.stages(), problem.stages(groups=[[4]])):
        medium = invert(stages, Parameter(start, known_boundary=None)).medium
        errors.append(relative_error(medium, truth))
    assert errors[0] < 0.02 < 0.1 < errors[1]


@given(st.floats(0.01, 20), st.floats(1e-3, 1e3))
def test_the_first_offsets_are_all_or_the_nearer_half(last_phase, length):
    shares = np.linspace(0, 1, 200)
    near = first_offsets(length * shares, np.exp(1j * last_phase * shares))
    assert near.all() or (near == (shares < 0.5)).all()
    assert near.all() == (last_phase < 0.95) or 0.9 < last_phase < 1


def test_a_trend_of_the_start_survives_where_the_data_see_little(tape):
    with stop_annotating():
        mesh = fd.UnitSquareMesh(20, 20)
        start = field(mesh, lambda x, y: 2 + 2 * x)
        truth = field(mesh, lambda x, y: start + one_inclusion(2 * x, y) - 2)
        noisy = truth.copy(deepcopy=True)
        noisy.dat.data[:] += 0.2 * np.random.default_rng(0).normal(size=len(noisy.dat.data))
    sight = fd.exp(-5 * fd.SpatialCoordinate(mesh)[0])
    Jhat = ReducedFunctional(fd.assemble(sight * (start - noisy) ** 2 * fd.dx), Control(start))
    medium = invert(Jhat, Parameter(start, known_boundary=None)).medium
    assert medium.dat.data_ro[mesh.coordinates.dat.data_ro[:, 0] == 1].mean() > 3.8
