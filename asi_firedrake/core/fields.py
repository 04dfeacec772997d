"""Firedrake functions as NumPy arrays of the values that this rank owns.

Firedrake keeps a copy of a number in "R" on every rank. Here it is one node, which rank 0 owns.
"""

from typing import TypeAlias

import numpy as np
from firedrake import (
    MIN,
    Cofunction,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    VectorFunctionSpace,
    as_ufl,
    assemble,
    dx,
    interpolate,
)
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating
from ufl.core.expr import Expr

from ..errors import InputError
from .elements import described, highest_degree, is_continuous, is_linear, is_number
from .parallel import anywhere, extremes, total

Mesh: TypeAlias = MeshGeometry
Space: TypeAlias = WithGeometry
# A UFL expression, which may be a Function or a plain number.
Expression: TypeAlias = Expr | float


def node_count(space: Space) -> int:
    return int(space.comm.rank == 0) if is_number(space) else space.dof_dset.size


def as_function(space: Space, values: np.ndarray | float, name: str | None = None) -> Function:
    function = Function(space, name=name)
    function.dat.data_wo[...] = space.comm.bcast(values) if is_number(space) else values
    return function


def as_cofunction(space: Space, values: np.ndarray) -> Cofunction:
    cofunction = Cofunction(space.dual())
    cofunction.dat.data_wo[...] = space.comm.bcast(values) if is_number(space) else values
    return cofunction


def values_of(field: Function | Cofunction) -> np.ndarray:
    return field.dat.data_ro[: node_count(field.function_space())].copy()


def nodal_values(space: Space, expression: Expression) -> np.ndarray:
    """A number, a Function or a UFL expression at the nodes of `space`."""
    if isinstance(expression, int | float) or is_number(space):
        return np.full(node_count(space), float(expression))
    if isinstance(expression, Function) and expression.function_space() == space:
        # Interpolation would multiply an infinite bound by zero.
        return values_of(expression)
    with stop_annotating():
        return values_of(Function(space).interpolate(expression))


def node_coordinates(space: Space) -> np.ndarray:
    mesh = space.mesh()
    if is_number(space):
        return np.zeros((node_count(space), mesh.geometric_dimension))
    vector_space = VectorFunctionSpace(mesh, space.ufl_element())
    if is_continuous(mesh.coordinates.function_space()) or not highest_degree(space):
        points = nodal_values(vector_space, SpatialCoordinate(mesh))
    else:
        # A node on the seam of a periodic mesh has two positions, and always gets the lesser.
        with stop_annotating():
            least = interpolate(SpatialCoordinate(mesh), vector_space, access=MIN)
            points = values_of(assemble(least))
    return points.reshape(-1, mesh.geometric_dimension)


def positions_of(space: Space) -> np.ndarray:
    """Of the nodes of a scalar, vector or tensor space. All zero if they are no point values."""
    mesh, element = space.mesh(), space.ufl_element()
    scalars = FunctionSpace(mesh, element.sub_elements[0]) if element.num_sub_elements else space
    if scalars.value_shape == () and is_nodal(scalars):
        return node_coordinates(scalars)
    return np.zeros((node_count(space), mesh.geometric_dimension))


def node_volumes(space: Space) -> np.ndarray:
    """Each node's positive share of the domain. Up to degree 1, its basis function's integral."""
    with stop_annotating():
        integrals = values_of(assemble(TestFunction(space) * dx))
        if highest_degree(space) <= 1:
            return integrals
        squares = values_of(
            assemble(TrialFunction(space) * TestFunction(space) * dx, diagonal=True)
        )
    volume, trace = total(space.comm, np.array([integrals.sum(), squares.sum()]))
    return volume / trace * squares


def boundary_values(field: Function) -> np.ndarray:
    nodes = DirichletBC(field.function_space(), 0, "on_boundary").nodes
    return field.dat.data_ro_with_halos[nodes]


def bounding_box(mesh: Mesh) -> np.ndarray:
    """The (least, greatest) coordinate along each axis."""
    coordinates = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    return np.stack(extremes(mesh.comm, coordinates), axis=1)


def require_real_build() -> None:
    if np.issubdtype(PETSc.ScalarType, np.complexfloating):
        raise InputError(
            "this Firedrake is built for complex scalars, which pyadjoint cannot tape: "
            "use the ordinary real build"
        )


def require_medium(field: object, name: str) -> None:
    """Refuse anything but a finite, scalar, continuous, piecewise linear Function."""
    space = _finite(field, name).function_space()
    if space.mesh().extruded or space.value_shape != () or not is_linear(space):
        raise InputError(
            f'{name} must be in a scalar FunctionSpace(mesh, "CG", 1), not {space.ufl_element()}'
        )


def require_field(field: object, name: str) -> None:
    """Refuse anything but a finite, scalar Function whose coefficients are its values."""
    space = _finite(field, name).function_space()
    if space.value_shape != ():
        raise InputError(
            f"{name} must be scalar, not of shape {space.value_shape}: "
            "give each component a control of its own"
        )
    if not space.mesh().topological_dimension:
        raise InputError(f"{name} must be on a mesh with cells, not on a VertexOnlyMesh")
    if not is_nodal(space):
        raise InputError(
            f"{name} must be in a space of point values, such as CG, DG or KMV, "
            f"not {space.ufl_element()}"
        )


def is_nodal(space: Space) -> bool:
    """Whether a scalar space's coefficients are values at points."""
    element = space.ufl_element()
    if described(element) is None or element.mapping() != "identity":
        return False
    if is_linear(space) or not highest_degree(space):
        return True
    try:
        ones = nodal_values(space, as_ufl(1.0))
    except NotImplementedError:
        return False
    return not anywhere(space.comm, not np.allclose(ones, 1))


def _finite(field: object, name: str) -> Function:
    require_real_build()
    if not isinstance(field, Function):
        raise InputError(f"{name} must be a Firedrake Function, not {type(field).__name__}")
    if anywhere(field.comm, not all(np.isfinite(part.data_ro).all() for part in field.dat)):
        raise InputError(f"{name} holds NaN or infinity")
    return field
