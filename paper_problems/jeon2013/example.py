"""Examples 6.1 (c = 0) and 6.2 (c = 10): −Δu + c u² = p on the unit square."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from ufl import pi, sin
from ufl.core.expr import Expr

import meshes
from paper_problems.jeon2013.problem import FluxControl


def target(x: Expr) -> Expr:
    return sin(pi * x[0]) * sin(pi * x[1])


def lower_half(x: Expr) -> Expr:
    """D, through whose boundary the target's flux is −4."""
    return x[1] < 0.5


def example(cells: int, weight: float, c: float, **options: Any) -> FluxControl:
    nonlinearity = (lambda u: c * u**2) if c else None
    domain, options = meshes.square(cells), {"discretisation": "cell-boundary"} | options
    return FluxControl(domain, target, weight=weight, nonlinearity=nonlinearity, **options)


def triangle_numbers(domain: meshes.Domain, cells: int) -> NDArray:
    """For each owned cell, the triangle of `meshes.square(cells)` that holds it. Half that number
    is the square."""
    square, within = np.divmod(cells * domain.points[domain.cell_nodes].mean(axis=1), 1)
    return (2 * (square @ [cells, 1]) + (within[:, 1] > within[:, 0])).astype(int)
