"""What a result folder says of the run: the history, the summary and their figures."""

import csv
import functools
import importlib.metadata
import json
from collections.abc import Mapping
from pathlib import Path

from .. import __version__
from ..core.components import split
from ..core.elements import is_number
from ..inversion.history import Result
from ..io.files import replacing
from . import plot
from .archive import facts_of, file_suffix
from .findings_plot import findings_figure

_SUMMARY_VERSION = 1
_PACKAGES = ("firedrake", "pyadjoint-ad", "petsc4py", "slepc4py", "numpy", "scipy")


def write_reports(folder: Path, result: Result, ranks: int, details: Mapping[str, object]) -> None:
    facts = facts_of(result)
    history, counts = facts.pop("history"), facts.pop("counts")
    if history:
        with replacing(folder / "history.csv") as scratch, open(scratch, "w", newline="") as file:
            writer = csv.DictWriter(file, list(history[0]))
            writer.writeheader()
            writer.writerows(history)
    summary = {
        "format_version": _SUMMARY_VERSION,
        **facts,
        "iterations": len(history),
        "error": history[-1]["error"] if history else None,
        "numbers": {
            f"medium{file_suffix(index)}": float(medium)
            for index, medium in enumerate(split(result.medium))
            if is_number(medium.function_space())
        },
        "factorisations": counts.get("factorisations", 0),
        "solves": counts.get("solves", 0),
        "ranks": ranks,
        "versions": {"asi_firedrake": __version__, **_package_versions()},
        **details,
    }
    with replacing(folder / "summary.json") as scratch:
        scratch.write_text(json.dumps(summary, indent=2, default=str) + "\n")


def draw_reports(folder: Path, result: Result) -> None:
    if result.history:
        plot.plot_history(folder / "history.png", result.history)
    if figure := findings_figure(result.findings):
        plot.save_figure(figure, folder / "findings.png")


@functools.cache
def _package_versions() -> dict[str, str | None]:
    installed = {
        one.name.lower().replace("_", "-"): one for one in importlib.metadata.distributions()
    }
    return {name: installed[name].version if name in installed else None for name in _PACKAGES}
