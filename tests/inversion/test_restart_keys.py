"""The keys of a restart file are a stored format: no renaming in the code may change them."""

import json

import firedrake as fd
import numpy as np
import pytest
from stored import waves
from support import bump, denoising, field

from asi_firedrake import Guided, Parameter, Published, Spectral, invert

pytestmark = pytest.mark.filterwarnings("ignore::asi_firedrake.inversion.history.FindingWarning")

EVERY_RUN = "w stage iteration finished history seconds counts renewals findings rescues reach"
PENALISED = "steps changes illumination sigma pull"


def keys_in(path):
    header = json.loads(str(np.load(path)["header"]))
    blocks = {name.removeprefix("0/") for name in header["rows"]}
    return blocks | header["numbers"][0].keys() | header["progress"].keys()


def picture(strategy, **known):
    def run(restart):
        mesh = fd.UnitSquareMesh(8, 8)
        start = Parameter(field(mesh, bump), **known)
        invert(denoising(mesh)[0], start, strategy=strategy, restart=restart)

    return run


@pytest.mark.parametrize(
    ("run", "keys"),
    [
        (picture(Guided(), values=[3]), f"{PENALISED} trend level shaped"),
        (picture(Spectral()), f"{PENALISED} modes quotients"),
        (picture(Published(modes=5)), "background basis quotients modes eps_psi curvature age"),
        (
            lambda restart: waves.inversion(5, restart=restart),
            f"{PENALISED} stage_start attempts is_beyond_rescue fitted noise_misfit",
        ),
    ],
    ids=["guided", "spectral", "published", "waves"],
)
def test_the_released_keys_are_written(run, keys, tmp_path):
    run(restart=tmp_path / "state.npz")
    assert {*EVERY_RUN.split(), *keys.split()} - keys_in(tmp_path / "state.npz") == set()
