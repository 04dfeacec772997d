"""Tools on Firedrake, PETSc and MPI that every layer above shares."""
