"""The example of Section 5: the target is 1 on (¼, ¾)ⁿ, and 0 elsewhere in (0, 1)ⁿ."""

import math
from typing import Any

from ufl import conditional
from ufl.core.expr import Expr

import meshes
from paper_problems.langer2023.problem import Tracking


def box(x: Expr) -> Expr:
    return math.prod(conditional(abs(coordinate - 0.5) < 0.25, 1.0, 0.0) for coordinate in x)


def start_mesh(dim: int, cells: int = 4) -> meshes.Domain:
    return (meshes.interval, meshes.square, meshes.cube)[dim - 1](cells)


def example(dim: int, cells: int = 4, **options: Any) -> Tracking:
    """The figures in 2D take h² = |τ|, as printed. The tables in 3D take the grid spacing."""
    mesh_size = "volume" if dim == 2 else "spacing"
    return Tracking(start_mesh(dim, cells), box, **{"mesh_size": mesh_size} | options)
