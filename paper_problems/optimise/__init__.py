"""Optimisers. They see a problem as matrices, and know nothing of its mesh."""

from mpi4py import MPI  # noqa: F401  (MPI must load before PETSc)
