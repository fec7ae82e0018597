"""Scoped entries in PETSc's global options database."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from paper_problems.errors import InputError

type Options = Mapping[str, Any]

#: The preconditioners that solve a system by themselves.
EXACT = ("lu", "cholesky", "qr", "svd", "redundant")
#: What takes the place of a factorisation, and so must come about as near as one.
KRYLOV = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-12,
    "ksp_max_it": 2000,
    "ksp_gmres_restart": 200,
    "ksp_gmres_cgs_refinement_type": "refine_always",
}
#: Options whose value says where to print. PETSc would take "true" or "false" for such a place.
_VIEWER = re.compile(r"(^|_)(monitor|view|converged_reason|converged_rate)(_|$)")


@contextmanager
def petsc_options(options: Options, prefix: str = "") -> Iterator[None]:
    """Set options for the duration of a block. Those already set win.

    So `PETSC_OPTIONS` overrides a problem's `petsc_options`, and those override our defaults.
    """
    database = PETSc.Options()
    named = {prefix + key.lstrip("-"): value for key, value in as_petsc_takes(options).items()}
    added = {key: value for key, value in named.items() if not database.hasName(key)}
    for key, value in added.items():
        database.setValue(key, value)
    try:
        yield
    finally:
        for key in added:
            database.delValue(key)


def read_options(solver: PETSc.KSP | PETSc.SNES) -> None:
    """Let a solver read the options of its prefix."""
    try:
        solver.setFromOptions()
    except PETSc.Error as error:
        cause = str(error).strip().splitlines()[-1]
        raise InputError(f"petsc: an option '{solver.prefix}...' is wrong: {cause}") from None


def as_petsc_takes(options: Options) -> dict[str, Any]:
    """A monitor or viewer is switched on by its name alone, and off by leaving it out."""
    taken = {}
    for key, value in options.items():
        switch = str(value).lower() if _VIEWER.search(key.lstrip("-")) else ""
        if switch not in ("false", "no", "off", "0"):
            taken[key] = None if switch in ("true", "yes", "on", "1") else value
    return taken


def with_krylov(defaults: Options, prefix: str) -> dict[str, Any]:
    """The defaults, with GMRES for `preonly` wherever the user has chosen an inexact `pc_type`."""
    database = PETSc.Options(prefix)
    result = dict(defaults)
    for key, value in defaults.items():
        inner = key.removesuffix("ksp_type")
        if value == "preonly" and "mg_coarse_" not in inner:
            own = defaults.get(inner + "pc_type", "lu")
            if database.getString(inner + "pc_type", own) not in (*EXACT, own):
                result |= nested(inner, KRYLOV)
    return result


def nested(prefix: str, options: Options) -> dict[str, Any]:
    """The options of an inner solver, as its outer solver names them."""
    return {prefix + key: value for key, value in options.items()}
