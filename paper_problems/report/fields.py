"""Gather a distributed field on rank 0, to draw it."""

from typing import Any

import basix
import numpy as np
from ufl.core.expr import Expr

from forms.jit import compile_expression
from meshes import Domain
from paper_problems.report.figures import Field


def gather(title: str, domain: Domain, expression: Expr | None = None, **style: Any) -> Field:
    """The mesh and a scalar's values at each cell's corners. Empty on the other ranks."""

    def on_root(array: np.ndarray) -> np.ndarray:
        return np.concatenate(domain.comm.gather(array) or [array[:0]])

    values = None
    if expression is not None:
        corners = basix.geometry(domain.mesh.basix_cell())
        compiled = compile_expression(expression, corners, domain.comm)
        values = on_root(
            compiled.eval(domain.mesh, domain.cells_in(None)).reshape(-1, len(corners))
        )
    return Field(title, on_root(domain.points[domain.cell_nodes]), values, **style)
