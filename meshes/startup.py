"""Load MPI, PETSc and DOLFINx, see that they suit us, and take back PETSc's signals."""

import signal
from contextlib import suppress

import numpy as np
from mpi4py import MPI  # noqa: F401  (MPI must load before DOLFINx and PETSc)
from petsc4py import PETSc

import dolfinx  # isort: skip


def _require_suitable_build() -> None:
    major, minor = dolfinx.__version__.split(".")[:2]
    if (int(major), int(minor)) < (0, 11):
        raise ImportError(f"paper-problems needs DOLFINx 0.11, but this is {dolfinx.__version__}")
    for scalar in (PETSc.ScalarType, dolfinx.default_scalar_type):
        if np.dtype(scalar) != np.float64:
            raise ImportError(
                "paper-problems needs PETSc and DOLFINx with real scalars in double precision, "
                f"but these have {np.dtype(scalar)}. See docs/install.md in the project"
            )


def _restore_signals() -> None:
    """PETSc's handlers report a closed pipe or a request to end as a crash.

    Python does not know of them, so setting the handlers that it knows puts the old ones back.
    """
    for number in (signal.SIGPIPE, signal.SIGTERM, signal.SIGHUP):
        with suppress(ValueError, TypeError):  # outside the main thread, or not set from Python
            signal.signal(number, signal.getsignal(number))


_restore_signals()
_require_suitable_build()
