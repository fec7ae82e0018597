"""PETSc pieces that the papers share."""

from mpi4py import MPI  # noqa: F401  (MPI must load before PETSc)
