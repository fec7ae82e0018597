"""The mathematics: each paper's weak forms in UFL, and the elements that FEniCSx lacks."""

from mpi4py import MPI  # noqa: F401  (MPI must load before DOLFINx and PETSc)
