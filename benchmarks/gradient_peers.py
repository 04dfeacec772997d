"""Three ways to one misfit and gradient: ours, stock taping, and complex SciPy by hand."""

import firedrake as fd
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    set_working_tape,
)

from asi_firedrake import HelmholtzProblem, PointSources, Receivers, Survey
from asi_firedrake.core.fields import as_cofunction, as_function, node_coordinates
from asi_firedrake.core.points import locate

# Ten points per wavelength in cells of size one, at the slowest speed.
FREQUENCY = 0.3 * np.sqrt(2)
OMEGA = 2 * np.pi * FREQUENCY


class Setting:
    """P3 on unit cells, with sources and 488 receivers along the top."""

    def __init__(self, nx, ny, sources, comm=fd.COMM_WORLD):
        self.mesh = fd.RectangleMesh(nx, ny, nx, ny, comm=comm)
        self.space = fd.FunctionSpace(self.mesh, "CG", 1)
        x, y = (node_coordinates(self.space) / [nx, ny]).T
        self.hump = 16 * x * (1 - x) * y * (1 - y)
        self.inner = self.hump > 1e-12
        self.sources = np.c_[np.linspace(1.3, nx - 1.3, sources), np.full(sources, ny - 0.6)]
        self.receivers = np.c_[np.linspace(0.1, nx - 0.1, 488), np.full(488, ny - 0.1)]
        self.data = np.full((sources, 488), 0.01 + 0.02j)

    def medium(self, height):
        return as_function(self.space, 2 + height * self.hump)


def _evaluator(functional):
    return lambda medium: (float(functional(medium)), functional.derivative().dat.data_ro)


def ours(setting, **options):
    survey = Survey.full([FREQUENCY], PointSources(setting.sources), Receivers(setting.receivers))
    start = setting.medium(0)
    problem = HelmholtzProblem(
        survey.with_data(setting.data), start, wave_mesh=setting.mesh, normalise="none", **options
    )
    return _evaluator(problem.functional(start))


def stock_taping(setting):
    mesh, u = setting.mesh, setting.medium(0)
    W = fd.VectorFunctionSpace(mesh, "CG", 3)
    y, v, wave, load = (
        fd.TrialFunction(W),
        fd.TestFunction(W),
        fd.Function(W),
        fd.Cofunction(W.dual()),
    )
    a = (u * fd.inner(fd.grad(y), fd.grad(v)) - OMEGA**2 * fd.inner(y, v)) * fd.dx
    a += OMEGA * fd.sqrt(u) * (y[1] * v[0] - y[0] * v[1]) * fd.ds
    at_receivers = fd.VectorFunctionSpace(fd.VertexOnlyMesh(mesh, setting.receivers), "DG", 0)
    observed = as_function(at_receivers, [0.01, 0.02])
    rows = locate(fd.FunctionSpace(mesh, "CG", 3), setting.sources).owned_columns()
    loads = [as_cofunction(W, np.outer(row, [1, 0])) for row in rows.toarray()]
    # The solver renews a constant Jacobian only if its tape is still the working tape.
    set_working_tape()
    continue_annotation()
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(a, load, wave, constant_jacobian=True)
    )
    J = 0
    for source in loads:
        load.assign(source)
        solver.solve()
        recorded = fd.assemble(fd.interpolate(wave, at_receivers))
        J += fd.assemble(0.5 * (recorded - observed) ** 2 * fd.dx)
    pause_annotation()
    return _evaluator(ReducedFunctional(J, Control(u)))


def scipy_by_hand(setting):
    """All that does not depend on the medium is prepared, and SuperLU is told of the symmetry."""
    V = fd.FunctionSpace(setting.mesh, "CG", 3)
    nodes, corners = V.cell_node_map().values, setting.space.cell_node_map().values

    def matrix(form):
        return scipy.sparse.csr_array(fd.assemble(form).petscmat.getValuesCSR()[::-1])

    y, v = fd.TrialFunction(V), fd.TestFunction(V)
    fixed = matrix(-(OMEGA**2) * y * v * fd.dx) - 1j * matrix(OMEGA * np.sqrt(2) * y * v * fd.ds)
    broken = V.broken_space()
    y, v, own = fd.TrialFunction(broken), fd.TestFunction(broken), broken.cell_node_map().values
    hat = fd.Function(setting.space.broken_space())
    stiffness = []
    for corner in range(3):
        hat.dat.data[hat.cell_node_map().values] = np.eye(3)[corner]
        blocks = matrix(hat * fd.inner(fd.grad(y), fd.grad(v)) * fd.dx)
        stiffness.append(blocks[np.repeat(own, 10, axis=1).ravel(), np.tile(own, 10).ravel()])
    stiffness = np.reshape(stiffness, (3, -1, 100)).transpose(1, 0, 2).copy()
    keys = np.repeat(nodes, 10, axis=1).astype(int) * V.dim() + np.tile(nodes, 10)
    entries, target = np.unique(keys.ravel(), return_inverse=True)
    row, column = np.divmod(entries, V.dim())
    fixed, pointers = fixed[row, column], np.searchsorted(row, np.arange(V.dim() + 1))
    loads = locate(V, setting.sources).owned_columns().T.toarray(order="F").astype(complex)
    recording = locate(V, setting.receivers).owned_columns()

    def evaluate(medium):
        by_cell = medium.dat.data_ro[corners][:, None] @ stiffness
        A = scipy.sparse.csc_array((fixed + np.bincount(target, by_cell.ravel()), column, pointers))
        factors = scipy.sparse.linalg.splu(
            A, "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options={"SymmetricMode": True}
        )
        waves = np.ascontiguousarray(factors.solve(loads))
        residual = recording @ waves - setting.data.T
        adjoints = np.ascontiguousarray(factors.solve(recording.T @ residual.conj()))
        pieces = np.array_split(nodes, len(nodes) // 64)
        products = np.concatenate(
            [(adjoints[n] @ waves[n].transpose(0, 2, 1)).real for n in pieces]
        )
        by_corner = -stiffness @ products.reshape(-1, 100, 1)
        return 0.5 * np.sum(np.abs(residual) ** 2), np.bincount(corners.ravel(), by_corner.ravel())

    return evaluate
