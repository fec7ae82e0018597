"""Linear algebra: assembly, block systems, Krylov methods, multigrid and SNES."""

from mpi4py import MPI  # noqa: F401  (MPI must load before PETSc)
