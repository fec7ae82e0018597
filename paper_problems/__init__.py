"""Five papers on PDE-constrained optimal control, as solvers and as reproductions.

Each problem is a class that takes a mesh and its data, and has `solve`. See its `help`.

Classes:
    OptimalControl: Any problem, also in time. Start here; the others are the papers' methods.
    Tracking: Come close to a target that may jump, on meshes that adapt to it.
    SourceRecovery: Find a source inside a body from measurements on its surface.
    ControlConstrained: Reach a target with a control of limited strength.
    StateConstrained: Reach a target while the state stays within bounds.
    FluxControl: Reach a wanted flux, perhaps with a nonlinear equation.

`simulate` gives the readings of a light source. The package `meshes` reads and builds meshes.
"""

import importlib
import importlib.util
import os
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from paper_problems.core.load_order import MPIFirst
from paper_problems.core.moved import MovedModules

if TYPE_CHECKING:  # at run time, `__getattr__` imports these on first use
    from paper_problems.errors import AccuracyWarning, ConvergenceError, InputError
    from paper_problems.gong2008.problem import SourceRecovery
    from paper_problems.gong2008.simulation import simulate
    from paper_problems.hou2014.problem import ControlConstrained
    from paper_problems.jeon2013.problem import FluxControl
    from paper_problems.langer2023.problem import Tracking
    from paper_problems.liu2009.problem import StateConstrained
    from paper_problems.model.types import Datum
    from paper_problems.optimal_control.problem import OptimalControl

__all__ = [
    "AccuracyWarning",
    "ControlConstrained",
    "ConvergenceError",
    "Datum",
    "FluxControl",
    "InputError",
    "OptimalControl",
    "SourceRecovery",
    "StateConstrained",
    "Tracking",
    "simulate",
]

__version__ = "0.2.0"

#: Each paper's package and its problem class.
PAPERS = {
    "langer2023": "Tracking",
    "gong2008": "SourceRecovery",
    "hou2014": "ControlConstrained",
    "liu2009": "StateConstrained",
    "jeon2013": "FluxControl",
}
#: Likewise for all problem classes.
CLASSES = {"optimal_control": "OptimalControl", **PAPERS}
#: Each problem's name in a case file, which is its class's in lower case, and its package.
PROBLEMS = {re.sub("(?<=.)(?=[A-Z])", "-", name).lower(): home for home, name in CLASSES.items()}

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

_HOMES = {name: f"{package}.problem" for package, name in CLASSES.items()}
_HOMES |= dict.fromkeys(("InputError", "ConvergenceError", "AccuracyWarning"), "errors")
_HOMES |= {"simulate": "gong2008.simulation", "Datum": "model.types"}


def _require_own_packages() -> None:
    """A script's folder is searched first, so a `forms.py` there would stand in for ours."""
    for name in ("forms", "meshes"):
        found = importlib.util.find_spec(name)
        if found is None or found.origin is None:
            continue
        path = Path(found.origin).resolve()
        if path.parent != Path(__file__).resolve().parents[1] / name:
            raise ImportError(f"{path} hides the package '{name}' of paper-problems. Rename it")


sys.meta_path.insert(0, MPIFirst())
sys.meta_path.append(MovedModules())
if sys.argv[:1] != ["-m"]:  # our own commands take the working folder off the path instead
    _require_own_packages()


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _imported(name: str) -> Any:
    """Import on first use, so that `--help` does not wait for DOLFINx."""
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    if _HOMES[name] != "errors":
        importlib.import_module("meshes")  # first, since it checks the build of DOLFINx and PETSc
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


if not TYPE_CHECKING:  # a type checker would take any misspelt name for one of these
    __getattr__ = _imported
