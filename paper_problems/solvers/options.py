"""Scoped entries in PETSc's global options database."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc


@contextmanager
def petsc_options(options: Mapping[str, Any], prefix: str = "") -> Iterator[None]:
    """Set options for the duration of a block. Those already set win.

    So `PETSC_OPTIONS` overrides a problem's `petsc_options`, and those override our defaults.
    """
    database = PETSc.Options()
    named = {prefix + key.lstrip("-"): value for key, value in options.items()}
    added = {key: value for key, value in named.items() if not database.hasName(key)}
    for key, value in added.items():
        database.setValue(key, value)
    try:
        yield
    finally:
        for key in added:
            database.delValue(key)


def nested(prefix: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of an inner solver, as its outer solver names them."""
    return {prefix + key: value for key, value in options.items()}
