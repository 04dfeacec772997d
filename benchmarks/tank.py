"""Scores of demos/tank.py at each level, and the time that Gauss-Newton steps save.

python benchmarks/tank.py measured FOLDER      the four training targets, thinned to each level
python benchmarks/tank.py simulated [--first 100]      21 others, three at each level
python benchmarks/tank.py steps [FOLDER]       Gauss-Newton beside quasi-Newton steps
"""

import argparse
import dataclasses
import time
import warnings
from unittest.mock import patch

import firedrake as fd
import spaces
from tank_targets import LEVELS, demo, measured, score, simulated, thinned

from asi_firedrake import Guided, Parameter, invert
from asi_firedrake.inversion.priors.penalty import Penalties


def at_level(target, level):
    currents, pattern, water, voltages, _ = target
    return currents, pattern, *(thinned(one, currents, level) for one in (water, voltages))


def table(targets_of, levels):
    tank, total = demo.Tank(demo.disc(demo.SPACING)), 0.0
    for level in levels:
        targets, began = targets_of(level), time.process_time()
        scores = [score(one[-1], demo.image(tank, *at_level(one, level))[1]) for one in targets]
        seconds, total = (time.process_time() - began) / len(scores), total + sum(scores)
        listed = " ".join(f"{one:.3f}" for one in scores)
        print(f"level {level}: {listed}, sum {sum(scores):.2f}, {seconds:.0f} s each", flush=True)
    print(f"total: {total:.2f}")


def compare_steps(name, functional, starts):
    """Both minimise the same misfit + alpha TV: alpha is a first run's, and nothing sharpens."""
    adapted, alphas = Penalties.adapt, []

    def watched(*arguments):
        penalties = adapted(*arguments)
        alphas.extend(one.alpha for one in penalties)
        return penalties

    def held(*arguments):
        return [dataclasses.replace(one, alpha=one.alpha and alpha) for one in adapted(*arguments)]

    with patch.object(Penalties, "adapt", watched):
        invert(functional, starts, strategy=Guided(sharpen=False))
    alpha = [one for one in alphas if one][-1]
    for kind, on in (("quasi-Newton", False), ("Gauss-Newton", True)):
        began = time.process_time()
        with patch.object(Penalties, "adapt", held):
            result = invert(functional, starts, strategy=Guided(sharpen=False, gauss_newton=on))
        seconds, medium = time.process_time() - began, result.medium[0]
        slope = fd.grad(fd.Function(medium.function_space()).interpolate(fd.ln(medium)))
        objective = result.misfit + alpha * fd.assemble(fd.sqrt(slope**2) * fd.dx(degree=0))
        evaluations = result.history[-1].evaluations
        print(f"{name}, {kind}: {objective:.5g}, {evaluations} evaluations, {seconds:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=["measured", "simulated", "steps"])
    parser.add_argument("folder", nargs="?", help="with ref.mat, data1.mat, true1.mat and so on")
    parser.add_argument("--first", type=int, default=100, help="the first simulated target's seed")
    parser.add_argument("--levels", type=int, nargs="+", default=LEVELS)
    args = parser.parse_args()
    if args.what == "measured" and not args.folder:
        parser.error("name the folder of the challenge's training data")
    warnings.simplefilter("ignore")
    targets = [measured(args.folder, number) for number in range(1, 5)] if args.folder else []
    if targets:
        print(demo.CREDIT)
    if args.what == "measured":
        table(lambda level: targets, args.levels)
    elif args.what == "simulated":
        fine = demo.disc(0.014, 1024)
        table(
            lambda level: [simulated(args.first + 3 * level + k, fine) for k in (-3, -2, -1)],
            args.levels,
        )
    else:
        Jhat, start = spaces.problem(
            fd.FunctionSpace(fd.UnitSquareMesh(32, 32), "CG", 1), "boundary"
        )
        compare_steps("taped solves", Jhat, [Parameter(start, prior="blocky")])
        tank = demo.Tank(demo.disc(demo.SPACING))
        for number, target in enumerate(targets, 1):
            Jhat, start, gain = demo.misfit_of(tank, *at_level(target, 1))
            bounded = Parameter(start, bounds=(demo.PLASTIC, demo.METAL), prior="blocky")
            compare_steps(f"target {number}", Jhat, [bounded, gain])
