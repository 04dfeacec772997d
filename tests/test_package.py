"""The package's shape: its layers, its public names, and the ways to install it."""

import ast
import graphlib
import json
import shutil
import sys
import zipfile

import pytest
from commands import CASE, ROOT, asi, environment, run, write_truth

import asi_firedrake

PACKAGE = ROOT / "asi_firedrake"
LAYERS = [
    "errors",
    "internals",
    "core",
    "spectral",
    "adjoint",
    "inversion",
    "appraisal",
    "helmholtz",
    "io",
    "results",
    "case",
    "cli",
]


def layers_imported_by(file):
    home = file.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            base = home[: len(home) + 1 - node.level] if getattr(node, "level", 0) else ()
            base += tuple(filter(None, (getattr(node, "module", None) or "").split(".")))
            paths = [base + tuple(alias.name.split(".")) for alias in node.names]
            yield from (path[1] for path in paths if path[0] == PACKAGE.name and path[1] in LAYERS)


def test_imports_point_downward_only():
    upward = [
        (file.name, imported)
        for file in PACKAGE.rglob("*.py")
        if not (layer := file.relative_to(PACKAGE).parts[0].removesuffix(".py")).startswith("__")
        for imported in layers_imported_by(file)
        if LAYERS.index(imported) > LAYERS.index(layer)
    ]
    assert upward == []
    assert "spectral" in set(layers_imported_by(PACKAGE / "inversion" / "parts.py"))


def modules_imported_by(file):
    """Those that are imported for their types alone, too."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            named = [base, *(base / alias.name for alias in node.names)]
            yield from (one.with_suffix(".py") for one in named if one.with_suffix(".py").exists())


def test_imports_never_go_in_a_circle():
    imports = {file: set(modules_imported_by(file)) for file in PACKAGE.rglob("*.py")}
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index(PACKAGE / "errors.py") < order.index(PACKAGE / "inversion" / "invert.py")


def test_every_public_name_exists_and_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text()
    for name in asi_firedrake.__all__:
        assert getattr(asi_firedrake, name).__doc__
        assert f":: {name}" in reference


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A fresh repository of the package's files, with a wheel and an sdist in it."""
    folder = tmp_path_factory.mktemp("repository")
    shutil.copytree(PACKAGE, folder / PACKAGE.name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "COPYING", "COPYING.LESSER"):
        shutil.copy(ROOT / name, folder)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in (["init"], ["add", "."], [*author, "commit", "-m", "Package"]):
        run(["git", *words], folder)
    run([sys.executable, "-m", "build", "--no-isolation"], folder)
    return folder


def test_the_wheel_ships_types_and_licence(built):
    names = zipfile.ZipFile(next(built.glob("dist/*.whl"))).namelist()
    assert "asi_firedrake/py.typed" in names
    assert "asi_firedrake/core/elimination/tree.hpp" in names
    assert any(name.endswith("COPYING.LESSER") for name in names)


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    folder = tmp_path_factory.mktemp("installed")
    write_truth(folder / "truth.npy")
    text = CASE.replace("[2, 4]", "[3]").replace("stage = 3", "stage = 1")
    (folder / "case.toml").write_text(text)
    asi("simulate", "case.toml", "--out", "data.csv", cwd=folder)
    return folder / "case.toml"


@pytest.mark.parametrize("kind", ["*.whl", "*.tar.gz", "git"])
def test_each_install_inverts_from_another_folder(built, case, tmp_path, kind):
    source = f"git+{built.as_uri()}" if kind == "git" else next(built.glob(f"dist/{kind}"))
    site, pip = tmp_path / "site", [sys.executable, "-m", "pip", "install", "--no-index"]
    run(
        [*pip, "--no-compile", "--no-deps", "--no-build-isolation", "--target", site, source],
        tmp_path,
    )
    program, env = site / "bin" / "asi-firedrake", environment(PYTHONPATH=str(site))
    run([program, "invert", case, "--out", "out"], tmp_path, env=env)
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["error"] < 0.064
