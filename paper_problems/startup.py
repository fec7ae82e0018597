"""Load PETSc and DOLFINx, see that they suit us, and take back the signals that end a process."""

import signal
from contextlib import suppress
from functools import cache


@cache
def load_petsc() -> None:
    """Raises ImportError for a build with other numbers than real ones in double precision."""
    from mpi4py import MPI  # noqa: F401  (MPI must load before DOLFINx and PETSc)
    from petsc4py import PETSc

    # PETSc reports these requests to end as a crash, and catches SIGHUP even under nohup. Python
    # still knows the handlers from before.
    for number in (signal.SIGTERM, signal.SIGHUP):
        with suppress(ValueError, TypeError):  # outside the main thread, or not set from Python
            signal.signal(number, signal.getsignal(number))

    import dolfinx
    import numpy as np

    for scalar in (PETSc.ScalarType, getattr(dolfinx, "default_scalar_type", np.float64)):
        if np.dtype(scalar) != np.float64:
            raise ImportError(
                "paper-problems needs PETSc and DOLFINx with real scalars in double precision, "
                f"but these have {np.dtype(scalar)}. See docs/install.md in the project"
            )
