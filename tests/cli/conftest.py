import shutil

import pytest
from commands import CASE, asi, write_truth


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """A folder with a small case, its truth and its observations."""
    folder = tmp_path_factory.mktemp("case")
    write_truth(folder / "truth.npy")
    (folder / "case.toml").write_text(CASE)
    asi("simulate", "case.toml", "--out", "data.csv", "--seed", 3, cwd=folder)
    return folder


@pytest.fixture(scope="session")
def unbroken(simulated):
    """The result of inverting that case in one go."""
    done = asi("invert", "case.toml", "--out", "unbroken", cwd=simulated)
    (simulated / "unbroken" / "stdout").write_text(done.stdout)
    return simulated / "unbroken"


@pytest.fixture
def folder(simulated, tmp_path):
    """A copy of the case that a test may change."""
    for file in simulated.iterdir():
        if file.is_file():
            shutil.copy(file, tmp_path)
    return tmp_path
