"""The manual builds, its code runs, and its case-file reference is whole."""

import re
import shlex
import sys
import tomllib

import numpy as np
import pytest
from commands import ROOT, asi, run

from asi_firedrake.case.schema import SECTIONS, check_tables

DOCS = ROOT / "docs"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run_python(code, folder):
    (folder / "page.py").write_text("\n".join(code))
    run([sys.executable, "page.py"], folder)


@pytest.mark.parametrize(
    "page", ["tutorial.md", "own_pde.md", "own_loop.md", "priors.md", "appraisal.md"]
)
def test_the_python_of_a_page_runs_with_its_assertions(page, tmp_path):
    code = blocks(DOCS / page, "python")
    assert "assert" in "".join(code)
    run_python(code, tmp_path)


def test_the_readmes_lines_work_in_an_adjoint_script(tmp_path):
    model = (
        blocks(DOCS / "own_pde.md", "python")[0]
        + "u = Function(V).assign(1)\ncontinue_annotation()"
    )
    check = "assert errornorm(truth, result.medium) < 0.5 * errornorm(truth, u)"
    run_python([model, *blocks(ROOT / "README.md", "python"), check], tmp_path)


def test_the_commands_of_the_tutorial(tmp_path):
    lines = "".join(blocks(DOCS / "tutorial.md", "console")).splitlines()
    printed = "".join(asi(*shlex.split(line)[2:], cwd=tmp_path).stdout for line in lines)
    assert float(re.search(r"Relative error: ([\d.]+)%", printed)[1]) < 3
    assert "The data are fitted" in printed


def test_the_examples_of_the_file_reference(five_inclusion_tables, tmp_path):
    (tmp_path / "noisy.csv").symlink_to(five_inclusion_tables / "noisy.csv")
    # Marmousi is not ours to ship. These strata have its layout: 152 depths by 550, in km/s.
    strata = np.tile(np.linspace(1.5, 4.7, 152)[:, None], 550)
    np.savetxt(tmp_path / "marmousi.dat", strata, "%.3f", ",")
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    run_python(blocks(DOCS / "files.md", "python"), tmp_path)
    assert (tmp_path / "marmousi.sgy").exists()


def test_every_case_in_the_manual_is_valid_and_every_key_is_described():
    for page in DOCS.glob("*.md"):
        for text in blocks(page, "toml"):
            check_tables(tomllib.loads(text))
    reference = (DOCS / "case_file.md").read_text()
    assert [key for keys in SECTIONS.values() for key in keys if f"`{key}`" not in reference] == []


def test_sphinx_builds_without_warnings(tmp_path):
    run([sys.executable, "-m", "sphinx", "-W", "-q", DOCS, tmp_path], tmp_path)
    assert "SpectralControl" in (tmp_path / "api.html").read_text()
