"""Whether a residual is noise by its structure too, and if not, the likely causes in order."""

import functools

import numpy as np
import scipy.spatial

from ...inversion.history import Finding
from ..acquisition.survey import Survey
from ..misfit import Misfit
from .layout import ratio
from .report import listed, name_of

# Structure counts from so many standard errors, this share of the data's norm, and that share of
# the noise's misfit. The penalty leaves less.
_SIGNIFICANT, LEFT, _BESIDE_NOISE = 6.0, 0.05, 0.5
_BANDS, _NEIGHBOURS = 8, 6
# A channel stands out at this multiple of its neighbours' residual.
_OUTSTANDING = 2.0


def has_structure(
    survey: Survey, misfit: Misfit, predicted: np.ndarray, noise: float, mesh_error: float = 0.0
) -> bool:
    """In any source, band of offsets or frequency. `noise` may allow for more than twins show.

    A wave mesh whose error is large excuses nothing: the medium will have made up for it.
    """
    if (split := misfit.split(predicted)) is None:
        return False
    allowed = max(noise - split.noise.sum(), 0) / split.data.sum()
    left = LEFT + mesh_error * (mesh_error < LEFT)
    for groups in _groupings(survey).values():
        count, unshared, shared, data = (
            np.bincount(groups[split.rows], terms) for terms in (None, *split[1:])
        )
        least = np.maximum(_BESIDE_NOISE, ratio(np.array(_SIGNIFICANT), np.sqrt(count))) * unshared
        if (shared - allowed * data > np.maximum(least, left**2 * data)).any():
            return True
    return False


def badly_predicted(
    survey: Survey, misfit: Misfit, predicted: np.ndarray, rows: np.ndarray
) -> list:
    """The sources that stand out in `rows`, which the medium has not been fitted to."""
    if (split := misfit.split(predicted)) is None:
        return []
    source, held_out = survey.source[split.rows], rows[split.rows]
    count, unshared, shared, data = (
        np.bincount(source, held_out * terms, len(survey.sources)) for terms in (1.0, *split[1:])
    )
    least = np.maximum(1, ratio(np.array(_SIGNIFICANT), np.sqrt(count))) * unshared
    size = np.sqrt(ratio(shared.clip(0), data))
    is_large = (shared > least) & (size > 4 * LEFT)
    if survey.channels.towed and (points := survey.sources.points) is not None:
        # The shots at the ends of a towed line see ground that few others do.
        order = np.argsort(points[:, np.ptp(points, axis=0).argmax()])
        is_large[np.r_[order[: _NEIGHBOURS // 2], order[-_NEIGHBOURS // 2 :]]] = False
    return np.flatnonzero(is_large & _stands_out(size, survey.sources.points)).tolist()


def stuck(misfit: float, noise: float) -> Finding:
    message = (
        f"the misfit stayed at {misfit:.3g}, where noise explains {noise:.3g}: the model "
        "lacks something, or this is a wrong minimum. Compare with a run from another start"
    )
    return Finding("stuck", message, {"misfit": misfit, "noise_misfit": noise})


def surprising(survey: Survey, sources: list[int]) -> Finding:
    named = listed([name_of(survey.sources.points, one) for one in sources])
    message = (
        f"the medium from the lower frequencies predicted the next far worse for source "
        f"{named} than for the others: check that position, as a false spot can hide its error"
    )
    return Finding("held_out", message, {"source": sources})


def about_the_mesh(error: float) -> str:
    words = f"the wave mesh is about {100 * error:.2g}% off at the longest offset"
    return words + ": raise degree, which adds no unknowns, or points_per_wavelength" * (
        error > LEFT
    )


def diagnosis(
    survey: Survey, misfit: Misfit, predicted: np.ndarray, mesh_error: float = 0.0
) -> Finding:
    """Of a run that did not fit. `survey` holds the measurements of `misfit`."""
    squares = misfit.weights * np.abs(misfit.residual(predicted)) ** 2
    data, groupings = misfit.weights * np.abs(misfit.data) ** 2, _groupings(survey)
    groupings["receiver"] = survey.channels.of
    sizes = {
        name: np.sqrt(ratio(np.bincount(groups, squares), np.bincount(groups, data)))
        for name, groups in groupings.items()
    }
    by_frequency = zip(sizes["frequency"], survey.frequencies, strict=True)
    parts = [
        f"the residual is {listed([f'{size:.0%} at {one:g} Hz' for size, one in by_frequency])}"
    ]
    # Each cause, with the share of the residual that points to it.
    causes = [(0.5, "check the physics: density, attenuation, boundaries and the convention")]
    for name, members, name_for in (
        ("source", survey.sources, functools.partial(name_of, survey.sources.points)),
        ("receiver", survey.channels, survey.channels.name),
    ):
        size, held = sizes[name], np.bincount(groupings[name], squares) / squares.sum()
        points = None if members.points is None else members.points[: len(size)]
        order = np.argsort(-held, kind="stable")
        if len(worst := order[_stands_out(size, points)[order]]):
            named = listed([f"{name_for(one)} with {100 * held[one]:.2g}%" for one in worst])
            share = held[worst].sum()
            which = (
                "that hold most of it"
                if share > 0.5
                else f"that stand out hold {100 * share:.2g}% of it, and"
            )
            parts.append(f"the {name}s {which} are {named}")
            causes.append((2 * held[worst].sum(), f"check those {name}s' position and polarity"))
        else:
            parts.append(f"no {name} stands out")
    if len(offsets := sizes.get("offset", np.empty(0))) > 1:
        near, far = offsets[:2].mean(), offsets[-2:].mean()
        cause = (
            "check source_width, and whether the strongest values are clipped or should be muted"
        )
        causes.append((near / (near + far) - 0.1, cause))
    else:
        near = far = 1.0
    cause = "start nearer the truth or from a lower frequency, as a cycle may be skipped"
    causes.append((far / (near + far) - 0.1, cause))
    low, high = sizes["frequency"][[0, -1]]
    cause = "raise cells, points_per_wavelength or iterations_per_stage, or drop the top frequency"
    causes.append((high / (low + high) - 0.15, cause))
    if mesh_error > LEFT:
        causes.append((mesh_error / high, about_the_mesh(mesh_error)))
    advice = [f"({k}) {text}" for k, (_, text) in enumerate(sorted(causes, reverse=True)[:3], 1)]
    details = {f"by_{name}": size.tolist() for name, size in sizes.items()}
    return Finding("residual", f"{'; '.join(parts)}. To try: {'; '.join(advice)}", details)


def _groupings(survey: Survey) -> dict[str, np.ndarray]:
    groupings = {
        "frequency": np.searchsorted(survey.frequencies, survey.frequency),
        "source": survey.source,
    }
    if survey.has_offsets:
        edges = np.quantile(survey.offsets(), np.arange(1, _BANDS) / _BANDS)
        bands = np.searchsorted(edges * (1 + 1e-9), survey.offsets())
        groupings["offset"] = np.unique(bands, return_inverse=True)[1]
    return groupings


def _stands_out(sizes: np.ndarray, points: np.ndarray | None) -> np.ndarray:
    """An error of the model changes smoothly along an array, and a channel's fault does not."""
    live = np.flatnonzero(sizes > 0)
    usual = np.full(len(sizes), np.median(sizes[live]) if len(live) else np.inf)
    if points is not None and len(live) > _NEIGHBOURS:
        tree = scipy.spatial.KDTree(points[live], balanced_tree=False)
        nearby = tree.query(points[live], k=np.arange(2, _NEIGHBOURS + 2))[1]
        usual[live] = np.maximum(usual[live], np.median(sizes[live][nearby], axis=1))
    return sizes > _OUTSTANDING * usual
