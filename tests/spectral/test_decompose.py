import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from support import MESHES, ball, bump, field, one_inclusion, relative_error, slope_of

from asi_firedrake import InputError, decompose
from asi_firedrake.spectral.basis import products
from asi_firedrake.spectral.eigen import lowest_eigenpairs, refined_modes
from asi_firedrake.spectral.known import known_nodes
from asi_firedrake.spectral.operator import WeightedOperator

EPS = 1e-8


def gram(space):
    return np.array([[fd.assemble(a * b * fd.dx) for a in space] for b in space])


@pytest.mark.parallel([1, 3])
def test_constant_medium_gives_the_laplacians_eigenvalues_with_multiplicities():
    space = decompose(field(fd.UnitSquareMesh(40, 40, diagonal="crossed"), 2.0), 17)
    exact = np.sort([m**2 + n**2 for m in range(1, 7) for n in range(1, 7)])[:17] * np.pi**2
    assert space.eigenvalues * EPS == pytest.approx(exact, rel=0.02)
    for first in (1, 4, 8):
        assert space.eigenvalues[first] == pytest.approx(space.eigenvalues[first + 1], rel=1e-9)
    assert space.background.dat.data_ro == pytest.approx(2.0, abs=1e-12)


def test_eigenvalues_converge_at_second_order():
    sizes = np.array([8, 16, 32])
    lowest = [decompose(field(fd.UnitSquareMesh(n, n), 1.0), 1).eigenvalues[0] for n in sizes]
    assert slope_of(1 / sizes, np.array(lowest) * EPS - 2 * np.pi**2) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    "make_mesh",
    [
        lambda: fd.UnitIntervalMesh(50),
        lambda: fd.UnitSquareMesh(20, 20),
        lambda: fd.UnitSquareMesh(20, 20, quadrilateral=True),
        lambda: fd.UnitCubeMesh(9, 9, 9),
        lambda: fd.Mesh(str(MESHES / "disc.msh")),
        lambda: fd.Mesh(str(MESHES / "quadrilaterals.msh")),
        lambda: fd.Mesh(str(MESHES / "cube.msh")),
    ],
    ids=["interval", "triangles", "quads", "tetrahedra", "gmsh-disc", "gmsh-quads", "gmsh-cube"],
)
def test_an_inclusion_is_reproduced_by_a_few_orthonormal_modes(make_mesh):
    u = field(make_mesh(), one_inclusion)
    space = decompose(u, 4)
    assert len(space) == 4
    assert (np.diff(space.eigenvalues) >= 0).all()
    assert gram(space) == pytest.approx(np.eye(4), abs=1e-10)
    assert relative_error(space.project(u), u) < 1e-5


def test_as_many_modes_as_unknowns_span_everything():
    u = field(fd.UnitSquareMesh(5, 5), one_inclusion)
    other = field(u.function_space().mesh(), lambda x, y: 2 + x * (1 - x) * y * (1 - y))
    assert relative_error(decompose(u, 16).project(other), other) < 1e-10


def test_any_count_up_to_the_number_of_unknowns_is_found():
    u = field(fd.UnitSquareMesh(8, 8, diagonal="crossed"), 2.0)
    whole = decompose(u, 113).eigenvalues
    for count in (55, 56, 57, 112):
        assert decompose(u, count).eigenvalues == pytest.approx(whole[:count])


@pytest.mark.parametrize("known_boundary", ["on_boundary", (1, 3), 2, None])
def test_modes_vanish_where_the_medium_is_known_and_only_there(known_boundary):
    u = field(fd.UnitSquareMesh(16, 16), lambda x, y: one_inclusion(x, y) + 0.1 * x)
    space = decompose(u, 6, known_boundary=known_boundary)
    known = {"on_boundary": (1, 2, 3, 4), (1, 3): (1, 3), 2: (2,), None: ()}[known_boundary]
    for side in (1, 2, 3, 4):
        on_side = sum(fd.assemble(mode**2 * fd.ds(side)) for mode in space)
        assert (on_side == 0) == (side in known)
        if side in known:
            assert fd.assemble((space.background - u) ** 2 * fd.ds(side)) < 1e-28


def test_with_nothing_known_the_constant_and_the_inclusion_come_first():
    u = field(fd.UnitSquareMesh(20, 20), one_inclusion)
    space = decompose(u, 2, known_boundary=None)
    assert space.eigenvalues[0] < 1e-3 * space.eigenvalues[1]
    assert relative_error(space.project(u), u) < 1e-5


@pytest.mark.parametrize("kind", ["condition", "indicator", "cells"])
def test_a_known_region_stays_fixed(kind):
    mesh = fd.UnitSquareMesh(16, 16)
    y = fd.SpatialCoordinate(mesh)[1]
    cells = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(y > 0.75, 1, 0))
    if kind == "cells":
        mesh = fd.RelabeledMesh(mesh, [cells], [7])
        y = fd.SpatialCoordinate(mesh)[1]
    u = field(mesh, bump)
    region = {"condition": y > 0.749, "indicator": cells, "cells": 7}[kind]
    space = decompose(u, 5, known_region=region)
    water = fd.conditional(y > 0.75, 1, 0)
    assert fd.assemble(water * (space.project(0 * u + 5) - u) ** 2 * fd.dx) < 1e-25
    assert fd.assemble(fd.conditional(y > 0.6, 1, 0) * space[0] ** 2 * fd.dx) > 1e-4


@pytest.mark.parametrize(
    "options",
    [{"q": 1}, {"q": 4}, {"weight": "max"}, {"weight": "lorentzian"}, {"weight": "gaussian"}],
    ids=str,
)
def test_every_edge_weight_finds_the_inclusion(options):
    u = field(fd.UnitSquareMesh(24, 24), one_inclusion)
    assert relative_error(decompose(u, 1, **options).project(u), u) < 1e-3


def test_constant_and_user_weights():
    u = field(fd.UnitSquareMesh(16, 16), bump)
    laplacian = decompose(u, 3, weight="constant", eps=1.0).eigenvalues
    assert laplacian[0] == pytest.approx(2 * np.pi**2, rel=0.02)
    assert decompose(u, 3, weight=fd.Constant(3.0)).eigenvalues == pytest.approx(3 * laplacian)
    own = decompose(u, 3, eps=0.1, weight=lambda w, e: (fd.grad(w) ** 2 + e**2) ** -0.5)
    assert own.eigenvalues == pytest.approx(decompose(u, 3, eps=0.1).eigenvalues)


def test_metres_and_kilometres_give_the_same_modes():
    spaces = []
    for unit in (1, 1000):
        mesh = fd.RectangleMesh(16, 16, unit, unit)
        u = field(mesh, lambda x, y, unit=unit: unit**2 * one_inclusion(x / unit, y / unit))
        spaces.append(decompose(u, 3))
    assert spaces[1].eigenvalues * 1e9 == pytest.approx(spaces[0].eigenvalues, rel=1e-5)


def test_sweeps_from_a_nearby_basis_approach_the_exact_pairs():
    u = field(fd.UnitSquareMesh(20, 20), bump)
    V = u.function_space()
    operator = WeightedOperator(V, known_nodes(V, "on_boundary", None))
    operator.update(u.dat.data_ro, 0.1)
    exact, _ = lowest_eigenpairs(operator, 12)
    modes, gaps = np.empty((0, V.dim())), []
    for _ in range(3):
        modes = refined_modes(operator, 12, modes, sweeps=2)
        values = np.diag(products(operator.stiffness, modes, modes))
        gaps.append(np.abs(values[:4] / exact[:4] - 1).max())
    assert gaps[2] < 1e-3
    assert gaps[2] < gaps[1] < gaps[0]


def test_petsc_options_reach_the_solvers_by_prefix():
    u = field(fd.UnitSquareMesh(8, 8), bump)
    options = PETSc.Options()
    for name in ("mine_eps_type", "mine_pc_type"):
        options[name] = "no_such_type"
        with pytest.raises(InputError, match="no_such_type"):
            decompose(u, 2, options_prefix="mine_")
        del options[name]
    other = decompose(u, 2, solver_parameters={"pc_factor_mat_solver_type": "petsc"})
    assert other.eigenvalues == pytest.approx(decompose(u, 2).eigenvalues)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"modes": 50}, "only 9 unknowns"),
        ({"modes": 0}, "positive whole number"),
        ({"modes": 2, "eps": 0}, "eps must be positive"),
        ({"modes": 2, "weight": "lorenz"}, "unknown weight 'lorenz'"),
        ({"modes": 2, "weight": fd.Constant(-1)}, "weight must be positive"),
        ({"modes": 2, "known_boundary": 9}, "no boundary 9"),
        ({"modes": 2, "known_region": 9}, "holds no node"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        decompose(field(fd.UnitSquareMesh(4, 4), 1.0), **arguments)


def test_a_medium_in_the_wrong_space_or_with_nan_is_refused():
    mesh = fd.UnitSquareMesh(4, 4)
    for space in (("RT", 1), ("Hermite", 3)):
        with pytest.raises(InputError, match=r"must be scalar|point values"):
            decompose(fd.Function(fd.FunctionSpace(mesh, *space)), 2)
    u = field(mesh, lambda *x: ball(x, (0, 0), 1))
    u.dat.data[3] = np.nan
    with pytest.raises(InputError, match="NaN"):
        decompose(u, 2)
