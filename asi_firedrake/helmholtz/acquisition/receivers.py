"""Receivers inside the domain or on its boundary."""

from collections.abc import Sequence

import numpy as np
from FIAT import create_quadrature
from firedrake import FunctionSpace
from numpy.typing import ArrayLike

from ...core.fields import Mesh
from ...core.parallel import in_bulk
from ...core.points import tabulate
from ...spectral.known import require_boundary_ids
from .footprint import Footprint, Setting
from .sources import Sources, as_points


class Receivers:
    """Point receivers. They record the field, and keep the order in which they are given."""

    inside = True

    def __init__(self, points: ArrayLike) -> None:
        self.points = as_points(points, "receiver positions")
        self.weights = np.ones(len(self.points))

    def __len__(self) -> int:
        return len(self.points)

    def footprint(self, setting: Setting, which: np.ndarray) -> Footprint:
        return Footprint.at_points(setting, self.points[which])

    def unrecorded_waves(
        self, setting: Setting, sources: Sources, which: np.ndarray, nodes: np.ndarray
    ) -> np.ndarray | None:
        """The part of each source's wave at `nodes` that these receivers leave out, if any."""
        return None


class BoundaryReceivers(Receivers):
    """The field on a part of the boundary, with the misfit as its L2 norm there.

    `points` and `weights` are a Gauss rule of `degree` on each facet of `mesh` with one of the
    ids `boundary`, by default all. Give the observations at `points`.
    """

    def __init__(self, mesh: Mesh, boundary: int | Sequence[int] | None = None, degree: int = 6):
        facets, coordinates = mesh.exterior_facets, mesh.coordinates
        chosen = np.arange(facets.set.size)
        if boundary is not None:
            ids = tuple(np.atleast_1d(boundary).tolist())
            require_boundary_ids(mesh, ids)
            chosen = np.intersect1d(chosen, facets.subset(ids).indices)
        space = coordinates.function_space()
        vertices = coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
        corners = vertices[space.exterior_facet_node_map().values[chosen]]
        local_facets = facets.local_facet_dat.data_ro.ravel()[chosen]

        cell = FunctionSpace(mesh, "CG", 1).finat_element.fiat_equivalent.ref_el
        dimension = mesh.topological_dimension - 1
        rule = create_quadrature(cell.construct_subelement(dimension), degree)
        on_facet = np.reshape(rule.get_points(), (len(rule.get_weights()), dimension))
        rows = [np.empty((0, mesh.geometric_dimension + 1))]
        for facet in np.unique(local_facets):
            into_cell = cell.get_entity_transform(dimension, facet)
            cells = corners[local_facets == facet]
            points, frame = (
                tabulate(space, np.array([into_cell(point) for point in reference])) @ cells
                for reference in (on_facet, np.r_[np.zeros((1, dimension)), np.eye(dimension)])
            )
            edges = frame[:, 1:] - frame[:, :1]
            areas = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1)))
            weights = np.outer(areas, rule.get_weights())
            rows.append(np.c_[points.reshape(-1, points.shape[-1]), weights.ravel()])
        table = np.concatenate(in_bulk(mesh.comm).allgather(np.concatenate(rows)))
        # Sorted by position, so that the order does not depend on the number of ranks.
        extent = np.ptp(table[:, :-1]) or 1.0
        table = table[np.lexsort(np.round(table[:, -2::-1].T / extent * np.pi, 9))]
        super().__init__(table[:, :-1])
        self.weights = table[:, -1]
