"""In words and numbers: what was set aside or corrected."""

import numpy as np

from ...inversion.history import Finding
from ..acquisition.survey import Survey
from .faults import Faults
from .layout import complex_median


def findings(
    survey: Survey, faults: Faults, given_loss: float | None, spreading: str = "line"
) -> list[Finding]:
    found = [
        *_spikes(survey, faults),
        *_receivers(survey, faults),
        *_sources(survey, faults),
        *_shots(survey, faults),
        *_geometry(survey, faults),
    ]
    if faults.loss is not None:
        message = f"the waves were given {_quality(faults.loss)} in place of {_quality(given_loss)}"
        is_line = spreading == "line" and survey.receivers.points.shape[1] == 2
        if is_line and faults.loss > (given_loss or 0):
            message += (
                ". The spreading of point sources looks the same in 2-D: if yours are points, try "
                'spreading = "point"'
            )
        found.append(Finding("quality", message, {"attenuation": faults.loss, "given": given_loss}))
    return found


def _spikes(survey: Survey, faults: Faults) -> list[Finding]:
    rows = np.flatnonzero(faults.value_weights < 1)
    if not len(rows):
        return []
    aside = int((faults.value_weights[rows] < 0.5).sum())
    message = f"{aside:,} of the {len(survey):,} values were set aside as spikes or blanks"
    if aside < len(rows):
        message += f", and {len(rows) - aside:,} more given less weight"
    columns = {name: getattr(survey, name)[rows] for name in ("frequency", "source")}
    columns["receiver"] = survey.channels.of[rows]
    columns["weight"] = faults.value_weights[rows]
    return [Finding("spikes", message, {name: one.tolist() for name, one in columns.items()})]


def _receivers(survey: Survey, faults: Faults) -> list[Finding]:
    weights, gains, points = (
        faults.receiver_weights,
        faults.receiver_factors,
        survey.channels.points,
    )
    free = faults.free_receivers & (weights > 0)
    is_reversed = free & (gains.real < -0.5 * np.abs(gains))
    kinds = {
        "dead_receivers": (weights == 0, "set aside as dead"),
        "noisy_receivers": ((weights > 0) & (weights < 1), "noisy, and given less weight"),
        "reversed_receivers": (is_reversed, "reversed, and turned back"),
        "receiver_gains": (free & ~is_reversed, "corrected for their gains"),
    }
    found, count = [], len(np.unique(survey.channels.of))
    for kind, (marked, what) in kinds.items():
        if not len(which := np.flatnonzero(marked)):
            continue
        details = {"receiver": which.tolist(), "position": points[which].tolist()}
        if (numbers := survey.channels.numbers) is not None:
            details["channel"] = numbers[which].tolist()
        if kind in ("dead_receivers", "noisy_receivers"):
            details["weight"] = weights[which].tolist()
        else:
            details |= _polar(gains[which])
        if kind == "receiver_gains":
            what += f", {np.sqrt(np.mean(np.abs(gains[which] - 1) ** 2)):.0%} off on average"
        named = listed([survey.channels.name(one) for one in which])
        message = f"{len(which)} of the {count} receivers were {what}: {named}"
        found.append(Finding(kind, message, details))
    return found


def _sources(survey: Survey, faults: Faults) -> list[Finding]:
    found, frequencies, factors = [], survey.frequencies, faults.shot_factors
    if faults.free_calibration:
        tied = ~faults.free_sources
        shared = complex_median(factors[:, tied if tied.any() else ~tied], axis=1)
        factors = factors / shared[:, None]
        named = listed(
            [f"{_factor(c)} at {f:g} Hz" for c, f in zip(shared, frequencies, strict=True)]
        )
        details = {"frequency": frequencies.tolist(), **_polar(shared)}
        found.append(Finding("calibration", f"all sources were given a factor of {named}", details))
    if len(which := np.flatnonzero(faults.free_sources)):
        points = survey.sources.points
        named = listed(
            [f"{name_of(points, one)} {_fault(factors[:, one], frequencies)}" for one in which]
        )
        details = {
            "source": which.tolist(),
            "frequency": frequencies.tolist(),
            **_polar(factors.T[which]),
        }
        if points is not None:
            details["position"] = points[which].tolist()
        message = (
            f"{len(which)} of the {len(np.unique(survey.source))} sources were corrected: {named}"
        )
        found.append(Finding("sources", message, details))
    return found


def _fault(factors: np.ndarray, frequencies: np.ndarray) -> str:
    """What a source's factors at these frequencies amount to."""
    if (np.abs(factors + 1) < 0.3).all():
        return "is reversed"
    omega, worst = 2 * np.pi * frequencies, np.abs(factors - 1).argmax()
    delay = np.unwrap(np.angle(factors)) @ omega / (omega @ omega)
    left = np.linalg.norm(factors - np.exp(1j * omega * delay))
    if left < 0.5 * np.linalg.norm(factors - factors.mean()):
        return f"is {_lateness(delay)}"
    return f"has {_factor(factors[worst])} at {frequencies[worst]:g} Hz"


def _shots(survey: Survey, faults: Faults) -> list[Finding]:
    found, weights = [], faults.shot_weights
    for kind, marked, what in (
        ("dead_shots", weights == 0, "all zeros, and set aside"),
        ("noisy_shots", (weights > 0) & (weights < 1), "noisy, and given less weight"),
    ):
        if not marked.any():
            continue
        frequency, source = np.nonzero(marked)
        whole, always = np.all(marked, axis=1), np.all(marked, axis=0)
        rest = ~whole[frequency] & ~always[source]
        hertz, points = survey.frequencies, survey.sources.points
        named = [f"all at {one:g} Hz" for one in hertz[whole]]
        named += [f"source {name_of(points, one)}" for one in np.flatnonzero(always)]
        named += [
            f"source {name_of(points, s)} at {hertz[f]:g} Hz"
            for f, s in zip(frequency[rest], source[rest], strict=True)
        ]
        details = {
            "frequency": hertz[frequency].tolist(),
            "source": source.tolist(),
            "weight": weights[marked].tolist(),
        }
        if kind == "noisy_shots":
            what += f", down to {weights[marked].min():.2g}"
        found.append(Finding(kind, f"{len(source)} shots were {what}: {listed(named)}", details))
    return found


def _geometry(survey: Survey, faults: Faults) -> list[Finding]:
    found, elements = [], survey.elements

    def name(one: np.integer) -> str:
        place = survey.channels.name(one) if one < elements.channels else name_of(points, one)
        return f"{elements.role(one)} {place}"

    def described(which: np.ndarray) -> dict[str, list]:
        return {"role": list(map(elements.role, which)), "stated": points[which].tolist()}

    points, distances = elements.points, np.linalg.norm(faults.shifts, axis=1)
    if len(which := np.flatnonzero(distances)):
        farthest, moved = which[np.argsort(-distances[which])], points + faults.shifts
        named = listed([f"{name(one)} to {name_of(moved, one)}" for one in farthest], 3)
        message = (
            f"{len(which)} of the {len(elements)} positions were corrected, by "
            f"{distances[which].mean():.2g} on average: {named}"
        )
        details = described(which) | {"position": moved[which].tolist()}
        found.append(Finding("positions", message, details))
    if len(which := np.flatnonzero(delays := faults.delays)):
        longest = which[np.argsort(-np.abs(delays[which]))]
        named = listed([f"{name(one)} is {_lateness(delays[one])}" for one in longest], 3)
        message = f"{len(which)} of the {elements.channels} channels were given a delay: {named}"
        details = described(which) | {"delay": delays[which].tolist()}
        found.append(Finding("delays", message, details))
    return found


def _lateness(delay: float) -> str:
    return f"{abs(delay):.3g} s {'late' if delay > 0 else 'early'}"


def name_of(points: np.ndarray | None, number: int | np.integer) -> str:
    """A file does not number its sources and receivers, so a position names them best."""
    if points is None:
        return f"number {number}"
    return f"({', '.join(f'{coordinate:.6g}' for coordinate in points[number])})"


def listed(items: list[str], most: int = 6) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def _factor(value: complex) -> str:
    return f"{abs(value):.3g} exp({np.angle(value):.2f}i)"


def _polar(values: np.ndarray) -> dict[str, list]:
    return {"amplitude": np.abs(values).tolist(), "phase": np.angle(values).tolist()}


def _quality(loss: float | None) -> str:
    return f"Q = {1 / loss:.3g}" if loss else "no attenuation"
