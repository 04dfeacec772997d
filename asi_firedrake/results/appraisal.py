"""An appraisal as files, as a table and as a figure."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from firedrake import Function
from matplotlib.figure import Figure

from ..appraisal.report import UNFITTED, Appraisal
from ..core.gather import node_order
from ..core.parallel import on_root
from ..io.files import replacing
from . import plot
from .exports import picture_grid
from .quantity import Quantity, with_unit
from .vertices import at_vertices

# Of uncertainty.npz and of pieces.csv, whose version stands in summary.json.
FORMAT_VERSION = 1
_FILES = ("pieces{}.csv", "uncertainty{}.npz", "appraisal{}.png")
_MOST_FADING = 0.8
# The share of a picture that may lie beyond each end of its colours.
_OUTLIERS = 0.001


def write_appraisal(
    folder: Path, suffix: str, appraisal: Appraisal, medium: Function, quantity: Quantity
) -> None:
    table, archive, picture = (folder / name.format(suffix) for name in _FILES)
    std, resolved = at_vertices(appraisal.std), at_vertices(appraisal.resolved)
    order = node_order(std.function_space())
    arrays: dict = {"std": order.gather(std.dat.data_ro)}
    arrays["resolved"] = order.gather(resolved.dat.data_ro)
    grid = picture_grid(std.function_space())
    pieces = [at_vertices(piece.indicator) for piece in appraisal.pieces]
    fields = [grid.values(field) for field in (at_vertices(medium), std, resolved, *pieces)]

    def write() -> None:
        centres = [f"centre_{axis}" for axis in "xyz"[: len(grid.axes)]]
        with replacing(table) as scratch, open(scratch, "w", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(["piece", "value", "value_std", "size", *centres])
            for number, one in enumerate(appraisal.pieces, 1):
                writer.writerow([number, one.value, one.value_std, one.size, *one.centre])
        with replacing(archive) as scratch, open(scratch, "wb") as file:
            fitted = appraisal.holds is not False
            np.savez(file, format_version=FORMAT_VERSION, holds=fitted, **arrays)
        plot.save_figure(_figure(grid.axes, fields, appraisal, quantity), picture)

    on_root(medium.comm, write)


def summary_of(appraisals: Sequence[Appraisal]) -> dict[str, object]:
    return {
        "format_version": FORMAT_VERSION,
        "pieces": [len(one.pieces) for one in appraisals],
        "holds": appraisals[0].holds,
        "seconds": appraisals[0].seconds,
    }


def table_of(appraisal: Appraisal, quantity: Quantity) -> str:
    if not appraisal.pieces:
        return f"The {quantity.name} has no pieces: it is uniform, layered or smooth, to the data."
    dimension, unit = len(appraisal.pieces[0].centre), quantity.length_unit
    size = with_unit(
        ("length", "area", "volume")[dimension - 1],
        unit and unit + ("", "^2", "^3")[dimension - 1],
    )
    rows = [("piece", f"{quantity.label} +- one deviation", size, with_unit("centre", unit))]
    # To a hundredth of the smallest piece's width at least, however far away the origin is.
    width = min(piece.size for piece in appraisal.pieces) ** (1 / dimension)
    decimals = max(0, 2 - int(np.floor(np.log10(width))))
    for number, piece in enumerate(appraisal.pieces, 1):
        value = _with_error(quantity.of(piece.value), quantity.std_of(piece.value, piece.value_std))
        centre = ", ".join(f"{coordinate:z.{decimals}f}" for coordinate in piece.centre)
        rows.append((str(number), value, f"{piece.size:.3g}", f"({centre})"))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([f"Warning: {UNFITTED}."] * (appraisal.holds is False) + lines)


def _with_error(value: np.ndarray, std: np.ndarray) -> str:
    """To two digits of the error."""
    digits = int(np.clip(np.log10(abs(value) / std + 1e-9) + 2.5, 2, 8)) if std else 6
    return f"{value:.{digits}g} +- {std:.2g}"


def _figure(
    axes: Sequence[np.ndarray], fields: list[np.ndarray], appraisal: Appraisal, quantity: Quantity
) -> Figure:
    """`fields` are the medium, its deviation, what is resolved, and the indicators."""
    medium, std, resolved, *pieces = fields
    values, stds = quantity.of(medium), quantity.std_of(medium, std)
    title = "pieces outlined, unresolved parts faded"
    through = appraisal.pieces[0].centre if pieces else None
    cuts = plot.planes(axes, through)
    figure, plots = plot.panels(axes, 2 * len(cuts), len(cuts) if len(cuts) > 1 else None)
    if appraisal.holds is False:
        figure.suptitle("The data were not fitted: these errors do not hold", color="tab:red")
    if len(axes) == 1:
        plots.pop().remove()
        _draw_line(plots[0], axes[0], values, stds, resolved, pieces, quantity)
        return figure
    for cut, upper, lower in zip(cuts, plots, plots[len(cuts) :], strict=False):
        limits = tuple(np.nanquantile(values, [_OUTLIERS, 1 - _OUTLIERS]))
        colours = cut.draw(upper, values, title, limits, quantity.length_unit)
        veil = np.ones((*cut.of(values).T.shape, 4))
        veil[..., 3] = _MOST_FADING * np.clip(1 - np.nan_to_num(cut.of(resolved).T), 0, 1)
        upper.imshow(veil, origin="lower", extent=colours.get_extent())
        for number, indicator in enumerate(pieces, 1):
            if (inside := cut.of(indicator) > 0.5).any():
                upper.contour(*cut.axes, cut.of(indicator).T, [0.5], colors="red", linewidths=0.9)
                upper.annotate(str(number), _corner(cut.axes, inside), color="red", va="bottom")
        limits = 0, np.nanquantile(stds, 1 - _OUTLIERS)
        errors = cut.draw(lower, stds, "standard deviation", limits, quantity.length_unit, "magma")
    figure.colorbar(colours, ax=plots[: len(cuts)], label=quantity.label, extend="both")
    figure.colorbar(errors, ax=plots[len(cuts) :], label=quantity.label, extend="max")
    return figure


def _corner(axes: Sequence[np.ndarray], inside: np.ndarray) -> tuple[float, float]:
    """The point of a piece that lies furthest up and to the right."""
    indices = np.argwhere(inside)
    across, up = indices[indices.sum(axis=1).argmax()]
    return axes[0][across], axes[1][up]


def _draw_line(
    panel: plot.Axes,
    x: np.ndarray,
    values: np.ndarray,
    stds: np.ndarray,
    resolved: np.ndarray,
    pieces: list[np.ndarray],
    quantity: Quantity,
) -> None:
    panel.fill_between(
        x, values - 2 * stds, values + 2 * stds, color="0.85", label="two deviations"
    )
    panel.plot(x, values, color="0.6", label="unresolved")
    panel.plot(x, np.where(resolved > 0.5, values, np.nan), label="resolved")
    for number, indicator in enumerate(pieces, 1):
        ends = x[indicator > 0.5][[0, -1]] if (indicator > 0.5).any() else x[:0]
        panel.vlines(ends, 0, 1, "red", lw=0.9, transform=panel.get_xaxis_transform())
        for end in ends[:1]:
            panel.text(end, 0.93, f" {number}", color="red", transform=panel.get_xaxis_transform())
    panel.set(xlabel=with_unit("x", quantity.length_unit), ylabel=quantity.label)
    panel.legend()
