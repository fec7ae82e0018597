"""Comparisons of coordinates at vertices and on facets, where their two sides are often equal.

On the wall x = 1, a computed point has x = 1 only up to rounding. On the wall x² + y² = 1, a point
of a flat facet lies further inside still. Here a comparison is decided as on the true wall: sides
that differ by less than a slack count as equal, and a facet takes the value of its curved wall.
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
from paper_problems.model.clock import clock_in
from paper_problems.model.level_sets import UNRESOLVED, WallValues, with_levels

#: The relative error of a computed coordinate, after a mesher's arithmetic and ours.
ROUNDING = 16 * np.finfo(float).eps
#: UFL has no test for finite values. Neither infinity nor NaN is less than this.
HUGE = 1e300
#: The relative error of a coordinate that a file has in single precision.
_SINGLE_ROUNDING = float(np.finfo(np.float32).eps)
#: The relative error of a coordinate that a file has with six digits.
_FILE_ROUNDING = 5e-6
#: The significant bits of a number in single precision.
_SINGLE_BITS = 24
#: Coordinates with so few significant bits are the exact ones of a regular grid.
_GRID_BITS = 16


def on_true_boundary(expression: Expr, domain: Domain, at_vertices: bool = False) -> Expr:
    """The expression, with its comparisons made safe on facets, or else at vertices. Collective."""
    if not has_type(expression, ufl.classes.Condition):
        return expression
    rebuilt_nodes: dict[Expr, Expr] = {}

    def rebuilt(node: Expr) -> Expr:
        if not node.ufl_operands:
            return node
        if node not in rebuilt_nodes:
            operands = [rebuilt(operand) for operand in node.ufl_operands]
            gradient = _gradient_of_difference(node)
            if gradient is None:
                rebuilt_nodes[node] = node._ufl_expr_reconstruct_(*operands)
            else:
                difference = operands[0] - operands[1]
                rebuilt_nodes[node] = _tolerant(node, difference, gradient, domain, at_vertices)
        return rebuilt_nodes[node]

    return rebuilt(expression)


def _gradient_of_difference(node: Expr) -> Expr | None:
    """grad(left − right), if the node compares two functions of the coordinates alone."""
    if not isinstance(node, EQ | NE | GE | LE | GT | LT) or extract_coefficients(node):
        return None
    left, right = node.ufl_operands
    difference = left - right
    if not has_type(difference, SpatialCoordinate):
        return None
    gradient = expand_derivatives(ufl.grad(difference))
    return None if isinstance(gradient, Zero) else gradient


def _tolerant(
    comparison: Expr, difference: Expr, gradient: Expr, domain: Domain, at_vertices: bool
) -> Expr:
    """The comparison with a slack. `difference` is left − right, with safe comparisons inside."""
    slack = _rounding_slack(comparison, gradient, domain)
    # A level that moves in time is that of no wall.
    if not _is_along_an_axis(gradient) and clock_in(comparison) is None:
        left, right = comparison.ufl_operands
        on_walls = WallValues.of(left - right, gradient, domain)
        noise = on_walls.noise()
        slack += fem.Constant(domain.mesh, noise)
        may_be_curved = has_type(gradient, SpatialCoordinate)
        if may_be_curved:
            difference = with_levels(difference, on_walls.levels(noise), domain, at_vertices)
    with_slack = {
        GE: difference >= -slack,
        LE: difference <= slack,
        GT: difference > slack,
        LT: difference < -slack,
        EQ: abs(difference) <= slack,
        NE: abs(difference) > slack,
    }
    return with_slack[type(comparison)]


def _is_along_an_axis(gradient: Expr) -> bool:
    """Whether the gradient is constant and has one component, as that of x < 1 has.

    Its wall is then flat, and a file rounds all vertices there alike.
    """
    if has_type(gradient, SpatialCoordinate) or has_type(gradient, ufl.classes.Constant):
        return False
    any_point = (0.0,) * len(gradient)
    return sum(component(any_point) != 0 for component in gradient) == 1


def _rounding_slack(comparison: Expr, gradient: Expr, domain: Domain) -> Expr:
    """By how much the sides may differ through rounding alone."""
    is_strict = isinstance(comparison, GT | LT)
    errors = fem.Constant(domain.mesh, _coordinate_errors(domain, is_strict))
    slack = sum(abs(gradient[axis]) * errors[axis] for axis in range(domain.dim))
    slack = ufl.conditional(slack < HUGE, slack, 0.0)  # a root has no finite gradient at 0
    left, right = comparison.ufl_operands
    slack += ROUNDING * abs(right)
    # The slack must not undo a margin that the user has written, as in x > 1 − 1e-9.
    for side in (left, right):
        if isinstance(side, ScalarValue):
            slack = ufl.min_value(slack, _written_margin(float(side)) / 2)
    return slack


def _coordinate_errors(domain: Domain, is_strict: bool) -> NDArray:
    """How far a point may be off its wall, along each axis.

    A strict comparison often has a small margin of its own, as in x < 1e-10. So it allows only for
    the rounding that is known, and the others also for the few digits that a file may have.
    """
    unrefined, _ = domain.origin()
    largest = np.abs(bounding_box(unrefined)).max(axis=0)
    boundary_cells = unrefined.boundary[:, 0]
    corners = unrefined.points[unrefined.cell_nodes[boundary_cells]]
    if not is_strict:
        file_rounding = _FILE_ROUNDING
    elif _is_single_precision(unrefined, corners):
        file_rounding = _SINGLE_ROUNDING
    else:
        file_rounding = 0
    shortest_edge, _ = extrema(unrefined.comm, edge_lengths(corners))
    return ROUNDING * largest + np.minimum(file_rounding * largest, UNRESOLVED * shortest_edge)


def _is_single_precision(domain: Domain, coordinates: NDArray) -> bool:
    """Whether all coordinates fit into single precision, and are not those of a regular grid."""
    mantissas, _ = np.frexp(coordinates)

    def count_longer_than(bits: int) -> int:
        return int(np.count_nonzero(np.ldexp(mantissas, bits) % 1))

    counts = np.array([count_longer_than(_GRID_BITS), count_longer_than(_SINGLE_BITS)])
    beyond_grid, beyond_single = domain.comm.allreduce(counts)
    return beyond_grid > 0 and beyond_single == 0


def _written_margin(number: float) -> float:
    """The distance from a round number, or from 0. It is 1e-9 for both 1e-9 and 1 − 1e-9."""
    margin = abs(number)
    for digits in (3, 6):
        distance = abs(number - float(f"{number:.{digits}g}"))
        if distance > 4 * math.ulp(number):  # or else the number is that round one
            margin = min(margin, distance)
    return margin
