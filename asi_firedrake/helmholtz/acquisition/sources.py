"""Sources inside the domain or on its boundary."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse
import ufl
from firedrake import SpatialCoordinate, TestFunction, assemble, ds, dx
from numpy.typing import ArrayLike

from ...core.fields import Expression
from ...core.points import locate
from ...errors import InputError
from .footprint import Footprint, Setting

_GAUSSIAN_REACH = 5.0
# From the position and omega to a real value, or to the real and the imaginary part.
Load: TypeAlias = Callable[[Expression, Expression], Expression | tuple[Expression, Expression]]


def as_points(points: ArrayLike, what: str) -> np.ndarray:
    array = np.array(points, dtype=float)
    if array.ndim != 2 or not len(array) or array.shape[1] > 3:
        raise InputError(f"{what} must have shape (count, dimension), not {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{what} hold NaN or infinity")
    return array


class Sources:
    """A numbered set of sources. `points` are their positions, if they have any."""

    points: np.ndarray | None = None
    inside = True
    boundary_ids: tuple[int, ...] = ()

    def __len__(self) -> int:
        assert self.points is not None
        return len(self.points)

    def footprint(self, setting: Setting, which: np.ndarray) -> Footprint:
        """The load vectors of the sources numbered `which`."""
        raise NotImplementedError

    def medium_dependent_forms(
        self, setting: Setting, source: int, v: Expression
    ) -> list[ufl.Form | None]:
        """The real and imaginary parts of a load, if the medium enters it."""
        return []


class PointSources(Sources):
    """Unit point sources or, with a `width` s, Gaussians exp(-r^2 / 2 s^2) of unit integral."""

    points: np.ndarray

    def __init__(self, points: ArrayLike, width: float | None = None) -> None:
        self.points = as_points(points, "source positions")
        if width is not None and not 0 < width < np.inf:
            raise InputError(f"the source width must be positive, not {width}")
        self.width = width

    def footprint(self, setting: Setting, which: np.ndarray) -> Footprint:
        space = setting.discretisation.space
        if self.width is None:
            return Footprint.at_points(setting, self.points[which])
        rows = []
        for centre in self.points[which]:
            points, weights = self._quadrature(centre, self.width, setting)
            stencils = locate(space, points)
            weights *= stencils.distances < 1e-8
            rows.append(scipy.sparse.csr_array(weights[None]) @ stencils.owned_columns())
        return Footprint(scipy.sparse.vstack(rows, format="csr"))

    @staticmethod
    def _quadrature(
        centre: np.ndarray, width: float, setting: Setting
    ) -> tuple[np.ndarray, np.ndarray]:
        """The midpoint rule on a grid of its own, since the mesh need not resolve the source."""
        spacing = min(width, setting.cell_size / 2) / (4 if len(centre) < 3 else 2)
        reach = centre[:, None] + _GAUSSIAN_REACH * width * np.array([-1, 1])
        positions, weights = [], []
        for middle, (low, high) in zip(centre, np.clip(reach.T, *setting.box.T).T, strict=True):
            count = int(np.ceil((high - low) / spacing - 1e-6))
            positions.append(low + (np.arange(count) + 0.5) * (high - low) / count)
            bell = np.exp(-0.5 * ((positions[-1] - middle) / width) ** 2)
            weights.append(bell * (high - low) / (count * width * np.sqrt(2 * np.pi)))
        grid = np.stack(np.meshgrid(*positions, indexing="ij"), axis=-1).reshape(-1, len(centre))
        return grid, functools.reduce(np.multiply.outer, weights).ravel()


@dataclass(frozen=True, kw_only=True)
class Source:
    """A source given in UFL: `f` in the volume, and `g` as the data of the boundary condition.

    Each is a function of `(x, omega)` that returns an expression, or a pair of them for the real
    and the imaginary part. `g` acts on the boundaries with the ids `boundary`, by default all.
    With a density, it is the data of that condition divided by the density.
    """

    f: Load | None = None
    g: Load | None = None
    boundary: int | tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        if not (callable(self.f) or callable(self.g)):
            raise InputError("a Source needs f or g, as a function of (x, omega)")


class FormSources(Sources):
    def __init__(self, sources: Sequence[Source]) -> None:
        if not sources or not all(isinstance(source, Source) for source in sources):
            raise InputError("sources must be PointSources, an illumination or a list of Source")
        self.sources = list(sources)
        named = [source.boundary for source in sources if source.boundary is not None]
        self.boundary_ids = tuple(int(one) for ids in named for one in np.atleast_1d(ids))

    def __len__(self) -> int:
        return len(self.sources)

    def footprint(self, setting: Setting, which: np.ndarray) -> Footprint:
        space = setting.discretisation.space
        loads = np.zeros((len(which), space.dof_dset.size), dtype=complex)
        for load, source in zip(loads, which, strict=True):
            forms = self._forms(setting, source, TestFunction(space))
            for unit, form in zip((1, 1j), forms, strict=True):
                if form:
                    load += unit * assemble(form).dat.data_ro
        return Footprint(scipy.sparse.csr_array(loads))

    def medium_dependent_forms(
        self, setting: Setting, source: int, v: Expression
    ) -> list[ufl.Form | None]:
        if self.sources[source].g is None or not setting.discretisation.equation.has_medium_in_flux:
            return []
        return self._forms(setting, source, v)

    def _forms(self, setting: Setting, index: int, v: Expression) -> list[ufl.Form | None]:
        waves, source = setting.discretisation, self.sources[index]
        mesh, degree = waves.space.mesh(), 2 * waves.space.ufl_element().degree() + 4
        where = "everywhere" if source.boundary is None else source.boundary
        terms = (
            (source.f, v, dx(domain=mesh, degree=degree)),
            (
                source.g,
                waves.boundary_medium * v if waves.equation.has_medium_in_flux else v,
                ds(where, domain=mesh, degree=degree),
            ),
        )
        waves.omega.assign(setting.omega)
        forms = [0, 0]
        for function, test, measure in terms:
            if function is not None:
                value = function(SpatialCoordinate(mesh), waves.omega)
                for part, factor in enumerate(value if isinstance(value, tuple) else (value,)):
                    if not isinstance(ufl.as_ufl(factor), ufl.classes.Zero):
                        forms[part] += factor * test * measure
        return [form or None for form in forms]
