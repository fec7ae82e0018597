"""Examples 6.1 (c = 0) and 6.2 (c = 10): −Δu + c u² = p on the unit square."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from ufl import pi, sin
from ufl.core.expr import Expr

import meshes
from paper_problems.jeon2013.problem import FluxControl

#: The target's flux out of `lower_half`.
TARGET_FLUX = -4


def target(x: Expr) -> Expr:
    return sin(pi * x[0]) * sin(pi * x[1])


def lower_half(x: Expr) -> Expr:
    """The region D, through whose boundary the tables measure the flux."""
    return x[1] < 0.5


def example(cells: int, weight: float, c: float, **options: Any) -> FluxControl:
    """The problem on `cells` × `cells` squares, by default with the paper's method."""
    nonlinearity = (lambda u: c * u**2) if c else None
    options.setdefault("discretisation", "cell-boundary")
    domain = meshes.square(cells)
    return FluxControl(domain, target, weight=weight, nonlinearity=nonlinearity, **options)


def triangle_numbers(domain: meshes.Domain, cells: int) -> NDArray:
    """For each owned cell, the number of the triangle of `meshes.square(cells)` that holds it.

    The i-th square along x and j-th along y has the number s = i × `cells` + j. Its triangles are
    2s below the diagonal, and 2s + 1 above it.
    """
    centroids = domain.points[domain.cell_nodes].mean(axis=1)
    indices, offsets = np.divmod(cells * centroids, 1)
    squares = indices @ [cells, 1]
    is_above_diagonal = offsets[:, 1] > offsets[:, 0]
    return (2 * squares + is_above_diagonal).astype(int)
