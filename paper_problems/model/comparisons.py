"""Comparisons of coordinates at vertices and on facets, where their two sides are often equal.

On the wall x = 1, a computed point has x = 1 only up to rounding. On the wall x² + y² = 1, a point
of a flat facet lies further inside still. Here a comparison is decided as on the true wall.
"""

import math

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import has_type
from ufl.classes import EQ, GE, GT, LE, LT, NE, ScalarValue, SpatialCoordinate, Zero
from ufl.core.expr import Expr

from meshes import Domain
from meshes.geometry import bounding_box, edge_lengths
from meshes.parallel import extrema
from paper_problems.model.level_sets import UNRESOLVED, WallValues, with_levels

#: The relative error of a computed coordinate, after a mesher's arithmetic and ours.
ROUNDING = 16 * np.finfo(float).eps
#: The relative errors of a coordinate that a file has in single precision, or with six digits.
_SINGLE_ROUNDING = float(np.finfo(np.float32).eps)
_FILE_ROUNDING = 5e-6


def on_true_boundary(expression: Expr, domain: Domain, at_vertices: bool = False) -> Expr:
    """The expression, with its comparisons made safe on facets, or else at vertices. Collective."""
    known: dict[Expr, Expr] = {}

    def rebuilt(node: Expr) -> Expr:
        if node.ufl_operands and node not in known:
            operands = list(map(rebuilt, node.ufl_operands))
            gradient = _gradient(node)
            known[node] = (
                node._ufl_expr_reconstruct_(*operands)
                if gradient is None
                else tolerant(node, operands[0] - operands[1], gradient)
            )
        return known.get(node, node)

    def tolerant(comparison: Expr, difference: Expr, gradient: Expr) -> Expr:
        slack = _slack(comparison, gradient, domain)
        left, right = comparison.ufl_operands
        if not _is_along_an_axis(gradient):
            values = WallValues.of(left - right, gradient, domain)
            noise = values.noise()
            slack += fem.Constant(domain.mesh, noise)
            if has_type(gradient, SpatialCoordinate):
                difference = with_levels(difference, values.levels(noise), domain, at_vertices)
        return {
            GE: difference >= -slack,
            LE: difference <= slack,
            GT: difference > slack,
            LT: difference < -slack,
            EQ: abs(difference) <= slack,
            NE: abs(difference) > slack,
        }[type(comparison)]

    return rebuilt(expression) if has_type(expression, ufl.classes.Condition) else expression


def _gradient(node: Expr) -> Expr | None:
    """That of the difference of its sides, if the node compares functions of the coordinates."""
    if not isinstance(node, EQ | NE | GE | LE | GT | LT) or extract_coefficients(node):
        return None
    difference = node.ufl_operands[0] - node.ufl_operands[1]
    if not has_type(difference, SpatialCoordinate):
        return None
    gradient = expand_derivatives(ufl.grad(difference))
    return None if isinstance(gradient, Zero) else gradient


def _is_along_an_axis(gradient: Expr) -> bool:
    """Then its wall is flat, and a file rounds all vertices there alike."""
    if has_type(gradient, SpatialCoordinate) or has_type(gradient, ufl.classes.Constant):
        return False
    return sum(component((0.0,) * len(gradient)) != 0 for component in gradient) == 1


def _slack(comparison: Expr, gradient: Expr, domain: Domain) -> Expr:
    """By how much the sides may differ through rounding alone."""
    errors = fem.Constant(domain.mesh, _coordinate_errors(domain, isinstance(comparison, GT | LT)))
    slack = sum(abs(gradient[axis]) * errors[axis] for axis in range(domain.dim))
    slack = ufl.conditional(slack < 1e300, slack, 0.0)  # a root has no gradient at 0
    slack += ROUNDING * abs(comparison.ufl_operands[1])
    for side in comparison.ufl_operands:
        if isinstance(side, ScalarValue):
            slack = ufl.min_value(slack, _own_margin(float(side)) / 2)
    return slack


def _coordinate_errors(domain: Domain, is_strict: bool) -> NDArray:
    """How far a point may be off its wall, along each axis.

    A strict comparison often has a small margin of its own, as in x < 1e-10. So it allows only for
    the rounding that is known, and the others also for the few digits that a file may have.
    """
    first, _ = domain.origin()
    sizes = np.abs(bounding_box(first)).max(axis=0)
    corners = first.points[first.cell_nodes[first.boundary[:, 0]]]
    rounding = _FILE_ROUNDING
    if is_strict:
        rounding = _SINGLE_ROUNDING if _is_single_precision(first, corners) else 0
    shortest, _ = extrema(first.comm, edge_lengths(corners))
    return ROUNDING * sizes + np.minimum(rounding * sizes, UNRESOLVED * shortest)


def _is_single_precision(domain: Domain, coordinates: NDArray) -> bool:
    """Whether all fit into 24 bits, but not into 16 as the exact ones of a regular grid do."""
    mantissas, _ = np.frexp(coordinates)
    longer = [np.count_nonzero(np.ldexp(mantissas, bits) % 1) for bits in (16, 24)]
    beyond_16, beyond_24 = domain.comm.allreduce(np.array(longer))
    return beyond_16 > 0 and beyond_24 == 0


def _own_margin(number: float) -> float:
    """The distance from a round number, or from 0. It is 1e-9 for both 1e-9 and 1 − 1e-9."""
    distances = [abs(number - float(f"{number:.{digits}g}")) for digits in (3, 6)]
    return min([abs(number), *(d for d in distances if d > 4 * math.ulp(number))])
