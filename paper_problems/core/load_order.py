"""DOLFINx's and PETSc's wheels find the MPI library only once mpi4py has loaded it."""

import importlib
from importlib.abc import MetaPathFinder


class MPIFirst(MetaPathFinder):
    """An entry for `sys.meta_path`, so that any of our modules can be a script's first import.

    It finds nothing itself. Loading MPI with the package would start it in child processes too.
    """

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name in ("dolfinx", "petsc4py"):
            importlib.import_module("mpi4py.MPI")
