"""Compile forms and expressions through a cache that a killed run cannot block."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

import ufl
from dolfinx import fem, jit
from mpi4py import MPI
from numpy.typing import NDArray
from ufl.core.expr import Expr

#: Without `errno`, the compiler may inline square roots and the like.
_OPTIONS = {"cffi_extra_compile_args": ["-O3", "-g0", "-fno-math-errno"]}
#: The signatures of the forms that this process has loaded.
_loaded: set[str] = set()
_KEPT = "paper-problems"
#: Seconds between a waiting rank's looks at the compiler. A load from the cache takes less.
_NAP = 5e-3


class _Patient(MPI.Intracomm):
    """DOLFINx's other ranks wait in `bcast` while the first compiles.

    MPI would let them spin, which takes time from the compiler if cores are few. Here they sleep.
    """

    def bcast(self, obj: Any, root: int = 0) -> Any:
        arrival = self.Ibarrier()
        start = time.monotonic()
        while not arrival.Test():
            if time.monotonic() - start > 2 * _NAP:
                time.sleep(_NAP)
        return super().bcast(obj, root)


def compile_form(form: ufl.Form) -> fem.Form:
    """Compile a form as `dolfinx.fem.form` does, under our lock. Collective.

    The form keeps the result, since even loading it takes longer than a small mesh's assembly.
    """
    if _KEPT not in form._cache:  # UFL leaves this dict to its users
        form._cache[_KEPT] = _compiled(form)
    return form._cache[_KEPT]


def _compiled(form: ufl.Form) -> fem.Form:
    comm = form.ufl_domain().ufl_cargo().comm
    signature = form.signature()
    folder = _folder(signature[:2])
    if comm.allreduce(signature in _loaded, MPI.LAND):  # nothing is compiled, so no lock is needed
        jit_options = _OPTIONS | {"cache_dir": folder}
        return fem.form(form, jit_options=jit_options, jit_comm=MPI.COMM_SELF)
    with _exclusive_cache(comm, folder) as jit_options:
        compiled = fem.form(form, jit_options=jit_options, jit_comm=_Patient(comm))
    _loaded.add(signature)
    return compiled


def compile_expression(expression: Expr, points: NDArray, comm: MPI.Comm) -> fem.Expression:
    """Compile a `dolfinx.fem.Expression` under our lock. Collective."""
    with _exclusive_cache(comm, _folder("expressions")) as jit_options:
        # FFCx fails if a Constant drops out when it takes the derivatives itself.
        expression = ufl.algorithms.expand_derivatives(expression)
        return fem.Expression(expression, points, comm=_Patient(comm), jit_options=jit_options)


def _folder(name: str) -> Path:
    """The cache has many folders with a lock each, so that two jobs seldom wait for each other."""
    return Path(jit.get_options()["cache_dir"]) / "paper-problems" / name


@contextmanager
def _exclusive_cache(comm: MPI.Comm, folder: Path) -> Iterator[dict[str, Any]]:
    """Hold a lock that the system releases when its process dies.

    FFCx's own lock is a C file without its `.cached` mark. Whoever holds ours knows that such a
    file is left over, and that no rank or other job can time out on a slow compile.
    """
    comm.Barrier()
    with ExitStack() as stack:
        if comm.rank == 0:
            folder.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context((folder / "lock").open("w"))
            with suppress(OSError):  # some cluster file systems have no locks
                fcntl.flock(lock, fcntl.LOCK_EX)
                _remove_unfinished(folder, folder.stat().st_mtime_ns)
        yield _OPTIONS | {"cache_dir": folder}


@cache
def _remove_unfinished(folder: Path, _time_of_change: int) -> None:
    """Have FFCx build anew each form that lacks its source, its mark or its library.

    Listing a large cache costs more than loading a form. So the call is cached, and the second
    argument makes it run again only once the folder has changed.
    """
    names = set()
    for entry in os.scandir(folder):
        is_empty_library = entry.name.endswith(".so") and entry.stat().st_size == 0
        if not is_empty_library:
            names.add(entry.name)
    stems = {name.partition(".")[0] for name in names if name.endswith((".c", ".c.cached"))}
    for stem in stems:
        needed = {f"{stem}.c", f"{stem}.c.cached", stem + EXTENSION_SUFFIXES[0]}
        if not needed <= names:
            for ending in (".c", ".c.cached"):
                (folder / f"{stem}{ending}").unlink(missing_ok=True)
