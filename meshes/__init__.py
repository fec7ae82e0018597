"""Build, read, refine and distribute simplex meshes, and move functions between them."""

import signal
from contextlib import suppress

from mpi4py import MPI  # noqa: F401  (MPI must load before DOLFINx and PETSc)

import dolfinx  # isort: skip

if tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 11):
    raise ImportError(f"paper-problems needs DOLFINx 0.11, but this is {dolfinx.__version__}")

# PETSc has taken this signal from Python, and would abort all ranks when a pipe's reader has gone.
with suppress(ValueError):  # outside the main thread
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)

from meshes.domain import Domain, MeshError
from meshes.reading import read
from meshes.refinement import refine
from meshes.shapes import ball, cube, disc, interval, l_shape, square
from meshes.transfer import transfer

__all__ = [
    "Domain",
    "MeshError",
    "ball",
    "cube",
    "disc",
    "interval",
    "l_shape",
    "read",
    "refine",
    "square",
    "transfer",
]
