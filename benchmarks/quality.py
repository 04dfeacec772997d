"""The error of the default inversion beside tuned nodal inversions.

Usage: quality.py CASE [METHOD ...]

CASE is one of `CASES`, one of the public models in geology.py, or a random one: salt-SEED,
layers-SEED, random-SEED-PERCENT or smooth-SEED-PERCENT, with that much noise. After a model of
the subsurface, @2 doubles the lowest frequency.
METHOD is asi, guided, a stated prior, an ablation, or one of `PEERS` with a first weight to try,
as in tv=1e-5, or the only one, as in tv=1e-5!. Each run adds a line to
output/benchmarks/quality.jsonl, and is not repeated until the code changes.
"""

import functools
import json
import resource
import sys
import time
from dataclasses import replace

import cases
import geology
import numpy as np
from firedrake import COMM_WORLD
from nodal import nodal_inversion, tuned

from asi_firedrake import Guided, Spectral, invert
from asi_firedrake.core.fields import as_function, node_coordinates
from asi_firedrake.core.gather import node_order
from asi_firedrake.core.grid import Grid
from asi_firedrake.helmholtz.schedule import frequency_groups
from asi_firedrake.inversion.presets import method_of
from asi_firedrake.inversion.priors.blocky import Blocky
from asi_firedrake.inversion.priors.calibration import Calibration
from asi_firedrake.inversion.priors.penalty import Penalties

LOG = cases.OUTPUT / "quality.jsonl"
CASES = {
    "five": cases.inclusions_case,
    "five-paper": lambda: cases.inclusions_case(400, "crossed"),
    "five-metres": lambda: cases.inclusions_case(length=1000.0),
    "five-scaled": lambda: cases.inclusions_case(strength=1e6),
    "salt": lambda: cases.salt_case((196, 72), 2, 24),
    "salt-paper": cases.salt_case,
}


def case_named(name):
    if name in CASES:
        return CASES[name]()
    name, _, factor = name.partition("@")
    band = cases.band(float(factor or 1))
    if name in geology.PUBLIC:
        return cases.model_case(geology.public_model(name), frequencies=band)
    family, seed, *percent = name.split("-")
    if family in ("random", "smooth"):
        medium = cases.random_medium if family == "random" else cases.smooth_medium
        return cases.square_case(medium(int(seed)), int(*percent) / 100)
    model = {"salt": geology.random_salt, "layers": geology.random_layers}[family]
    return cases.model_case(model(int(seed)), frequencies=band)


DEFAULT = method_of(Spectral())


def with_prior(prior):
    revision, choice = DEFAULT.directives
    directives = revision, replace(choice, penalties=prior)
    return {"strategy": replace(DEFAULT, prior=prior, directives=directives)}


class Unlit(Penalties):
    def adapt(self, attempt):
        penalties = super().adapt(attempt)
        for unknown in attempt.unknowns:
            unknown.states[Calibration].illumination = np.ones_like(unknown.w)
        return penalties


def one_at_a_time(frequencies):
    return frequencies[:, None]


# What each variant passes to the strategy, the stages and the parameter.
VARIANTS = {
    "asi": {},
    "guided": {"strategy": Guided()},
    "blocky": {"prior": "blocky"},
    "smooth": {"prior": "smooth"},
    "layered": {"prior": "layered"},
    "no-angle": {"strategy": Spectral(angle=0)},
    "no-sharpening": {"strategy": Spectral(sharpen=False)},
    "no-penalty": {"strategy": Spectral(penalty=1e-3, iterations_per_stage=8)},
    "no-memory": {"strategy": Spectral(memory=1)},
    "no-log": {"log": False},
    "no-groups": {"groups": one_at_a_time},
    "no-short-offsets": {"groups": frequency_groups},
    "no-trust": with_prior(Penalties(blocky=Blocky(trust=0.0))),
    "no-illumination": with_prior(Unlit()),
    "no-layering": with_prior(Penalties(follows_layers=False)),
    "no-rescue": {"strategy": Spectral(rescue=False)},
}

# Each peer's penalty and a first weight to try. A converged one starts at the other's best weight.
PEERS = {
    "tv": ("tv", 1e-4),
    "tikhonov": ("tikhonov", 1e-5),
    "tv-converged": ("tv", 1e-4),
    "tikhonov-converged": ("tikhonov", 1e-5),
}


def recorded():
    return cases.recorded_in(LOG)


def best(case, method):
    runs = [run for run in recorded() if (run["case"], run["method"]) == (case, method)]
    return min(runs, key=lambda run: run["error"], default=None)


def arrays_of(run):
    return LOG.with_name(f"{run['case']}_{run['method']}_{run['weight']}.npz")


class Benchmark:
    def __init__(self, name):
        self.case = case_named(name)
        self.name, self.score = name, self.case.scorer()

    def spectral(self, method):
        if done := self._earlier(method):
            return done
        variant, case = VARIANTS[method], self.case
        groups = variant["groups"](case.survey.frequencies) if "groups" in variant else None
        stages = case.problem().stages(groups=groups)
        parameter = case.parameter(log=variant.get("log"), prior=variant.get("prior"))
        began = time.process_time()
        result = invert(stages, parameter, strategy=variant.get("strategy"))
        last, seconds = result.history[-1], time.process_time() - began
        facts = {"evaluations": last.evaluations, "fitted": result.fitted, "phases": result.seconds}
        facts["in_modes"] = np.mean([one.in_modes for one in result.history])
        facts["prior"], facts["prior_reason"] = result.prior, result.prior_reason
        facts["findings"] = [finding.message for finding in result.findings]
        return self._record(method, None, result.medium, last.factorisations, seconds, facts)

    def nodal(self, method, weight):
        weight = float(f"{weight:.2g}")
        if done := self._earlier(method, weight):
            return done
        term, budget, warm = PEERS[method][0], None, None
        if method == term:
            budget = self.spectral("asi")["factorisations"]
        elif nearest := best(self.name, method):
            warm = node_order(self.case.start.function_space()).scatter(
                np.load(arrays_of(nearest))["nodes"]
            )
        medium, factorisations, seconds, converged = nodal_inversion(
            self.case, term, weight, budget, warm
        )
        if warm is not None:
            factorisations += nearest["factorisations"]
            seconds += nearest["seconds"]
        return self._record(
            method, weight, medium, factorisations, seconds, {"converged": converged}
        )

    def _earlier(self, method, weight=None):
        key = (self.name, method, weight)
        return next((r for r in recorded() if (r["case"], r["method"], r["weight"]) == key), None)

    def _record(self, method, weight, medium, factorisations, seconds, facts):
        peak = COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6
        line = {"case": self.name, "method": method, "weight": weight, "error": self.score(medium)}
        line |= {"start": self.score(self.case.start), "factorisations": factorisations}
        line |= {"seconds": seconds, "gigabytes": peak, "ranks": COMM_WORLD.size, **facts}
        line["code"] = cases.CODE
        space = medium.function_space()
        grid, truth = Grid(space, 500), as_function(space, self.case.truth(node_coordinates(space)))
        pictures = {"medium": medium, "truth": truth, "start": self.case.start}
        pictures = {name: grid.values(one).astype(np.float32) for name, one in pictures.items()}
        pictures["nodes"] = node_order(space).gather(medium.dat.data_ro)
        if COMM_WORLD.rank == 0:
            LOG.parent.mkdir(parents=True, exist_ok=True)
            np.savez(arrays_of(line), *grid.axes, **pictures)
            with LOG.open("a") as file:
                print(json.dumps(line), file=file)
            label = f"{method} {facts['prior']}" if weight is None else f"{method} {weight:g}"
            print(
                f"{self.name:14} {label:18} {line['error']:7.2%} (start {line['start']:.1%}) "
                f"{factorisations:5} factorisations {seconds:5.0f} s {peak:4.1f} GB"
                + ", stopped at the cap"
                * ("converged" in method and not facts["converged"]),
                flush=True,
            )
        return line


def main(name, *methods):
    benchmark = Benchmark(name)
    for method, _, guess in (one.partition("=") for one in methods or ("asi", "tv")):
        if method in VARIANTS:
            benchmark.spectral(method)
        else:
            term, usual = PEERS[method]
            first = float(guess.rstrip("!") or (best(name, term) or {"weight": usual})["weight"])
            run = functools.partial(benchmark.nodal, method)
            run(first) if guess.endswith("!") else tuned(run, first)


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
