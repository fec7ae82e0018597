"""The example of Section 5: the target is 1 on (¼, ¾)ⁿ, and 0 elsewhere in (0, 1)ⁿ."""

import math
from typing import Any

from mpi4py import MPI
from ufl import conditional
from ufl.core.expr import Expr

import meshes
from meshes.shapes import grid
from paper_problems.langer2023.problem import Tracking

#: The cells of `meshes.cube`, with corner (x, y, z) numbered 4x + 2y + z. Red refinement joins the
#: middles of each cell's first and last two corners, so this order gives the paper's diagonals.
#: `meshes.cube` keeps its own order, since another would move its users' quadrature points.
_TETRAHEDRA = [(0, 1, 2, 4), (1, 2, 3, 4), (3, 4, 5, 6), (2, 6, 3, 4), (1, 4, 3, 5), (3, 7, 5, 6)]


def box(x: Expr) -> Expr:
    """The target."""
    return math.prod(conditional(abs(coordinate - 0.5) < 0.25, 1.0, 0.0) for coordinate in x)


def start_mesh(dim: int, cells: int = 4) -> meshes.Domain:
    if dim == 3:
        return grid(MPI.COMM_WORLD, dim, cells, _TETRAHEDRA)
    if dim == 2:
        return meshes.square(cells)
    return meshes.interval(cells)


def example(dim: int, cells: int = 4, **options: Any) -> Tracking:
    """The figures in 2D take h² = |τ|, as printed. The tables in 3D take the grid spacing."""
    options.setdefault("mesh_size", "volume" if dim == 2 else "spacing")
    return Tracking(start_mesh(dim, cells), box, **options)
