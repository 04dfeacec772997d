# Algorithm 1 of Baffet, Grote and Tang (arXiv:2006.09682), on the data of five_inclusions.py.
# Unlike the paper, it takes few steps in each space, as more would fit the noise, and it keeps the
# lower frequencies in the misfit.

import argparse
from contextlib import suppress

import firedrake as fd
import numpy as np
import pyadjoint
from pyadjoint.optimization.optimization import SciPyConvergenceError

import asi_firedrake as asi

parser = argparse.ArgumentParser(description="The paper's Algorithm 1 on the five inclusions")
parser.add_argument("--highest", type=int, default=14, help="frequency, in Hz")
parser.add_argument("--cells", type=int, default=80, help="the mesh's resolution")
args = parser.parse_args()
fd.PETSc.Options()["options_left"] = 0  # or PETSc would report our flags as unused


def true_medium(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    inclusions = [
        (1.4, (x - 0.3) ** 2 + (y - 0.7) ** 2 < 0.09**2),
        (1.1, fd.max_value(abs(x - 0.7), abs(y - 0.7)) < 0.08),
        (1.3, fd.And(y > 0.22, abs(x - 0.3) < 0.11 * (0.41 - y) / 0.19)),
        (1.5, ((x - 0.7) / 0.11) ** 2 + ((y - 0.29) / 0.06) ** 2 < 1),
        (1.2, abs(x - 0.5) + abs(y - 0.5) < 0.095),
    ]
    return 2 + sum(fd.conditional(inside, jump, 0) for jump, inside in inclusions)


sources = [(x, y) for x in (0.1, 0.5, 0.9) for y in (0.1, 0.5, 0.9) if (x, y) != (0.5, 0.5)]
t, zero = np.arange(100) / 100, np.zeros(100)
receivers = asi.Receivers(np.c_[np.r_[t, zero + 1, 1 - t, zero], np.r_[zero, t, zero + 1, 1 - t]])
frequencies = range(4, args.highest + 1, 2)
survey = asi.Survey.full(frequencies, asi.PointSources(sources, width=0.02), receivers)
fine = fd.UnitSquareMesh(3 * args.cells + 1, 3 * args.cells + 1, diagonal="crossed")
truth = fd.Function(fd.FunctionSpace(fine, "CG", 1)).interpolate(true_medium(fine))
clean = asi.HelmholtzProblem(survey, truth, points_per_wavelength=16).predict(truth)

mesh = fd.UnitSquareMesh(args.cells, args.cells)
u = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(2.0)
problem = asi.HelmholtzProblem(survey.with_data(clean, noise=0.2, seed=1), u)
control, eps_psi = asi.SpectralControl(asi.decompose(u, 100), bounds=(1.5, None)), 0.05

for highest in np.repeat(frequencies, 2):
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        J = problem.misfit(control.medium(), range(4, highest + 1, 2))
        Jhat = pyadjoint.ReducedFunctional(J, control)
        pyadjoint.pause_annotation()
    with suppress(SciPyConvergenceError):  # raised at maxiter; the control holds the last iterate
        pyadjoint.minimize(Jhat, options={"maxiter": 10})
    u, old = control.medium(control.coefficients()), control.space
    fd.PETSc.Sys.Print(f"Searched {len(old)} modes, up to {highest} Hz")

    merged = old.merge(asi.decompose(u, len(old)))
    indicator = merged.filter(u, eps_psi)
    control.space, eps_psi = merged.truncate(indicator, eps_psi, dimension=len(old))

exact, dx = true_medium(mesh), fd.dx(degree=6)
error = np.sqrt(fd.assemble((u - exact) ** 2 * dx) / fd.assemble(exact**2 * dx))
fd.PETSc.Sys.Print(f"Error of the result: {error:.2%}")
