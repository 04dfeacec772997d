"""`asi-firedrake init`: an example case with its true medium and noisy observations."""

import dataclasses
import os
from argparse import Namespace

import numpy as np
from msgspec.structs import replace

from ..case.reader import read_case
from ..errors import InputError
from ..io.models import GridModel, write_model
from ..io.observations import Observations, write_observations
from .failure import is_first_rank
from .simulate import simulate

_CASE = """\
# Run:  asi-firedrake invert {name} --out result
# Paths are relative to this file. Any consistent units work. Most keys behind # show the defaults.
format_version = 1

[domain]
box = [[0, 1], [0, 1]]             # or: mesh = "domain.msh"
cells = [60, 60]                   # of the medium's mesh; the waves get meshes of their own

[medium]
start = 2.0                        # the squared wave speed, or a model file
truth = "truth.npy"                # optional: only to report the error, and for `simulate`
# known_boundary = "all"           # where the start is right: "none", or such as ["left", "top"]
# bounds = [0.02, 200]             # on the squared speed

[survey]
observations = "observations.csv"  # one row per measurement; `asi-firedrake inspect` reads it
source_width = 0.02                # Gaussian sources; leave it out for point sources
noise = 0.1                        # optional: the relative noise level, if you know it
# mute_offset = 0                  # leave out receivers this near to their source
# source_strengths = "known"       # or estimate them: "shared" or "each"

[physics]
# constant_density = false         # true: -lap y - (omega^2 / u) y = f
# density = "gardner"              # or a model file, in place of constant_density
# spreading = "line"               # or "point": the sources of a 2-D survey
# neumann = []                     # such as ["top"]; likewise dirichlet. The rest absorbs
# pml = false                      # true: a perfectly matched layer

[corrections]                      # each acts only where the data call for it, and is reported
# spikes = true                    # likewise noise_levels, receivers, sources, calibration, ...

[inversion]
# strategy = "spectral"            # or "guided", without eigenfunctions, or the paper's "published"
"""


def run(options: Namespace) -> int:
    if not is_first_rank() or os.environ.get("OMPI_COMM_WORLD_SIZE", "1") != "1":
        raise InputError("run init without mpiexec")
    case_file = options.folder if options.folder.suffix == ".toml" else options.folder / "case.toml"
    truth, table = case_file.with_name("truth.npy"), case_file.with_name("observations.csv")
    for path in (case_file, truth, table):
        if path.exists():
            raise InputError(f"{path} exists: name another folder")
    write_model(truth, _truth(), quantity="squared_speed")
    write_observations(table, _geometry())
    case_file.write_text(_CASE.format(name=case_file.name))
    try:
        case = read_case(case_file, for_simulation=True)
        # Finer meshes than the inversion's, so that it cannot profit from sharing their errors.
        finer = replace(
            case.settings,
            domain=replace(case.settings.domain, cells=[150, 150]),
            solver=replace(case.settings.solver, points_per_wavelength=25),
        )
        simulate(dataclasses.replace(case, settings=finer), table, 0.1, seed=0)
    except BaseException:
        for path in (case_file, truth, truth.with_suffix(".npy.json"), table):
            path.unlink()
        raise
    print(f"Wrote {case_file}, with {truth.name} and {table.name} beside it. Next:")
    print(f"  asi-firedrake invert {case_file} --out {case_file.with_name('result')}")
    return 0


def _truth() -> GridModel:
    axis = np.linspace(0, 1, 201)
    x, y = np.meshgrid(axis, axis, indexing="ij")
    disc = np.hypot(x - 0.35, y - 0.62) < 0.14
    bar = (abs(x - 0.66) < 0.13) & (abs(y - 0.33) < 0.08)
    return GridModel(2 + 1.2 * disc - 0.6 * bar, (axis, axis))


def _geometry() -> Observations:
    def ring(count: int, radius: float) -> np.ndarray:
        angles = 2 * np.pi * np.arange(count) / count
        return np.round(0.5 + radius * np.c_[np.cos(angles), np.sin(angles)], 4)

    frequency, source, receiver = np.indices((3, 8, 80)).reshape(3, -1)
    values = np.zeros(len(source), dtype=complex)
    return Observations(3.0 + 2 * frequency, ring(8, 0.4)[source], ring(80, 0.49)[receiver], values)
