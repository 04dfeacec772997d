"""The noise that a taper keeps out of a streamer line from an independent time-domain code.

Usage: marine.py FOLDER

FOLDER has `cases/`, `data/`, and the true speeds in `media.py`.
"""

import runpy
import sys
from pathlib import Path

from numpy.linalg import norm
from whole_runs import OUTPUT, case_file


def tapered(folder, truth):
    from firedrake import COMM_WORLD

    from asi_firedrake.case.build import Setup
    from asi_firedrake.case.reader import read_case
    from asi_firedrake.core.fields import as_function, node_coordinates

    lines = []
    for taper in ("0", '"auto"'):
        path = case_file(folder, "marine_gardner", f"taper = {taper}")
        path.write_text(path.read_text().replace("[200, 50]", "[800, 200]"))
        setup = Setup(read_case(path), COMM_WORLD)
        problem, space = setup.inverse_problem(), setup.start.function_space()
        x, height = node_coordinates(space).T
        survey = problem.survey
        residual = problem.fitted(as_function(space, truth(x, 1e-9 - height) ** 2)) - survey.data
        shares = [
            f"{norm(residual[rows]) / norm(survey.data[rows]):.1%} at {one:g} Hz"
            for one in survey.frequencies
            if (rows := survey.frequency == one).any()
        ]
        lines.append(f"taper = {taper}: the truth leaves {', '.join(shares)}")
    return "\n".join(lines)


if __name__ == "__main__":
    # Taken away, or PETSc would take it for its own.
    folder = Path(sys.argv.pop()).resolve() if sys.argv[1:] else sys.exit(__doc__)
    OUTPUT.mkdir(parents=True, exist_ok=True)
    print(tapered(folder, runpy.run_path(str(folder / "media.py"))["marine"]))
