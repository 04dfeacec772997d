"""Speed beside peers, each ratio from one run on one machine.

Usage: speed.py gradient | solvers | basis | ranks | memory
"""

import json
import os
import resource
import subprocess
import sys
import time
from unittest import mock

import cases
import firedrake as fd
import gradient_peers as peers
import numpy as np
import ring

from asi_firedrake import HelmholtzProblem, PointSources, Published, Receivers, Survey, invert
from asi_firedrake.core import ledger
from asi_firedrake.helmholtz.solver import system
from asi_firedrake.inversion.published.spaces import Truncation

SIZES = ((40, 40, 8), (108, 40, 25), (216, 80, 100))


def timed(evaluate, setting, repeats):
    """The least time of several evaluations, each at a new medium, and that one's ledger."""
    runs = []
    for repeat in range(repeats):
        medium = setting.medium(0.5 + 0.01 * repeat)
        fd.COMM_WORLD.Barrier()
        with ledger.recording() as work:
            evaluate(medium)
        runs.append(work.seconds)
    return min(runs, key=lambda seconds: sum(seconds.values()))


def gradient():
    print("unknowns  sources   ours   stock taping      SciPy splu     overhead")
    for (nx, ny, sources), repeats in zip(SIZES, (9, 3, 1), strict=True):
        setting, seconds, answers = peers.Setting(nx, ny, sources), [], []
        for make in (peers.ours, peers.stock_taping, peers.scipy_by_hand):
            evaluate = make(setting)
            value, derivative = evaluate(setting.medium(0.3))
            answers.append(np.r_[value, derivative[setting.inner]])
            seconds.append(timed(evaluate, setting, repeats))
        for answer in answers[1:]:
            np.testing.assert_allclose(answer, answers[0], rtol=0, atol=1e-7 * np.abs(answer).max())
        own, stock, by_hand = (sum(one.values()) for one in seconds)
        essential = sum(seconds[0][name] for name in ("factorisations", "solves", "dense products"))
        print(
            f"{(3 * nx + 1) * (3 * ny + 1):8} {sources:8} {own:6.3f} "
            f"{stock:7.2f} ({stock / own:4.1f}x) "
            f"{by_hand:7.2f} ({by_hand / own:3.1f}x) {1 - essential / own:9.0%}",
            flush=True,
        )


def solvers():
    """Factors and solves of one gradient. MUMPS gets the same matrices, in their real form."""
    for dimension, wavelengths, count in ((2, 12, 8), (2, 36, 64), (3, 3, 16)):
        mesh = (fd.UnitSquareMesh if dimension == 2 else fd.UnitCubeMesh)(*[16] * dimension)
        start, points = (
            fd.Function(fd.FunctionSpace(mesh, "CG", 1)),
            ring.elements(dimension, count),
        )
        survey = Survey.full([wavelengths], PointSources(points), Receivers(points)).muted(0.1)
        survey, seconds = survey.with_data(np.ones(len(survey))), []
        # Options for PETSc ask for MUMPS, and a mesh of one leaf is not eliminated at all.
        for options, leaf in (
            (None, system._CELL_NODES_IN_A_LEAF),
            ({"ksp_type": "preonly"}, 10**9),
        ):
            with mock.patch.object(system, "_CELL_NODES_IN_A_LEAF", leaf):
                problem = HelmholtzProblem(survey, start.assign(1), solver_parameters=options)
                functional = problem.functional(start)
                with ledger.recording() as work:
                    functional(start.assign(1.001))
                    functional.derivative()
            phases = work.seconds
            seconds.append([phases["factorisations"], phases["solves"] + phases["dense products"]])
        ours, theirs = np.array(seconds)
        print(
            f"{dimension}-D, {wavelengths} wavelengths, {count} sources: factors {ours[0]:.2f} s, "
            f"the rest {ours[1]:.2f} s; MUMPS takes {(theirs / ours).round(1)} times that",
            flush=True,
        )


def basis():
    """The third update of a basis of 100, in a run at 4 Hz on 320,801 vertices."""
    case = cases.inclusions_case(400, "crossed")
    stages, updates = case.problem().stages(groups=[[4]], coarsen=False), []
    published = Published(
        literal=True, max_modes=100, inner_steps=5, iterations_per_stage=3, eigen_sweeps=1
    )
    adapt = Truncation.adapt

    def update(*arguments):
        with ledger.recording() as work:
            outcome = adapt(*arguments)
        updates.append(work.seconds)
        return outcome

    with mock.patch.object(Truncation, "adapt", update):
        u = invert(stages, case.parameter(), strategy=published).medium

    V = u.function_space()
    y, v = fd.TrialFunction(V), fd.TestFunction(V)
    weighted = fd.inner(fd.grad(y), fd.grad(v)) / fd.sqrt(fd.grad(u) ** 2 + 1e-16) * fd.dx(degree=0)
    options = {"eps_gen_hermitian": None, "eps_target": 0, "eps_target_magnitude": None}
    options |= {
        "st_type": "sinvert",
        "st_pc_type": "cholesky",
        "st_pc_factor_mat_solver_type": "cholmod",
    }
    began = time.perf_counter()
    problem = fd.LinearEigenproblem(weighted, y * v * fd.dx, fd.DirichletBC(V, 0, "on_boundary"))
    assert fd.LinearEigensolver(problem, 100, solver_parameters=options).solve() >= 100
    cold = time.perf_counter() - began
    print(f"cold LinearEigensolver {cold:5.1f} s")
    own, parts = (
        sum(updates[-1].values()),
        ", ".join(f"{k} {s:.1f}" for k, s in updates[-1].items()),
    )
    print(f"ours {own:5.1f} s ({cold / own:.1f}x): {parts}")


def ranks():
    """The 100-source gradient on one rank, and on two that share the domain or the sources."""
    totals = []
    for count, members in ("11", "21", "22"):
        printed = subprocess.check_output(
            ["mpiexec", "-n", count, sys.executable, __file__, "on_ranks", members],
            env=os.environ,  # without what our own MPI has set
        )
        # Open MPI may pass a rank's stderr on as stdout, so only the last line is read.
        seconds = json.loads(printed.splitlines()[-1])
        print({name: round(value, 2) for name, value in seconds.items()})
        totals.append(sum(seconds.values()))
    one, domain, sources = totals
    print(
        f"1 rank {one:.2f} s; 2 ranks by domain {domain:.2f} s ({one / domain:.2f}x), "
        f"by sources {sources:.2f} s ({one / sources:.2f}x)"
    )


def on_ranks(members):
    ensemble = fd.Ensemble(fd.COMM_WORLD, fd.COMM_WORLD.size // int(members))
    setting = peers.Setting(*SIZES[-1], comm=ensemble.comm)
    seconds = timed(peers.ours(setting, ensemble=ensemble), setting, 5)
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(seconds))


def memory():
    """The peak memory after 50 and after 500 evaluations."""
    setting = peers.Setting(*SIZES[0])
    evaluate = peers.ours(setting)
    for count in range(1, 501):
        evaluate(setting.medium(count / 1000))
        if count in (50, 500):
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            print(f"{count} evaluations: {peak / 1e3:.0f} MB")


if __name__ == "__main__":
    commands = {one.__name__: one for one in (gradient, solvers, basis, ranks, on_ranks, memory)}
    commands[sys.argv[1]](*sys.argv[2:]) if sys.argv[1:] else sys.exit(__doc__)
