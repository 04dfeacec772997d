"""From one search space to the next: decompose, merge, filter, truncate."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core import ledger
from ...core.memory import require_memory
from ...core.parallel import total
from ...spectral.adapt import change_of_background, filtered, merge, most_sensitive, truncate
from ...spectral.basis import products
from ...spectral.eigen import lowest_eigenpairs, refined_modes
from ..parts import Attempt, Prior
from ..priors.calibration import NOISE_SAMPLES, illumination
from ..settings import LITERAL, Published
from ..state import number, rows, vector
from ..unknown import Unknown


class _Shares(NamedTuple):
    eps: float
    last_eps: float
    truncation: float


# Chosen on the five inclusions and on the two salt bodies.
# eps over the mean slope, before the last stage and in it; and the truncation's tolerance over the
# filter's. Unless the modes keep close to the medium, a start's own interfaces drift, and the steps
# never fall below a given tolerance.
_LOOSE, _CLOSE = _Shares(0.3, 0.3, 0.33), _Shares(0.1, 0.03, 0.25)
# The filter's norm is weighted by the illumination to this power, reached over so many iterations.
_LIGHT, _ITERATIONS_TO_LIGHT = 0.8, 4
# The damping of rough steps over the filter's.
_DAMPING = 6.0
# Modes are left out while their sensitivities add up to less than this share of the noise's.
_INSENSITIVE = 0.3
# The ceiling on the new modes, over the first space's dimension.
_MOST_MODES = 4


@dataclass
class Searched:
    """A parameter's search space, and the tolerance that shapes the next."""

    background: np.ndarray = vector("background", carried=True)
    basis: np.ndarray | None = rows("basis", carried=True)
    quotients: list[float] = number("quotients", ())
    # The last eigenfunctions, if they are refined by sweeps.
    modes: np.ndarray | None = rows("modes", carried=True)
    eps_psi: float | None = number("eps_psi")
    # The misfit's curvature, over the misfit, as the last inner solve saw it.
    curvature: float | None = number("curvature")
    # Outer iterations so far, over all stages.
    age: int = number("age", 0)


@dataclass(frozen=True)
class Start:
    """Where an inner solve begins. `weights` gives the norm of a change of the coefficients.

    `metric` is a guess at the shape of the misfit's Hessian.
    """

    coefficients: np.ndarray
    weights: np.ndarray
    metric: np.ndarray
    # Samples of the noise's derivative, in rows.
    noise: np.ndarray | None = None


@dataclass(frozen=True)
class Truncation(Prior[Start]):
    """The paper's prior: no penalty, but a space of few modes."""

    settings: Published

    keeps = (Searched,)

    def adapt(self, attempt: Attempt) -> list[Start]:
        objective, settings = attempt.objective, self.settings
        if settings.literal:
            return [
                number_space(unknown) if unknown.is_number else literal_space(unknown, settings)
                for unknown in attempt.unknowns
            ]
        samples = [objective.derivative(), *map(objective.noise_derivative, range(NOISE_SAMPLES))]
        return [
            replace(
                number_space(unknown)
                if unknown.is_number
                else adaptive_space(unknown, settings, duals, attempt.is_last),
                noise=duals[1:],
            )
            for unknown, duals in zip(
                attempt.unknowns, map(np.array, zip(*samples, strict=True)), strict=True
            )
        ]


def tolerance_of(state: Searched, settings: Published) -> float:
    return state.eps_psi or settings.eps_psi or LITERAL["eps_psi"]


def literal_space(unknown: Unknown, settings: Published) -> Start:
    state, background = unknown.states[Searched], _background(unknown, settings, False)
    interior = unknown.w - background
    if settings.subtract_background:
        _shape_operator(unknown, settings, interior, False)
    if state.basis is None:
        basis = _modes(unknown, settings, _count(unknown, settings))
        energy, start = _energy_and_coefficients(unknown, basis, interior)
    else:
        modes = _modes(unknown, settings, settings.new_modes or len(state.basis))
        merged = _merged(unknown, modes, background)
        energy, target = _energy_and_coefficients(unknown, merged, interior)
        indicator = filtered(energy, target, tolerance_of(state, settings))[0]
        kept = _truncated(unknown, settings, indicator)
        basis, energy = merged[kept], energy[np.ix_(kept, kept)]
        start = (indicator if settings.start_from_filtered else target)[kept]
    _aim(unknown, background, basis, energy)
    return Start(start, np.eye(len(start)), np.eye(len(start)))


def adaptive_space(
    unknown: Unknown, settings: Published, duals: np.ndarray, last_stage: bool
) -> Start:
    """`duals` are the misfit's derivative, and then samples of the noise's."""
    operator, state, w = unknown.operator, unknown.states[Searched], unknown.w
    # The first modes could not make up for what another background lacks of the start.
    background = w if state.basis is None else _background(unknown, settings, last_stage)
    interior = w - background
    shaped = interior if settings.subtract_background else w
    # A start that is not uniform has interfaces to move, which takes modes gathered around them.
    gathers = state.basis is not None and not unknown.starts_uniform()
    if gathers or state.basis is None or settings.subtract_background:
        _shape_operator(unknown, settings, shaped, last_stage, sharpened=gathers)
    light = illumination(unknown, duals[1:]) ** (_LIGHT * min(state.age / _ITERATIONS_TO_LIGHT, 1))
    light *= operator.volumes / operator.mean(light)

    basis = modes = _modes(unknown, settings, _count(unknown, settings))
    if state.basis is not None:
        basis = _merged(unknown, modes, background)
    if not gathers:
        # The filter spares the interfaces, whose corners it would round off.
        _shape_operator(unknown, settings, shaped, last_stage, sharpened=True)
    energy, start = _energy_and_coefficients(unknown, basis, interior)
    with ledger.phase("dense products"):
        weights = total(unknown.comm, basis @ (basis * light).T)
    if state.basis is None:
        _aim(unknown, background, basis, energy)
        return Start(start, weights, weights + _DAMPING * energy / np.diag(energy).mean())

    indicator, strength = filtered(energy, start, tolerance_of(state, settings), weights)
    # Of the old space, only the indicator's part in it is worth keeping: one direction.
    turn = np.eye(len(modes) + 1, len(basis))
    if (rest := np.linalg.norm(indicator[len(modes) :])) > 0:
        turn[-1, len(modes) :] = indicator[len(modes) :] / rest
    turn = turn[: len(modes) + int(rest > 0)]
    metric = weights + _DAMPING * strength * energy
    kept = _truncated(unknown, settings, turn @ indicator)
    if settings.sensitive:
        others = np.setdiff1d(np.arange(len(modes)), kept)
        pulls = total(unknown.comm, duals @ modes.T)[:, others] ** 2 / np.diag(metric)[others]
        added = most_sensitive(pulls[0], _INSENSITIVE * pulls[1:].mean(axis=0).sum())
        kept = np.r_[kept, others[added]][: settings.max_modes]
    turn = turn[kept]
    with ledger.phase("dense products"):
        _aim(unknown, background, turn @ basis, turn @ energy @ turn.T)
    start = turn @ (indicator if settings.start_from_filtered else start)
    return Start(start, turn @ weights @ turn.T, turn @ metric @ turn.T)


def number_space(unknown: Unknown) -> Start:
    """A number in "R" has one direction, and nothing to filter."""
    one = np.ones_like(unknown.w)
    _aim(unknown, unknown.w, one[None] / unknown.operator.norm(one), np.zeros((1, 1)))
    return Start(np.zeros(1), np.eye(1), np.eye(1))


def _shares(unknown: Unknown, settings: Published) -> _Shares:
    return _LOOSE if unknown.starts_uniform() and not settings.has_units() else _CLOSE


def _shape_operator(
    unknown: Unknown, settings: Published, w: np.ndarray, last_stage: bool, sharpened: bool = False
) -> None:
    operator, slope = unknown.operator, unknown.smoother.slope(w)
    mean_slope = operator.mean(slope)
    is_flat = mean_slope * unknown.smoother.domain_size < 1e-9 * unknown.scale
    sharpened = sharpened and not is_flat
    operator.emphasis.dat.data_wo[:] = unknown.smoother.emphasis(slope) if sharpened else 1.0
    shares = _shares(unknown, settings)
    eps = 1.0 if is_flat else (shares.last_eps if last_stage else shares.eps) * mean_slope
    operator.update(w, settings.eps or eps)


def _background(unknown: Unknown, settings: Published, last_stage: bool) -> np.ndarray:
    _shape_operator(unknown, settings, unknown.w, last_stage)
    return unknown.operator.background(unknown.w)


def _merged(unknown: Unknown, modes: np.ndarray, background: np.ndarray) -> np.ndarray:
    operator, state = unknown.operator, unknown.states[Searched]
    assert state.basis is not None
    change = change_of_background(operator.mass, state.background, background)
    return merge(operator.mass, modes, change, state.basis)


def _energy_and_coefficients(
    unknown: Unknown, basis: np.ndarray, field: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    operator = unknown.operator
    return products(operator.stiffness, basis, basis), products(operator.mass, basis, field)


def _count(unknown: Unknown, settings: Published) -> int:
    """How many modes to compute. They grow with the space if the start has interfaces to hold."""
    basis, least = unknown.states[Searched].basis, 2 * settings.modes
    if basis is None:
        return min(settings.modes, settings.max_modes)
    most = least if unknown.starts_uniform() else _MOST_MODES * settings.modes
    return settings.new_modes or int(np.clip(2 * len(basis), least, most))


def _modes(unknown: Unknown, settings: Published, count: int) -> np.ndarray:
    operator, state = unknown.operator, unknown.states[Searched]
    count = min(count, operator.unknowns)
    if state.basis is not None:
        needed = 3 * 8 * unknown.space.dim() * (count + len(state.basis))
        require_memory(unknown.comm, needed, "the merged space", "lower max_modes")
    if settings.eigen_sweeps is None:
        return lowest_eigenpairs(operator, count)[1]
    last = unknown.w[None][:0] if state.modes is None else state.modes
    state.modes = refined_modes(operator, count, last, settings.eigen_sweeps)
    return state.modes


def _truncated(unknown: Unknown, settings: Published, indicator: np.ndarray) -> np.ndarray:
    """The indices to keep. Where the data do not choose eps_psi, it follows the dimension."""
    state = unknown.states[Searched]
    assert state.basis is not None
    is_chosen, tolerance = settings.eps_psi is None, tolerance_of(state, settings)
    tolerance *= _shares(unknown, settings).truncation if is_chosen else 1
    kept, following = truncate(
        indicator, len(state.basis), tolerance, settings.rho_0, settings.rho_1
    )
    state.eps_psi = state.eps_psi if is_chosen else following
    return kept[: settings.max_modes]


def _aim(unknown: Unknown, background: np.ndarray, basis: np.ndarray, energy: np.ndarray) -> None:
    state, quotients = unknown.states[Searched], np.diag(energy)
    state.basis, state.background, state.quotients = basis, background, quotients.tolist()
    unknown.search_in(background, basis, quotients)
