"""Fields behind three PDEs, with no prior named: the errors, the choice and the error bars.

Usage: smooth_fields.py KIND FIRST LAST [PROBLEM ...]

KIND is smooth, whose peer is H1 tuned on the truth, or blocky, whose peer is the blocky prior.
Each seed draws a field, the points and the noise. The data come from a finer mesh. Errors are over
the start's. The last columns are of the appraisal: the share of the nodes whose truth lies within
two deviations, and the deviations over the errors in the mean square.
"""

import sys
import time
import warnings

import firedrake as fd
import numpy as np
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    Tape,
    continue_annotation,
    pause_annotation,
    set_working_tape,
)

from asi_firedrake import Gaussian, Parameter, appraise, invert, sum_of_squares
from asi_firedrake.core.fields import as_function, node_coordinates

LU = {"ksp_type": "preonly", "pc_type": "lu"}


def solved(a, load, space, bcs=None):
    state = fd.Function(space)
    problem = fd.LinearVariationalProblem(a, load, state, bcs)
    fd.LinearVariationalSolver(problem, solver_parameters=LU).solve()
    return state


def groundwater(m, u, v, space):
    """The head, for a log-permeability."""
    bcs = [fd.DirichletBC(space, 0, 3), fd.DirichletBC(space, 1, 4)]
    a = fd.exp(m) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
    return solved(a, fd.Constant(0) * v * fd.dx, space, bcs)


def source(m, u, v, space):
    """The potential, for a charge."""
    a = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
    return solved(a, m * v * fd.dx, space, fd.DirichletBC(space, 0, "on_boundary"))


def absorption(m, u, v, space):
    """The light from an even glow, for a log-absorption."""
    a = (0.005 * fd.inner(fd.grad(u), fd.grad(v)) + fd.exp(m) * u * v) * fd.dx
    return solved(a, v * fd.dx, space)


# Each with its number of points, and the noise's share of the data.
PROBLEMS = {groundwater: (50, 0.01), source: (225, 0.01), absorption: (400, 0.03)}


def random_field(seed):
    """A sum of plane waves. Its covariance is Gaussian for even seeds, and rougher for odd ones."""
    random = np.random.default_rng(seed)
    waves = random.normal(size=(200, 2)) / random.uniform(0.12, 0.3)
    if seed % 2:
        waves /= np.sqrt(random.chisquare(4, (200, 1)) / 4)
    phases = random.uniform(0, 2 * np.pi, 200)
    return lambda points: 0.05 * np.cos(points @ waves.T + phases).sum(axis=1)


def blocky_field(seed):
    """Two or three ellipses on a level ground."""
    random = np.random.default_rng([seed, 23])
    spots = random.permutation([[0.3, 0.3], [0.7, 0.3], [0.3, 0.7], [0.7, 0.7]])[: 2 + seed % 2]
    centres, axes = (
        spots + random.uniform(-0.05, 0.05, spots.shape),
        random.uniform(0.1, 0.2, spots.shape),
    )
    jumps = random.choice([-1, 1], len(spots)) * random.uniform(0.7, 1.5, len(spots))
    return lambda points: (np.linalg.norm((points[:, None] - centres) / axes, axis=2) < 1) @ jumps


def on(space, field):
    return as_function(space, field(node_coordinates(space)))


def case(model, seed, cells=32, kind=random_field):
    """The taped misfit, its start, and the truth."""
    coarse, fine = (
        fd.FunctionSpace(fd.UnitSquareMesh(n, n), "CG", 1) for n in (cells, 5 * cells // 2)
    )

    def state(m):
        space = m.function_space()
        return model(m, fd.TrialFunction(space), fd.TestFunction(space), space)

    (count, share), truth = PROBLEMS[model], kind(seed)
    random = np.random.default_rng([seed, count])
    cloud = fd.VertexOnlyMesh(coarse.mesh(), random.uniform(0.03, 0.97, (count, 2)))
    points, gauges = cloud.coordinates.dat.data_ro.copy(), fd.FunctionSpace(cloud, "DG", 0)
    clean = np.array(fd.PointEvaluator(fine.mesh(), points).evaluate(state(on(fine, truth))))
    noise = share * np.sqrt(np.mean(clean**2))
    data = fd.Function(gauges, val=clean + noise * random.normal(size=count))
    start = fd.Function(coarse)
    with set_working_tape(Tape()):
        continue_annotation()
        J = sum_of_squares(fd.Function(gauges).interpolate(state(start)), data, weights=noise**-2)
        pause_annotation()
        return ReducedFunctional(J, Control(start)), start, on(coarse, truth)


def left(medium, truth):
    return np.linalg.norm(medium.dat.data_ro - truth.dat.data_ro) / np.linalg.norm(
        truth.dat.data_ro
    )


def tuned_h1(Jhat, start, truth):
    """Its weight goes in factors of 2, for as long as the error falls."""
    u, v = fd.TrialFunction(start.function_space()), fd.TestFunction(start.function_space())
    errors = {}

    def error(power):
        if power not in errors:
            a = fd.Constant(2.0**power) * (fd.inner(fd.grad(u), fd.grad(v)) + u * v) * fd.dx
            result = invert(Jhat, Parameter(start, prior=Gaussian(a)), check=False)
            errors[power] = left(result.medium, truth)
        return errors[power]

    power = 2
    while (better := min(power, power - 1, power + 1, key=error)) != power:
        power = better
    return errors[power]


def timed(Jhat, start, prior=None):
    began = time.process_time()
    result = invert(Jhat, Parameter(start, known_boundary=None, prior=prior))
    return result, time.process_time() - began


def main(kind, first, last, *names):
    warnings.simplefilter("ignore")
    field = {"smooth": random_field, "blocky": blocky_field}[kind]
    print("| problem | seed | prior | error | peer | ratio | of the times | covered | width |")
    for seed in range(int(first), int(last) + 1):
        for model in (one for one in PROBLEMS if not names or one.__name__ in names):
            Jhat, start, truth = case(model, seed, kind=field)
            (result, seconds), times = timed(Jhat, start), ""
            if kind == "smooth":
                peer = tuned_h1(Jhat, start, truth)
            else:
                named, its_seconds = timed(Jhat, start, "blocky")
                peer, times = left(named.medium, truth), f"{seconds / its_seconds:.2f}"
            ours, std = left(result.medium, truth), appraise(Jhat, result).std.dat.data_ro
            errors = np.abs(result.medium.dat.data_ro - truth.dat.data_ro)
            print(
                f"| {model.__name__} | {seed} | {result.prior} | {ours:.3f} | {peer:.3f} "
                f"| {ours / peer:.2f} | {times} | {np.mean(errors < 2 * std):.1%} "
                f"| {np.linalg.norm(std) / np.linalg.norm(errors):.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[3:] else sys.exit(__doc__)
