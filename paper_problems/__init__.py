"""Five papers on PDE-constrained optimal control, as solvers and as reproductions."""

import importlib
import os
import re
from typing import Any

__version__ = "0.1.0"

#: Each paper's package and its problem class.
PAPERS = {
    "langer2023": "Tracking",
    "gong2008": "SourceRecovery",
    "hou2014": "ControlConstrained",
    "liu2009": "StateConstrained",
    "jeon2013": "FluxControl",
}
#: Each problem's name in a case file, which is its class's in lower case, and its paper.
PROBLEMS = {re.sub("(?<=.)(?=[A-Z])", "-", name).lower(): paper for paper, name in PAPERS.items()}

# Under mpirun, threaded BLAS would fight the other ranks for the same cores.
if {"PMI_SIZE", "PMIX_RANK", "OMPI_COMM_WORLD_SIZE"} & os.environ.keys():
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# With more ranks than cores, MPICH's waiting ranks must sleep, or they spin away the time of
# those that work: 8 ranks on 2 cores run four times as fast with this.
_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
if int(os.environ.get("MPI_LOCALNRANKS", 1)) > _CORES:
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "20")

_HOMES = {name: f"{paper}.problem" for paper, name in PAPERS.items()}
_HOMES |= dict.fromkeys(("InputError", "ConvergenceError", "AccuracyWarning"), "errors")
_HOMES["simulate"] = "gong2008.simulation"
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    """Import on first use, so that `--help` does not wait for DOLFINx."""
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    importlib.import_module("mpi4py.MPI")  # must load before DOLFINx and PETSc
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
