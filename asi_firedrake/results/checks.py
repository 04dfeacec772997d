"""The checks of a run on waves: its predictions and wavelets, and what it did to the start."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from firedrake import Function

from ..core.grid import Grid
from ..core.parallel import on_root
from ..helmholtz.fit import Fit
from ..io.observations import Observations, write_observations
from . import fit_plot, plot
from .exports import picture_grid
from .quantity import Quantity, with_unit

# Where the depth profiles are, as shares of the domain's width.
_PROFILES = (0.2, 0.4, 0.6, 0.8)


def write_checks(
    folder: Path, fit: Fit, medium: Function, truth: Function | None, quantity: Quantity
) -> None:
    grid = picture_grid(medium.function_space())
    media = {"start": fit.start, "result": medium, "truth": truth}
    pictures = {
        name: quantity.of(_on(grid, field)) for name, field in media.items() if field is not None
    }

    def write() -> None:
        _write_tables(folder, fit)
        if fit.shifts.any() or fit.delays.any():
            _write_geometry(folder / "geometry.csv", fit)
        chart = fit_plot.Chart(fit, quantity.length_unit)
        fit_plot.plot_fit(folder / "fit.png", chart)
        fit_plot.plot_phase(folder / "phase.png", chart)
        if chart.has_offsets:
            fit_plot.plot_amplitude(folder / "amplitude.png", chart)
        if (np.abs(fit.wavelets - 1) > 1e-9).any():
            fit_plot.plot_wavelets(folder / "wavelets.png", chart)
        if len(grid.axes) > 1:
            _plot_change(folder / "change.png", grid.axes, pictures, quantity)
        _plot_profiles(folder / "profiles.png", grid.axes, pictures, quantity)

    on_root(medium.comm, write)


def _on(grid: Grid, field: Function) -> np.ndarray:
    if field.function_space() != grid.space:
        grid = Grid(field.function_space(), max(map(len, grid.axes)) - 1)
    return grid.values(field)


def _write_tables(folder: Path, fit: Fit) -> None:
    survey = fit.survey
    sources = getattr(survey.sources, "directions", survey.sources.points)
    receivers = survey.receivers.points[survey.receiver]
    if sources is None:
        # A source in UFL has only its number.
        sources = np.outer(np.arange(len(survey.sources)), np.eye(receivers.shape[1])[0])
    places = survey.frequency, sources[survey.source], receivers
    predicted = Observations(*places, fit.predicted, fit.counted * survey.weights)
    write_observations(folder / "predicted.npz", predicted)
    frequency, source = np.nonzero(np.isfinite(fit.wavelets))
    values = fit.wavelets[frequency, source]
    table = np.c_[survey.frequencies[frequency], sources[source], values.real, values.imag]
    columns = [f"source_{axis}" for axis in "xyz"[: sources.shape[1]]]
    header = ",".join(["frequency", *columns, "real", "imag"])
    np.savetxt(folder / "wavelets.csv", table, "%.10g", ",", header=header, comments="")


def _write_geometry(path: Path, fit: Fit) -> None:
    elements = fit.survey.elements
    axes = "xyz"[: elements.points.shape[1]]
    table = np.c_[elements.points, elements.points + fit.shifts, fit.delays]
    lines = [",".join(["role", *(f"stated_{axis}" for axis in axes), *axes, "delay"])]
    for number, row in enumerate(table):
        lines.append(",".join([elements.role(number), *(f"{value:.10g}" for value in row)]))
    path.write_text("\n".join(lines) + "\n")


def _plot_change(
    path: Path, axes: tuple[np.ndarray, ...], pictures: dict[str, np.ndarray], quantity: Quantity
) -> None:
    start, result, unit = pictures["start"], pictures["result"], quantity.length_unit
    limits = np.nanmin([start, result]), np.nanmax([start, result])
    largest = np.nanmax(np.abs(result - start)) or 1.0
    shown = {
        "start": (start, limits, "viridis"),
        "result": (result, limits, "viridis"),
        "result minus start": (result - start, (-largest, largest), "RdBu_r"),
    }
    plane = plot.planes(axes)[-2 if len(axes) == 3 else 0]
    plane = replace(plane, where=plane.where.replace("\n", ", "))
    aspect = np.ptp(plane.axes[1]) / np.ptp(plane.axes[0])
    width = min(7.0, 3 / aspect)
    figure, plots = plot.sheet(len(shown), 1, max(width, 1.5), max(width * aspect, 1.2))
    for panel, (title, (values, ends, colours)) in zip(plots.flat, shown.items(), strict=True):
        image = plane.draw(panel, values, title, ends, unit, colours)
        figure.colorbar(image, cax=plot.bar_beside(panel), label=quantity.label)
    plot.save_figure(figure, path)


def _plot_profiles(
    path: Path, axes: tuple[np.ndarray, ...], pictures: dict[str, np.ndarray], quantity: Quantity
) -> None:
    """Along the last axis; in 3-D, at the middle y."""
    shares = _PROFILES if len(axes) > 1 else _PROFILES[:1]
    figure, (plots,) = plot.sheet(1, len(shares), 2.0, 3.8)
    styles = {"start": "C7--", "result": "C0-", "truth": "k:"}
    for panel in plots[1:]:
        panel.sharex(plots[0])
    for panel, share in zip(plots, shares, strict=True):
        column = (round(share * (len(axes[0]) - 1)), len(axes[1 % len(axes)]) // 2)[: len(axes) - 1]
        for name, values in pictures.items():
            panel.plot(values[column], axes[-1], styles[name], label=name)
        panel.set(xlabel=quantity.label, title=f"x = {axes[0][column[0]]:.3g}" if column else "")
        panel.grid(alpha=0.3)
    plots[0].set_ylabel(with_unit("xyz"[len(axes) - 1], quantity.length_unit))
    plots[0].legend()
    plot.save_figure(figure, path)
