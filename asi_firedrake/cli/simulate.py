"""`asi-firedrake simulate`."""

import dataclasses
import math
from argparse import Namespace
from pathlib import Path

from ..case.reader import Case, read_case
from ..errors import InputError
from ..io.observations import write_observations
from .failure import is_first_rank, refuse_existing


def run(options: Namespace) -> int:
    case = read_case(options.case, for_simulation=True)
    if options.out.exists() and not options.overwrite:
        raise refuse_existing(options.out)
    noise = (case.settings.survey.noise or 0.0) if options.noise is None else options.noise
    if not 0 <= noise < math.inf or options.seed < 0:
        raise InputError("--noise and --seed must not be negative")
    simulate(case, options.out, noise, options.seed)
    if is_first_rank():
        print(
            f"Wrote {len(case.observations):,} measurements with {noise:.0%} noise to {options.out}"
        )
    return 0


def simulate(case: Case, file: Path, noise: float, seed: int) -> None:
    """Observe the case's truth or, where it has none, its start."""
    from firedrake import COMM_WORLD

    from ..case.build import Setup
    from ..core.parallel import on_root

    setup = Setup(dataclasses.replace(case, start=case.truth or case.start), COMM_WORLD)
    predicted = setup.problem(setup.survey, setup.start).predict(
        setup.start, attenuation=setup.true_attenuation(), density=setup.density
    )
    values = setup.survey.with_data(predicted, noise=noise, seed=seed).data
    assert values is not None
    values = values.conj() if case.conjugated else values
    observations = dataclasses.replace(case.observations, value=values)
    on_root(COMM_WORLD, lambda: write_observations(file, observations))
