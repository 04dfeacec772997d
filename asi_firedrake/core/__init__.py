"""Tools on Firedrake, PETSc and MPI that every layer above shares."""

# It warns of an unsupported Firedrake, before an import below can fail on it.
from .. import internals  # noqa: F401
