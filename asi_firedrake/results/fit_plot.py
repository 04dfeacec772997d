"""Figures of predictions beside the data. Far offsets count as much in them as near ones."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from ..helmholtz.acquisition.survey import Survey
from ..helmholtz.fit import Fit
from ..helmholtz.screening.layout import ratio
from .plot import bar_beside, save_figure, sheet
from .quantity import with_unit

_COLUMNS, _BANDS, _MOST_FREQUENCIES = 400, 24, 8
# A shot's row is left blank where its receivers lie so many times their usual spacing apart.
_GAP = 2.5


class Chart:
    """Where each measurement goes: sources up, in their order along the array, and offsets across.

    A ring has angles across. Without offsets, the receivers go across in their order.
    """

    def __init__(self, fit: Fit, length_unit: str | None) -> None:
        self.fit, survey = fit, fit.survey
        assert survey.data is not None
        self.data, sources = survey.data, survey.sources.points
        self.rank = np.arange(len(survey.sources)) if sources is None else along_array(sources)
        self.up = self.rank[survey.source]
        self.has_offsets = sources is not None and survey.sources.inside
        if self.has_offsets:
            self.offsets, self.offset_label = survey.offsets(), with_unit("offset", length_unit)
            self.across, self.label = _from_source(survey, self.offset_label)
        else:
            self.across = along_array(survey.receivers.points)[survey.receiver]
            self.label = "receiver"

    def frequencies(self, most: int) -> Iterator[tuple[float, np.ndarray]]:
        """From the lowest to the highest, each with its rows that counted."""
        hertz = self.fit.survey.frequency
        held = np.unique(hertz[self.fit.counted])
        for index in np.unique(np.linspace(0, len(held) - 1, most).round().astype(int)):
            yield held[index], np.flatnonzero((hertz == held[index]) & self.fit.counted)

    def by_band(self, values: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean offset of each band of offsets, and the root mean square of `values` there."""
        offsets = self.offsets[rows]
        edges = np.histogram_bin_edges(offsets, _BANDS)[1:-1]
        bands = np.unique(np.digitize(offsets, edges), return_inverse=True)[1]
        middles, power = (
            np.bincount(bands, one) / np.bincount(bands)
            for one in (offsets, abs(values[rows]) ** 2)
        )
        return middles, np.sqrt(power)

    def draw(
        self, plot: Axes, rows: np.ndarray, values: np.ndarray, colours: str, limit: float
    ) -> AxesImage:
        across, up = self.across[rows], self.up[rows]
        margin = np.ptp(across) / (2 * np.bincount(up).max()) or 0.5
        left, right = across.min() - margin, across.max() + margin
        columns = np.linspace(left, right, 2 * _COLUMNS + 1)[1::2]
        table = np.full((len(self.rank), _COLUMNS), np.nan)
        for source in np.unique(up):
            shot = np.flatnonzero(up == source)
            shot = shot[np.argsort(across[shot])]
            places = across[shot]
            nearest = shot[np.searchsorted((places[1:] + places[:-1]) / 2, columns)]
            steps = np.diff(places)
            spacing = np.median(steps[steps > 1e-6 * margin]) if np.ptp(places) > margin else margin
            is_near = np.abs(across[nearest] - columns) <= _GAP / 2 * spacing
            table[source] = np.where(is_near, values[nearest], np.nan)
        plot.set(xlabel=self.label, ylabel="source, along the array", facecolor="0.6")
        plot.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        return plot.imshow(
            table,
            colours,
            vmin=-limit,
            vmax=limit,
            extent=(left, right, -0.5, len(table) - 0.5),
            aspect="auto",
            origin="lower",
            interpolation="nearest",
        )


def plot_fit(path: Path, chart: Chart) -> None:
    """Observed beside predicted data, and their difference, at the lowest and highest frequency."""
    frequencies = list(chart.frequencies(2))
    figure, plots = sheet(len(frequencies), 4, 2.9, 2.4)
    label = "real part, " + ("scaled by offset" if chart.has_offsets else "scaled")
    for row, (frequency, rows) in zip(plots, frequencies, strict=True):
        size = np.full(len(rows), np.sqrt(np.mean(np.abs(chart.data[rows]) ** 2)))
        if chart.has_offsets:
            size = np.interp(chart.offsets[rows], *chart.by_band(chart.data, rows))
        observed, fitted = (ratio(one[rows], size) for one in (chart.data, chart.fit.predicted))
        share = np.linalg.norm(observed - fitted) / (np.linalg.norm(observed) or 1)
        parts = {
            f"observed, {frequency:g} Hz": observed,
            "predicted": fitted,
            f"difference ({share:.1%} of that)": observed - fitted,
        }
        for plot, (title, values) in zip(row[1:], parts.items(), strict=True):
            image = chart.draw(plot, rows, values.real, "RdBu_r", 2)
            plot.set_title(title)
        figure.colorbar(image, cax=bar_beside(row[-1]), label=label, extend="both")
        across, up = chart.across[rows], chart.up[rows]
        shot = np.flatnonzero(up == np.sort(up)[len(up) // 2])
        shot = shot[np.argsort(across[shot])]
        row[0].plot(across[shot], observed[shot].real, ".", ms=3, color="0.5", label="observed")
        row[0].plot(across[shot], fitted[shot].real, lw=1, label="predicted")
        row[0].set(title="the middle source", xlabel=chart.label)
        row[0].legend(loc="upper right")
    save_figure(figure, path)


def plot_phase(path: Path, chart: Chart) -> None:
    """A skipped cycle is a band in which the colours go once round their circle."""
    frequencies, fit = list(chart.frequencies(_MOST_FREQUENCIES)), chart.fit
    media = {"start": fit.at_start, "result": fit.predicted}
    # A uniform start scatters nothing.
    if not fit.survey.receivers.inside:
        del media["start"]
    figure, plots = sheet(len(frequencies), len(media), 4.2, 2.2)
    for row, (frequency, rows) in zip(plots, frequencies, strict=True):
        for plot, (name, predicted) in zip(row, media.items(), strict=True):
            error = np.angle(chart.data[rows] * predicted[rows].conj(), deg=True)
            image = chart.draw(plot, rows, error, "twilight_shifted", 180)
            plot.set_title(f"{name}, {frequency:g} Hz: {np.mean(abs(error) > 90):.0%} beyond 90°")
    label = "lag of the data (degrees)"
    figure.colorbar(image, cax=bar_beside(plots[0, -1]), label=label, ticks=range(-180, 181, 90))
    save_figure(figure, path)


def plot_amplitude(path: Path, chart: Chart) -> None:
    figure, ((sizes, ratios),) = sheet(1, 2, 4.2, 3)
    for index, (frequency, rows) in enumerate(chart.frequencies(_MOST_FREQUENCIES)):
        offsets, observed = chart.by_band(chart.data, rows)
        predicted, colour = chart.by_band(chart.fit.predicted, rows)[1], f"C{index}"
        sizes.plot(offsets, _decibels(observed), "o", ms=4, color=colour, label=f"{frequency:g} Hz")
        sizes.plot(offsets, _decibels(predicted), color=colour)
        ratios.plot(offsets, ratio(observed, predicted, np.nan), "o-", ms=4, color=colour)
    sizes.set(title="observed (dots) and predicted (lines)", xlabel=chart.offset_label)
    sizes.set_ylabel("root mean square (dB of the data's unit)")
    sizes.legend(loc="upper right")
    ratios.axhline(1, color="0.7", zorder=0)
    ratios.set(title="observed over predicted", xlabel=chart.offset_label)
    save_figure(figure, path)


def _decibels(sizes: np.ndarray) -> np.ndarray:
    return 20 * np.log10(np.where(sizes > 0, sizes, np.nan))


def plot_wavelets(path: Path, chart: Chart) -> None:
    figure, ((amplitude, phase),) = sheet(1, 2, 4.2, 3)
    for frequency, _ in chart.frequencies(_MOST_FREQUENCIES):
        index = np.searchsorted(chart.fit.survey.frequencies, frequency)
        strengths = chart.fit.wavelets[index, np.argsort(chart.rank)]
        usual = np.angle(np.nanmean(strengths))
        amplitude.plot(np.abs(strengths), "o-", ms=4, label=f"{frequency:g} Hz")
        phase.plot(np.degrees(usual + np.angle(strengths * np.exp(-1j * usual))), "o-", ms=4)
    amplitude.set(title="the sources' wavelets: amplitude", ylim=(0, 1.3 * amplitude.dataLim.y1))
    amplitude.legend(loc="upper right")
    phase.set(title="phase (degrees)")
    for plot in (amplitude, phase):
        plot.set_xlabel("source, along the array")
        plot.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    save_figure(figure, path)


def along_array(points: np.ndarray) -> np.ndarray:
    """Each point's rank: by angle if they surround something in the plane, or else by position."""
    centred = points - points.mean(axis=0)
    if _is_ring(points):
        return np.argsort(np.argsort(np.arctan2(centred[:, 1], centred[:, 0])))
    return np.argsort(np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable"))


def _is_ring(points: np.ndarray) -> bool:
    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return points.shape[1] == 2 and len(points) > 2 and spread[-1] > 0.2 * spread[0]


def _from_source(survey: Survey, offset_label: str) -> tuple[np.ndarray, str]:
    """Each receiver's angle from its source around a ring, or else its offset with a sign."""
    assert survey.sources.points is not None
    points = survey.receivers.points
    sources, receivers = survey.sources.points[survey.source], points[survey.receiver]
    if _is_ring(points):
        first, second = ((one - points.mean(axis=0)) @ [1, 1j] for one in (sources, receivers))
        return np.angle(second * first.conj(), deg=True) % 360, "angle from the source (degrees)"
    side = (receivers - sources)[:, np.ptp(points, axis=0).argmax()]
    return np.copysign(survey.offsets(), side), offset_label
