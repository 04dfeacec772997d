"""Figures. Each function takes plain arrays and writes one picture."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from ..inversion.history import Iteration
from ..io.files import replacing
from .quantity import with_unit

_MODE = "mode, over its peak"
_BAR = 0.85
_WITH_ENDS = colormaps["viridis"].with_extremes(under="#12001c", over="#fffbd0")


@dataclass(frozen=True)
class Plane:
    """A 2-D grid, or a cut through a 3-D one at `index` along the `normal` axis."""

    names: str
    axes: Sequence[np.ndarray]
    normal: int | None = None
    index: int = 0
    where: str = ""

    def of(self, values: np.ndarray) -> np.ndarray:
        return values if self.normal is None else values.take(self.index, axis=self.normal)

    def draw(
        self,
        plot: Axes,
        values: np.ndarray,
        title: str,
        limits: tuple[float, float],
        length_unit: str | None,
        colours: str | Colormap = "viridis",
    ) -> AxesImage:
        across, up = (with_unit(name, length_unit) for name in self.names)
        plot.set(title=title + self.where, xlabel=across, ylabel=up)
        plot.locator_params(nbins=5)
        extent = (*self.axes[0][[0, -1]], *self.axes[1][[0, -1]])
        (low, high), picture = limits, self.of(values).T
        return plot.imshow(picture, colours, origin="lower", extent=extent, vmin=low, vmax=high)


def planes(axes: Sequence[np.ndarray], through: Sequence[float] | None = None) -> list[Plane]:
    """In 3-D, the three that go through a point, by default the middle."""
    if len(axes) < 3:
        return [Plane("xy", axes)]
    cuts = []
    for normal in (2, 1, 0):
        axis, kept = axes[normal], [other for other in range(3) if other != normal]
        index = int(np.abs(axis - (through[normal] if through else axis.mean())).argmin())
        names, where = "xyz".replace("xyz"[normal], ""), f"\n{'xyz'[normal]} = {axis[index]:.3g}"
        cuts.append(Plane(names, [axes[other] for other in kept], normal, index, where))
    return cuts


def panels(
    axes: Sequence[np.ndarray], count: int, columns: int | None = None
) -> tuple[Figure, list[Axes]]:
    """Room for `count` pictures of a grid. Flat ones go below each other."""
    aspect = 0.6 if len(axes) == 1 else np.ptp(axes[-1]) / np.ptp(axes[0])
    columns = min(count, columns or (3 if aspect > 0.55 else 1 if count < 4 else 2))
    rows, width = -(-count // columns), 4.4 if aspect > 0.55 else 8.0 if columns == 1 else 5.5
    height = rows * (width * np.clip(aspect, 0.15, 1.5) * 0.8 + 0.7)
    figure = Figure(figsize=(columns * width + 0.8, height), layout="compressed")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def plot_fields(
    path: Path,
    axes: Sequence[np.ndarray],
    fields: Mapping[str, np.ndarray],
    label: str | None = None,
    length_unit: str | None = None,
    limits: tuple[float, float] | None = None,
) -> None:
    """Fields on a grid, by title. With a `label` they share one colour bar; without, they are
    modes, each scaled to a peak of one. Of a 3-D field, the three middle planes are shown.

    Values beyond the `limits` have colours of their own, which the ends of the bar show.
    """
    if label is None:
        fields = {title: one / (np.nanmax(np.abs(one)) or 1) for title, one in fields.items()}
    least, greatest = np.nanmin(list(fields.values())), np.nanmax(list(fields.values()))
    limits = limits or (least, greatest)
    pictures = list(itertools.product(fields.items(), planes(axes)))
    figure, plots = panels(axes, len(pictures))
    for plot, ((title, values), plane) in zip(plots, pictures, strict=True):
        if len(axes) == 1:
            plot.plot(axes[0], values)
            plot.set(title=title, xlabel=with_unit("x", length_unit), ylabel=label or _MODE)
        elif label:
            image = plane.draw(plot, values, title, limits, length_unit, _WITH_ENDS)
        else:
            image = plane.draw(plot, values, title, (-1, 1), length_unit, "RdBu_r")
    if len(axes) > 1:
        ends = ("neither", "min", "max", "both")[
            int(least < limits[0]) + 2 * (greatest > limits[1])
        ]
        figure.colorbar(image, ax=plots, label=label or _MODE, extend=ends)
    save_figure(figure, path)


def plot_history(path: Path, history: Sequence[Iteration]) -> None:
    """Misfit, frequency, dimension and error by iteration, as far as they are known."""
    titles = {
        "misfit": "misfit",
        "frequency": "highest frequency (Hz)",
        "dimension": "dimension of the search space",
        "error": "relative L2 error",
    }
    shown = [name for name in titles if getattr(history[-1], name) is not None]
    figure = Figure(figsize=(9, 3 * -(-len(shown) // 2)), layout="constrained")
    for index, name in enumerate(shown):
        plot = figure.add_subplot(-(-len(shown) // 2), 2, index + 1, title=titles[name])
        for stage in sorted({record.stage for record in history}):
            records = [record for record in history if record.stage == stage]
            plot.plot(
                [r.iteration for r in records], [getattr(r, name) for r in records], "o-", ms=3
            )
        plot.set_xlabel("outer iteration")
        plot.xaxis.set_major_locator(MaxNLocator(integer=True))
        plot.grid(alpha=0.3)
        misfits = [record.misfit for record in history]
        if name == "misfit" and 0 < 10 * min(misfits) < max(misfits):
            plot.set_yscale("log")
    save_figure(figure, path)


def sheet(rows: int, columns: int, width: float, height: float) -> tuple[Figure, np.ndarray]:
    """Plots of this size in inches, with fixed margins: a layout engine would triple the time."""
    left, right, below, above = 0.85, 0.15, 0.55, 0.35
    across, up = columns * (left + width + right) + _BAR, rows * (below + height + above)
    figure = Figure(figsize=(across, up))
    margins = {"left": left / across, "right": 1 - (right + _BAR) / across}
    margins |= {"bottom": below / up, "top": 1 - above / up}
    margins |= {"wspace": (left + right) / width, "hspace": (below + above) / height}
    plots = figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins)
    for plot in plots.flat:
        plot.locator_params(nbins=5)
    return figure, plots


def bar_beside(plot: Axes) -> Axes:
    """Room for a colour bar, to the right of a `sheet`'s last column."""
    figure = plot.figure
    assert isinstance(figure, Figure)
    place, inch = plot.get_position(), 1 / figure.get_figwidth()
    return figure.add_axes((place.x1 + 0.12 * inch, place.y0, 0.13 * inch, place.height))


def save_figure(figure: Figure, path: Path) -> None:
    crop = "tight" if figure.get_layout_engine() else None
    with replacing(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:], dpi=110, bbox_inches=crop)
