"""The elimination beside SciPy's sparse solver, on random matrices over grids of any shape."""

import itertools

import numpy as np
import pytest
import scipy.sparse.linalg
from hypothesis import example, given
from hypothesis import strategies as st
from mpi4py import MPI

from asi_firedrake import SolverError
from asi_firedrake.core.elimination.cells import CellMatrices, CellProducts
from asi_firedrake.core.elimination.fronts import (
    Dissection,
    Fronts,
    Scattering,
    Solutions,
)


def fronts_on(shape, held=()):
    """A grid of boxes, with a node at each vertex."""
    corners = np.array(list(np.ndindex(*shape)))
    vertices = corners[:, None] + list(itertools.product((0, 1), repeat=len(shape)))
    nodes = np.ravel_multi_index(tuple(np.moveaxis(vertices, -1, 0)), np.add(shape, 1))
    stays, cell_nodes = np.zeros(nodes.max() + 1, bool), np.where(np.isin(nodes, held), -1, nodes)
    return Fronts(Dissection(MPI.COMM_SELF, cell_nodes, 1.0 * corners, stays, leaf=4)), nodes


# The examples have fronts wide enough for BLAS, in real and in complex arithmetic.
@given(
    st.lists(st.integers(1, 7), min_size=1, max_size=3),
    st.sampled_from([0, 0.05, 1]),
    st.integers(1, 19),
)
@example([18, 17, 16], 0, 70)
@example([18, 17, 16], 0.01, 3)
def test_solutions_and_their_products(shape, complex_share, columns):
    random, (fronts, nodes) = np.random.default_rng(0), fronts_on(shape, held=[0])
    (count, width), size = nodes.shape, nodes.max() + 1
    parts = random.normal(size=(2, count, width, width))
    real, imaginary = parts + parts.transpose(0, 1, 3, 2)
    real += 2 * np.eye(width)
    imaginary *= (random.random(count) < complex_share)[:, None, None]
    fronts.eliminate(CellMatrices(real, imaginary))

    entries = np.repeat(nodes, width, axis=1).ravel(), np.tile(nodes, width).ravel()
    matrix = scipy.sparse.csc_array(((real + 1j * imaginary).ravel(), entries))
    factors, ours, exact = scipy.sparse.linalg.splu(matrix[1:, 1:], "MMD_AT_PLUS_A", 0.01), [], []
    for loaded in (np.arange(size), np.array([size - 1, size // 2])):
        loads = random.normal(size=(len(loaded), 2 * columns)).view(complex)
        ours.append(Solutions(fronts, *fronts.reduce(loaded, loads)))
        exact.append(np.zeros((size, columns), dtype=complex))
        np.add.at(exact[-1], loaded, loads)
        exact[-1][0], exact[-1][1:] = 0, factors.solve(exact[-1][1:])
        wanted = random.permutation(size)[: size // 2 + 1]
        assert (
            np.abs(ours[-1].at(wanted) - exact[-1][wanted]).max() < 1e-6 * np.abs(exact[-1]).max()
        )

    change = (
        random.normal(size=(2, count, width, width))
        * (random.random((2, count)) < 0.3)[..., None, None]
    )
    varied = scipy.sparse.csc_array(((change[0] + 1j * change[1]).ravel(), entries))
    for is_transposed in (False, True):
        scattering = Scattering(ours[0], CellMatrices(*change), is_transposed)
        scattered = Solutions(fronts, *fronts.reduce(loaded, loads, scattering)).at(np.arange(size))
        taken = factors.solve(((varied.T if is_transposed else varied) @ exact[0])[1:])
        gap = scattered[1:] + taken - exact[1][1:]
        assert np.abs(gap).max() < 1e-6 * (np.abs(taken).max() + np.abs(exact[1]).max())

    products = CellProducts(*np.zeros((2, count, width, width)), False)
    ours[0].add_products(ours[1], products)
    expected = exact[0][nodes] @ exact[1][nodes].transpose(0, 2, 1)
    gap = products.real - 1j * products.imaginary - expected
    assert np.abs(gap).max() < 1e-6 * np.abs(expected).max()


def test_a_front_so_wide_that_its_complex_products_are_split():
    random, size, columns = np.random.default_rng(0), 1301, 203
    parts = random.normal(size=(2, 1, size, size))
    real, imaginary = parts + parts.transpose(0, 1, 3, 2)
    nodes, stays = np.arange(size), np.zeros(size, bool)
    fronts = Fronts(Dissection(MPI.COMM_SELF, nodes[None], np.zeros((1, 1)), stays, leaf=1))
    fronts.eliminate(CellMatrices(real, imaginary))
    loads = random.normal(size=(size, 2 * columns)).view(complex)
    solutions = Solutions(fronts, *fronts.reduce(nodes, loads)).at(nodes)
    assert np.abs((real + 1j * imaginary)[0] @ solutions - loads).max() < 1e-8


@pytest.mark.parametrize(
    ("pivot", "unit", "is_rounded"), [(5, 1, True), (0.3, 1, False), (5, 1e-42, False)]
)
def test_large_fronts_are_held_in_single_precision_where_they_bear_it(pivot, unit, is_rounded):
    """Two cells, a real and a complex one, share all their nodes but the first 500."""
    random, own, width = np.random.default_rng(0), 500, 2048
    nodes, size = np.array([np.arange(width), np.r_[width : width + own, own:width]]), width + own
    parts = random.normal(size=(2, 2, width, width))
    parts += parts.transpose(0, 1, 3, 2)
    parts[..., :own, :own], parts[1, 0] = pivot * np.eye(own), 0
    real, imaginary = unit * parts
    fronts = Fronts(Dissection(MPI.COMM_SELF, nodes, np.c_[[0.0, 1]], np.zeros(size, bool), leaf=1))
    for scale in (2, 1):
        fronts.eliminate(CellMatrices(scale * real, scale * imaginary))
    loads = random.normal(size=(size, 6)).view(complex)
    solutions = Solutions(fronts, *fronts.reduce(np.arange(size), loads)).at(np.arange(size))
    terms = np.zeros(loads.shape)
    for rows, matrix in zip(nodes, real + 1j * imaginary, strict=True):
        loads[rows] -= matrix @ solutions[rows]
        terms[rows] += np.abs(matrix) @ np.abs(solutions[rows])
    assert bool(fronts.accuracy) == is_rounded
    assert np.abs(loads / terms).max() < (1e-7 if is_rounded else 1e-11)


@pytest.mark.parametrize("value", [0.0, np.nan, np.inf])
@pytest.mark.parametrize("shape", [[1], [6, 6]])
def test_a_singular_or_undefined_matrix_is_refused_and_the_next_is_not(shape, value):
    fronts, nodes = fronts_on(shape)
    cells = np.tile(np.eye(nodes.shape[1]), (len(nodes), 1, 1))
    with pytest.raises(SolverError, match="singular"):
        fronts.eliminate(CellMatrices(np.where(cells, value, 0), None))
    fronts.eliminate(CellMatrices(2 * cells, None))
    corner = np.array([0])
    assert Solutions(fronts, *fronts.reduce(corner, np.ones((1, 1)))).at(corner) == 0.5


def test_arrays_are_converted_or_refused_before_the_compiled_code_sees_them():
    fronts, nodes = fronts_on([3, 3])
    cells, some = np.tile(np.eye(4), (len(nodes), 1, 1)), np.array([0, 15])
    with pytest.raises(ValueError, match="no factors"):
        fronts.reduce(some, np.ones((2, 1)))
    fronts.eliminate(CellMatrices(np.asfortranarray(2 * cells, dtype=np.float32), None))
    one, two = (Solutions(fronts, *fronts.reduce(some, np.ones((2, n), int))) for n in (1, 2))
    assert (two.at(some[::-1].astype(np.uint8)) == 0.5).all()

    for cause, misuse in [
        ("float64", lambda: fronts.eliminate(CellMatrices(1j * cells, None))),
        ("shape", lambda: fronts.eliminate(CellMatrices(cells, cells[1:]))),
        ("shape", lambda: fronts.reduce(some, np.ones((1, 1)))),
        ("outside", lambda: one.at(some + 1)),
        ("outside", lambda: one.at(some - 2**32)),
        ("whole numbers", lambda: one.at(1.0 * some)),
        ("C-ordered", lambda: one.add_products(one, CellProducts(cells, cells[::-1], False))),
        ("number", lambda: one.add_products(two, CellProducts(cells, cells, False))),
        ("patches", lambda: Solutions(fronts_on([1])[0], one.reduced, one.on_edges).at(some[:1])),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            misuse()


def test_the_weakest_nodes_are_those_of_the_patch_that_is_nearly_singular():
    fronts, nodes = fronts_on([32])
    cells = np.tile([[1, 0.1], [0.1, 1]], (32, 1, 1))
    cells[9] = cells[8] = cells[10] = cells[11] = [[1e-5, 1], [1, 1e-5]]
    fronts.eliminate(CellMatrices(cells, None))
    assert set(fronts.weakest_nodes(16)) == set(nodes[8:12].ravel())


@given(st.lists(st.integers(1, 6), min_size=1, max_size=3), st.integers(1, 9))
def test_packed_matrices_act_as_whole_ones(shape, columns):
    random, (fronts, nodes) = np.random.default_rng(0), fronts_on(shape, held=[0])
    (count, width), everywhere = nodes.shape, np.arange(nodes.max() + 1)
    upper, is_complex = np.triu_indices(width), random.random(count) < 0.4
    rows = np.where(is_complex, np.cumsum(is_complex) - 1, -1)
    parts = random.normal(size=(2, count, width, width))
    real, imaginary = parts + parts.transpose(0, 1, 3, 2)
    whole = CellMatrices(real + 2 * np.eye(width), imaginary * is_complex[:, None, None])
    packed = CellMatrices(whole.real[:, *upper], imaginary[is_complex][:, *upper], rows)
    assert np.array_equal(packed.values(), whole.values())

    loads, found = random.normal(size=(len(everywhere), 2 * columns)).view(complex), []
    for matrices in (whole, packed):
        fronts.eliminate(matrices)
        waves = Solutions(fronts, *fronts.reduce(everywhere, loads))
        scattering = Scattering(waves, matrices)
        scattered = Solutions(fronts, *fronts.reduce(everywhere, 3 * loads, scattering))
        found.append(waves.at(everywhere))
        assert scattered.at(everywhere) == pytest.approx(2 * found[-1], abs=1e-6)
    assert found[0] == pytest.approx(found[1], abs=1e-9)

    for other, factor in ((waves, 1), (scattered, 2)):
        sums = np.zeros(packed.real.shape), np.zeros(packed.imaginary.shape)
        waves.add_products(other, CellProducts(*sums, False, rows))
        squares = factor * found[1][nodes] @ found[1][nodes].transpose(0, 2, 1)
        expected, size = (squares * (2 - np.eye(width)))[:, *upper], np.abs(squares).max()
        assert sums[0] == pytest.approx(expected.real, abs=1e-6 * size)
        assert sums[1] == pytest.approx(-expected.imag[is_complex], abs=1e-6 * size)
