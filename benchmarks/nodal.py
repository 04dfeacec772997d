"""The peer: L-BFGS-B on every node, with a TV or a Tikhonov penalty.

It shares with ASI the solver, the stages, the bounds, the known nodes and the
logarithmic parametrisation. Its nodes are scaled by depth in marine cases, and its weight is
picked against the truth. It runs on one rank.
"""

import time

import firedrake as fd
import numpy as np
import scipy.optimize
from firedrake.assemble import get_assembler

from asi_firedrake.core import ledger
from asi_firedrake.core.fields import as_function, bounding_box, node_coordinates, node_volumes
from asi_firedrake.inversion.unknown import Unknown

# The slope below which TV turns quadratic, per size of the domain. It is ASI's last, roughly.
_SMOOTHING = 0.1


def nodal_inversion(case, penalty, weight, factorisations):
    """Spends at least `factorisations`: the last stage gets twice the evaluations of any other."""
    unknown, problem = Unknown.of(case.parameter(), prefers_log=True), case.problem()
    space, free, mapping = unknown.space, ~unknown.known, unknown.mapping
    volumes = node_volumes(space)
    size = np.sqrt(volumes.sum())
    field = fd.Function(space)
    if penalty == "tv":
        term = fd.sqrt(fd.grad(field) ** 2 + fd.Constant(_SMOOTHING / size) ** 2) / fd.Constant(
            size
        )
    else:
        term = fd.grad(field - as_function(space, unknown.w0)) ** 2
    term_value = get_assembler(term * fd.dx(degree=0))
    term_derivative = get_assembler(fd.derivative(term * fd.dx(degree=0), field))

    scale = np.sqrt(volumes.mean() / volumes)
    if case.water is not None:
        depth = -node_coordinates(space)[:, 1] / np.ptp(bounding_box(space.mesh())[1])
        scale *= np.sqrt(depth + 0.05)
    scale, w = scale[free], unknown.w0.copy()
    bounds = scipy.optimize.Bounds(
        *(np.log(b[free]) / scale for b in (mapping.lower, mapping.upper))
    )

    def objective(x, functional, unit):
        w[free] = scale * x
        field.dat.data_wo[:] = w
        value = float(functional(as_function(space, np.exp(w)))) + weight * term_value.assemble()
        derivative = np.exp(w) * functional.derivative().dat.data_ro
        derivative += weight * term_derivative.assemble().dat.data_ro
        return value / unit, scale * derivative[free] / unit

    stages, began = problem.stages(coarsen=False), time.perf_counter()
    sizes = [len(stage.identity["frequencies"]) for stage in stages]
    evaluations = -(-factorisations // (sum(sizes) + sizes[-1]))
    with ledger.recording() as work:
        for stage in stages:
            functional = stage.functional(as_function(space, np.exp(w)))
            x, budget = w[free] / scale, evaluations * (2 if stage is stages[-1] else 1)
            # With bounds, the first step is the gradient itself: this makes it a change of 5%.
            unit = 20 * np.abs(objective(x, functional, 1.0)[1]).max()
            options = {"maxfun": budget, "maxiter": budget, "maxcor": 20, "ftol": 0, "gtol": 0}
            x = scipy.optimize.minimize(
                objective, x, (functional, unit), "L-BFGS-B", True, bounds=bounds, options=options
            ).x
            w[free] = scale * x
    return as_function(space, np.exp(w)), work.counts["factorisations"], time.perf_counter() - began


def tuned(run, first_guess, factor=3.0):
    """Steps the weight by `factor` until `run(weight)["error"]` is lowest between two others."""
    runs = {0: run(first_guess)}
    while len(runs) < 8:
        best = min(runs, key=lambda step: runs[step]["error"])
        missing = [step for step in (best - 1, best + 1) if step not in runs]
        if not missing:
            break
        runs[missing[0]] = run(first_guess * factor ** missing[0])
    return min(runs.values(), key=lambda one: one["error"])
