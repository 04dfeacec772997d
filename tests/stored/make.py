"""Stores a small result and restart file in the present formats, in a new folder beside this."""

import shutil
import sys
import tempfile
from pathlib import Path

import firedrake as fd

sys.path.insert(0, str(Path(__file__).parents[1]))

from support import denoising

from asi_firedrake import Spectral, invert, save_result
from asi_firedrake.inversion.restart import FORMAT_VERSION as RESTART_VERSION
from asi_firedrake.results import FORMAT_VERSION

KEPT = ("result.npz", "medium.npz", "summary.json", "history.csv")


def inversion(restart, **options):
    Jhat, start, *_ = denoising(fd.UnitSquareMesh(8, 8))
    return invert(Jhat, start, restart=restart, **options)


if __name__ == "__main__":
    folder = Path(__file__).parent / f"result{FORMAT_VERSION}_restart{RESTART_VERSION}"
    folder.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        restart = Path(scratch) / "restart.npz"

        def keep_the_second(record, medium):
            if record.iteration == 2:
                shutil.copy(restart, folder)

        strategy = Spectral(modes=3, memory=3)
        save_result(inversion(restart, strategy=strategy, callback=keep_the_second), scratch)
        for name in KEPT:
            shutil.copy(Path(scratch) / name, folder)
