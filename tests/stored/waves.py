"""A small inversion of waves with a reversed source, whose data and restart file are stored."""

from pathlib import Path

import firedrake as fd
import numpy as np
from support import field, ring

from asi_firedrake import Guided, HelmholtzProblem, PointSources, Receivers, Survey, invert

# Written by a release that had no corrections, with `misfits` as those of its unbroken run.
FOLDER = Path(__file__).parent / "waves_restart1"


def survey():
    return Survey.full(
        [2, 3], PointSources(ring(3, 0.35).round(6), 0.05), Receivers(ring(24).round(6))
    )


def inversion(iterations=1, **options):
    start = field(fd.UnitSquareMesh(8, 8), 2.0)
    problem = HelmholtzProblem(survey().with_data(np.load(FOLDER / "run.npz")["data"]), start)
    strategy = Guided(modes=2, memory=2, inner_steps=2, iterations_per_stage=iterations)
    return invert(problem.stages(noise=0.05), start, strategy=strategy, **options)
