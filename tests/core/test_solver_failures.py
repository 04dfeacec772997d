"""Real solvers are made to fail. Every rank must get a SolverError, and be able to go on."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from support import denoising, field, one_inclusion, relative_error

from asi_firedrake import Guided, InputError, SolverError, decompose, invert
from asi_firedrake.core.linalg import BlockSolver
from asi_firedrake.spectral.basis import products
from asi_firedrake.spectral.eigen import lowest_eigenpairs, refined_modes
from asi_firedrake.spectral.operator import WeightedOperator

TWO_STEPS_OF_CG = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}
RAISING = {"ksp_error_if_not_converged": True}
CHOLMOD_BLOCKS = {
    "pc_type": "bjacobi",
    "sub_pc_type": "cholesky",
    "sub_pc_factor_mat_solver_type": "cholmod",
}


def diagonal(values, matrix=None):
    if matrix is None:
        matrix = PETSc.Mat().createAIJ(((len(values), None),) * 2, nnz=1, comm=fd.COMM_WORLD)
    for row, value in enumerate(values, matrix.getOwnershipRange()[0]):
        matrix[row, row] = value
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def operator_with(options, mesh=None):
    u = field(mesh or fd.UnitSquareMesh(8, 8), one_inclusion)
    operator = WeightedOperator(
        u.function_space(), np.zeros(len(u.dat.data_ro), bool), solver_parameters=options
    )
    operator.update(u.dat.data_ro, 0.1)
    return operator


def test_a_factorisation_that_fails_on_one_rank_fails_on_all_and_can_be_repeated():
    mumps = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    for options in (mumps, mumps | RAISING, CHOLMOD_BLOCKS):
        matrix = diagonal([1, 2, 4 * fd.COMM_WORLD.rank])
        solver = BlockSolver(matrix, options, "test_")
        with pytest.raises(SolverError, match="the factorisation in test_ failed") as failure:
            solver.factorise()
        assert len(set(fd.COMM_WORLD.allgather(str(failure.value)))) == 1
        assert "\n" not in str(failure.value)
        diagonal([1, 2, 4], matrix)
        solver.factorise()
        assert solver.solve(np.ones((1, 3)))[0] == pytest.approx([1, 0.5, 0.25])


@pytest.mark.parametrize(("hard", "options"), [(0, {}), (20, {}), (39, {}), (20, RAISING)])
def test_every_column_of_a_block_must_converge(hard, options):
    solver = BlockSolver(diagonal([1, 2, 4, 8]), TWO_STEPS_OF_CG | options, "test_")
    # Two steps solve for two eigenvectors, but not for four.
    loads = np.tile([1.0, 1, 0, 0], (40, 1))
    for transposed in (False, True):
        assert solver.solve(loads, transposed) == pytest.approx(loads / [1, 2, 4, 8])
    loads[hard] = 1
    with pytest.raises(SolverError, match=r"the solver test_ .*DIVERGED_(MAX_IT|ITS)"):
        solver.solve(loads)


def test_failures_inside_slepc_come_out_as_solver_errors():
    for options, cause in ((TWO_STEPS_OF_CG, "spectral_ diverged"), ({"eps_ncv": 2}, "ncv")):
        operator = operator_with(options)
        with pytest.raises(SolverError, match=cause):
            lowest_eigenpairs(operator, 4)
        with pytest.raises(SolverError, match=cause):
            refined_modes(operator, 4, np.empty((0, len(operator.known))), 1)
    assert lowest_eigenpairs(operator_with(None), 2)[0][0] == pytest.approx(0, abs=1e-8)


def test_a_solve_that_fails_in_the_midst_of_slepc_leaves_the_operator_fit_for_use():
    operator = operator_with({"ksp_type": "cg", "pc_type": "jacobi"})
    right, nothing = lowest_eigenpairs(operator, 4)[0], np.empty((0, len(operator.known)))
    operator.shifted_solver().ksp.setTolerances(max_it=2)
    with pytest.raises(SolverError, match="spectral_ diverged"):
        lowest_eigenpairs(operator, 4)
    with pytest.raises(SolverError, match="spectral_ diverged"):
        refined_modes(operator, 4, nothing, 1)
    assert not PETSc.Options("spectral_").getAll()
    operator.shifted_solver().ksp.setTolerances(max_it=1000)
    assert lowest_eigenpairs(operator, 4)[0] == pytest.approx(right, abs=1e-8)


def test_nodes_that_coincide_give_a_whole_basis_on_any_number_of_ranks():
    quotients = []
    for comm in (fd.COMM_SELF, fd.COMM_WORLD):
        V = fd.FunctionSpace(fd.UnitSquareMesh(3, 3, comm=comm), "DG", 1, variant="equispaced")
        operator = WeightedOperator(V, np.zeros(V.dof_dset.size, bool), "constant")
        operator.update(np.zeros(V.dof_dset.size), 1.0)
        for count in (30, V.dim()):
            modes = refined_modes(operator, count, np.empty((0, V.dof_dset.size)), 1)
            assert products(operator.mass, modes, modes) == pytest.approx(np.eye(count), abs=1e-10)
            quotients.append(np.diag(products(operator.stiffness, modes, modes)))
    assert np.concatenate(quotients[2:]) == pytest.approx(np.concatenate(quotients[:2]), abs=1e-6)


@pytest.mark.parallel(2)
def test_these_hold_on_two_ranks():
    test_a_solve_that_fails_in_the_midst_of_slepc_leaves_the_operator_fit_for_use()
    test_nodes_that_coincide_give_a_whole_basis_on_any_number_of_ranks()
    test_a_factorisation_that_fails_on_one_rank_fails_on_all_and_can_be_repeated()
    test_failures_inside_slepc_come_out_as_solver_errors()


def test_the_default_strategy_goes_on_without_its_eigensolves():
    Jhat, start, truth, _ = denoising(fd.UnitSquareMesh(8, 8))
    strategy = Guided(iterations_per_stage=1, solver_parameters={"eps_ncv": 2})
    result = invert(Jhat, start, strategy=strategy)
    assert result.completed
    assert len(result.space) == 0
    assert relative_error(result.medium, truth) < 0.23 * relative_error(start, truth)


@pytest.mark.parametrize("option", ["pc_type", "eps_type"])
def test_an_option_that_petsc_refuses_is_bad_input(option):
    u = field(fd.UnitSquareMesh(4, 4), one_inclusion)
    with pytest.raises(InputError, match=r"refuses an option of spectral_: .*misspelt"):
        decompose(u, 1, solver_parameters={option: "misspelt"})


@pytest.mark.filterwarnings("error:PETSc did not use")
def test_a_preconditioner_alone_gives_the_right_eigenvalues():
    u = field(fd.UnitSquareMesh(12, 12), one_inclusion)
    right = pytest.approx(decompose(u, 6).eigenvalues, rel=1e-5)
    for name in ("gamg", "jacobi", "icc", "lu"):
        assert decompose(u, 6, solver_parameters={"pc_type": name}).eigenvalues == right
    for options in ({"ksp_type": "preonly", "pc_type": "sor"}, {"st_pc_type": "jacobi"}):
        assert decompose(u, 6, solver_parameters=options).eigenvalues == right
    for options in ({"eps_largest_magnitude": None}, {"eps_target": -1}, {"st_type": "shift"}):
        with pytest.raises(InputError, match=r"the lowest|its own"):
            decompose(u, 6, solver_parameters=options)


def test_options_that_petsc_did_not_use_are_reported():
    u = field(fd.UnitSquareMesh(4, 4), one_inclusion)
    options = {"pc_tpye": "lu", "eps_tolerance": 1e-9, "eps_tol": 1e-9, "ksp_type": "cg"}
    with pytest.warns(UserWarning, match="PETSc did not use") as caught:
        decompose(u, 1, solver_parameters=options)
    named = {str(one.message).partition(":")[0].split(" use ")[-1] for one in caught}
    assert {name for name in named if "spectral_" in name} == {
        "spectral_pc_tpye",
        "spectral_eps_tolerance",
    }
