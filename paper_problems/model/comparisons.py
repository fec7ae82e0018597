"""Comparisons of coordinates at vertices and on facets, where their two sides are often equal.

On the wall x = 1, a computed point has x = 1 only up to rounding. On the wall x² + y² = 1, a point
of a flat facet lies further inside still. Here a comparison is decided as on the true wall.
"""

import math

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_constants, has_type
from ufl.classes import EQ, GE, GT, LE, LT, NE, ScalarValue, SpatialCoordinate, Zero
from ufl.core.expr import Expr

from forms.jit import compile_expression
from meshes import Domain, walls
from meshes.geometry import bounding_box, edge_lengths, facet_normals, facet_points
from meshes.parallel import extrema

#: The relative error of a computed coordinate, after a mesher's arithmetic and ours.
ROUNDING = 16 * np.finfo(float).eps
#: The relative errors of a coordinate that a file has in single precision, or with six digits.
_SINGLE_ROUNDING = float(np.finfo(np.float32).eps)
_FILE_ROUNDING = 5e-6
#: A distance below this share of an edge is no feature of the mesh.
_UNRESOLVED = 1e-3
#: A level set runs along a facet if the cosine between their normals is above this. A sliver on
#: a coarse ball has 0.46, and a level set that only cuts the facet's corners has 0.
_PARALLEL = 0.3
#: A point with a smaller barycentric coordinate lies on the opposite facet.
ON_FACET = 1e-9


def on_true_boundary(expression: Expr, domain: Domain) -> Expr:
    """The expression, with its comparisons of coordinates made safe on facets. Collective."""
    known: dict[Expr, Expr] = {}

    def rebuilt(node: Expr) -> Expr:
        if node.ufl_operands and node not in known:
            operands = list(map(rebuilt, node.ufl_operands))
            gradient = _gradient(node)
            known[node] = (
                node._ufl_expr_reconstruct_(*operands)
                if gradient is None
                else _tolerant(node, operands[0], operands[1], gradient, domain)
            )
        return known.get(node, node)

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


def _tolerant(comparison: Expr, left: Expr, right: Expr, gradient: Expr, domain: Domain) -> Expr:
    """The comparison, for which sides that differ by rounding alone are equal."""
    errors = fem.Constant(domain.mesh, _coordinate_errors(domain, isinstance(comparison, GT | LT)))
    slack = sum(abs(gradient[axis]) * errors[axis] for axis in range(domain.dim))
    slack = ufl.conditional(slack < 1e300, slack, 0.0)  # a root has no gradient at 0
    slack += ROUNDING * abs(right)
    for side in (left, right):
        if isinstance(side, ScalarValue):
            slack = ufl.min_value(slack, _own_margin(float(side)) / 2)
    difference = left - right
    if has_type(gradient, SpatialCoordinate):
        difference = _on_curved_walls(difference, comparison, gradient, domain)
    return {
        GE: difference >= -slack,
        LE: difference <= slack,
        GT: difference > slack,
        LT: difference < -slack,
        EQ: abs(difference) <= slack,
        NE: abs(difference) > slack,
    }[type(comparison)]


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
    return ROUNDING * sizes + np.minimum(rounding * sizes, _UNRESOLVED * shortest)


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


def _on_curved_walls(difference: Expr, comparison: Expr, gradient: Expr, domain: Domain) -> Expr:
    """The difference of the sides, with its value at the corners on the walls where it is level."""
    levels = _levels(comparison, gradient, domain.origin()[0])
    if not domain.comm.allreduce(int(np.isfinite(levels).sum())):
        return difference
    levels = walls.inherited(domain, levels)
    is_level = np.isfinite(levels)
    cells, corners, _ = domain.boundary[is_level].T
    by_cell = np.zeros((domain.num_owned_cells, 1))
    by_cell[cells, 0] = levels[is_level]
    # A cell has up to two facets on one wall. Each is where a corner's hat function vanishes.
    hats = np.ones((*domain.cell_nodes.shape, 2))
    for column, order in enumerate((slice(None), slice(None, None, -1))):
        _, rows = np.unique(cells[order], return_index=True)
        hats[cells[order][rows], :, column] = np.eye(domain.dim + 1)[corners[order][rows]]
    is_on_wall = ufl.min_value(*domain.function(hats)) < ON_FACET
    return ufl.conditional(is_on_wall, domain.function(by_cell), difference)


def _levels(comparison: Expr, gradient: Expr, domain: Domain) -> NDArray:
    """The sides' difference on each boundary facet whose curved wall is a level set, else NaN."""
    is_curved = walls.sags(domain) > 0
    if not domain.comm.allreduce(int(is_curved.sum())):
        return np.full(len(is_curved), np.nan)
    facets, dim = domain.facets_in(None), domain.dim
    left, right = comparison.ufl_operands
    both = _moved(ufl.as_vector([left - right, *gradient]), domain)
    corners = basix.geometry(domain.mesh.basix_cell())
    middles = (corners.sum(axis=0) - corners) / dim  # of the facet opposite each corner
    compiled = compile_expression(both, np.vstack([corners, middles]), domain.comm)
    values = compiled.eval(domain.mesh, facets[:, 0].copy()).reshape(-1, 2, dim + 1, 1 + dim)

    at_corners = np.take_along_axis(values[:, 0, :, 0], domain.facet_corners(facets), axis=1)
    gradients = values[np.arange(len(facets)), 1, domain.boundary[:, 1], 1:]
    slopes = np.linalg.norm(gradients, axis=1)
    longest = edge_lengths(facet_points(domain, facets)).max(axis=1)
    with np.errstate(invalid="ignore"):  # the sides may have no value on other walls
        is_level = np.ptp(at_corners, axis=1) < _UNRESOLVED * slopes * longest
        across = np.abs(np.sum(gradients * facet_normals(domain, facets), axis=1))
        is_level &= is_curved & (across > _PARALLEL * slopes)
        return np.where(is_level, at_corners.mean(axis=1), np.nan)


def _moved(expression: Expr, domain: Domain) -> Expr:
    """An expression in the coordinates and in Constants, on another mesh."""
    terminals = {c: fem.Constant(domain.mesh, c.value) for c in extract_constants(expression)}
    own = ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(expression))
    return ufl.replace(expression, terminals | {own: ufl.SpatialCoordinate(domain.mesh)})
