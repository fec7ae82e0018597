"""Gather a distributed field on rank 0, to draw it."""

from typing import Any

import basix
import numpy as np
from ufl.core.expr import Expr

from forms.jit import compile_expression
from meshes import Domain
from meshes.geometry import bounding_box
from paper_problems.report.figures import Field


def gather(
    title: str,
    domain: Domain,
    expression: Expr | None = None,
    cut: float | None = None,
    **style: Any,
) -> Field:
    """The mesh and a scalar's values at each cell's corners. Empty on the other ranks.

    A body is cut open at y = `cut`, by default in the middle. Only its visible cells are sent.
    """

    def gathered(array: np.ndarray) -> np.ndarray:
        return np.concatenate(domain.comm.gather(array) or [array[:0]])

    cells = domain.cells_in(None)
    if domain.dim == 3:
        low, high = bounding_box(domain)[:, 1]
        cut = ((low + high) / 2 if cut is None else cut) + 1e-6 * (high - low)  # off any facet
        is_behind = (domain.points[:, 1] > cut)[domain.cell_nodes]
        is_exposed = ~is_behind.all(axis=1)
        is_exposed[domain.boundary[:, 0]] = True
        cells = cells[is_behind.any(axis=1) & is_exposed]
    values = None
    if expression is not None:
        corners = basix.geometry(domain.mesh.basix_cell())
        compiled = compile_expression(expression, corners, domain.comm)
        values = gathered(compiled.eval(domain.mesh, cells).reshape(-1, len(corners)))
    return Field(title, gathered(domain.points[domain.cell_nodes[cells]]), values, cut=cut, **style)
