"""The walls that are level sets of a function of the coordinates, as a disc's rim is of x² + y².

The walls are judged on the unrefined mesh, since only its vertices lie on the true walls. All
functions here are collective.
"""

from dataclasses import dataclass
from typing import Self

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_constants
from ufl.core.expr import Expr

from forms.jit import compile_expression
from meshes import Domain, walls
from meshes.facets import opposite
from meshes.geometry import edge_lengths, facet_normals, facet_points
from meshes.parallel import combined, extrema

#: A distance below this share of an edge is no feature of the mesh.
UNRESOLVED = 1e-3
#: A point with a smaller barycentric coordinate lies on the opposite facet.
ON_FACET = 1e-9
#: A level set runs along a facet if the cosine between their normals is above this. A sliver on
#: a coarse ball has 0.46, and a level set that only cuts the facet's corners has 0.
_PARALLEL = 0.3
#: A facet is near the zero set if one corner is within this share of the facet's size from it.
_NEAR_ZERO_SET = 0.5
#: A facet is on the zero set if all corners are within this share. That leaves room for the three
#: digits of Nastran's short fields.
_ON_ZERO_SET = 0.05
#: A wall follows the zero set if this share of the near facets is on it. One that crosses it, or
#: only touches it, has a third or less.
_FOLLOWING_SHARE = 0.8
#: Up to this many facets may lie on the zero set by chance.
_BY_CHANCE = 4


@dataclass(frozen=True)
class WallValues:
    """A function on each of `Domain.part_facets` of the unrefined mesh.

    Attributes:
        at_corners: Its values, as (facet, corner).
        changes: How much it changes across the facet, over the length of the longest edge. That is
            0 where its level sets do not run along the facet.
    """

    domain: Domain
    at_corners: NDArray
    changes: NDArray

    @classmethod
    def of(cls, function: Expr, gradient: Expr, domain: Domain) -> Self:
        """The values of a function of the coordinates, which is given with its gradient."""
        unrefined, _ = domain.origin()
        facets = unrefined.part_facets
        at_corners, gradients = _values_and_gradients(function, gradient, unrefined)
        norms = np.linalg.norm(gradients, axis=1)
        normal_derivatives = np.abs(np.sum(gradients * facet_normals(unrefined, facets), axis=1))
        runs_along = normal_derivatives > _PARALLEL * norms
        longest_edges = edge_lengths(facet_points(unrefined, facets)).max(axis=1, initial=0)
        return cls(unrefined, at_corners, np.where(runs_along, norms * longest_edges, 0))

    def noise(self) -> float:
        """The scatter about 0 that rounded coordinates cause on a wall that follows the zero set.

        It is 0 if there is no such wall.
        """
        comm = self.domain.comm
        sizes = np.abs(self.at_corners)
        is_near = sizes.min(axis=1) < _NEAR_ZERO_SET * self.changes
        is_on = sizes.max(axis=1) < _ON_ZERO_SET * self.changes
        count_near, count_on = comm.allreduce(np.array([is_near.sum(), is_on.sum()]))
        lowest, highest = extrema(comm, self.at_corners[is_on])
        has_such_a_wall = count_on > _BY_CHANCE and count_on >= _FOLLOWING_SHARE * count_near
        if has_such_a_wall and lowest <= 0 <= highest:
            return max(-lowest, highest)
        return 0.0

    def levels(self, noise: float) -> NDArray:
        """The value on each facet whose curved wall is a level set, and NaN on the others."""
        # Only the boundary's curvature is known, so any inner facet may lie on a curved interface.
        inner_facets = np.ones(len(self.domain.inner), bool)
        may_be_curved = np.append(walls.sags(self.domain) > 0, inner_facets)
        is_constant = np.ptp(self.at_corners, axis=1) <= UNRESOLVED * self.changes + 2 * noise
        is_level = is_constant & may_be_curved & (self.changes > 0)
        return np.where(is_level, self.at_corners.mean(axis=1), np.nan)


def _values_and_gradients(
    function: Expr, gradient: Expr, domain: Domain
) -> tuple[NDArray, NDArray]:
    """For each of `Domain.part_facets`, its corner values and the gradient in its middle."""
    dim = domain.dim
    facets = domain.part_facets
    cells, local_facets = facets.T
    corners = basix.geometry(domain.mesh.basix_cell())
    midpoints = (corners.sum(axis=0) - corners) / dim  # of the facet opposite each corner

    # One compiled expression gives the function and its gradient at all those points of a cell.
    both = _on_mesh(ufl.as_vector([function, *gradient]), domain)
    compiled = compile_expression(both, np.vstack([corners, midpoints]), domain.comm)
    values = compiled.eval(domain.mesh, cells.copy()).reshape(-1, 2 * len(corners), 1 + dim)
    values[~np.isfinite(values)] = np.nan  # the function may have no value on other walls
    at_corners, at_midpoints = np.split(values, 2, axis=1)

    own_corners = np.take_along_axis(at_corners[..., 0], domain.facet_corners(facets), axis=1)
    own_midpoint = at_midpoints[np.arange(len(facets)), opposite(dim, local_facets)]
    return own_corners, own_midpoint[:, 1:]


def _on_mesh(expression: Expr, domain: Domain) -> Expr:
    """An expression in the coordinates and in Constants, moved to another mesh."""
    replacements = {
        constant: fem.Constant(domain.mesh, constant.value)
        for constant in extract_constants(expression)
    }
    old_coordinates = ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(expression))
    replacements[old_coordinates] = ufl.SpatialCoordinate(domain.mesh)
    return ufl.replace(expression, replacements)


def with_levels(function: Expr, levels: NDArray, domain: Domain, at_vertices: bool) -> Expr:
    """The function, with `WallValues.levels` on their facets or else at those facets' vertices."""
    if domain.comm.allreduce(int(np.isfinite(levels).sum())) == 0:
        return function
    levels = walls.inherited(domain, levels)
    is_level = np.isfinite(levels)
    mark = _mark_vertices if at_vertices else _mark_facets
    is_on_wall, level = mark(domain, domain.part_facets[is_level], levels[is_level])
    return ufl.conditional(is_on_wall, level, function)


def _mark_facets(domain: Domain, facets: NDArray, levels: NDArray) -> tuple[Expr, Expr]:
    """A condition that holds on these facets, and a function that has their levels there."""
    cells, local_facets = facets.T
    level_by_cell = np.zeros((domain.num_owned_cells, 1))
    level_by_cell[cells, 0] = levels

    # A facet is where the hat function of the opposite corner vanishes. A cell has up to two facets
    # on one wall, so it gets two such functions: for its first facet in the list, and for its last.
    hat_of_facet = np.eye(domain.dim + 1)[opposite(domain.dim, local_facets)]
    marked_cells, first = np.unique(cells, return_index=True)
    _, first_from_the_end = np.unique(cells[::-1], return_index=True)
    hats = np.ones((*domain.cell_nodes.shape, 2))
    hats[marked_cells, :, 0] = hat_of_facet[first]
    hats[marked_cells, :, 1] = hat_of_facet[::-1][first_from_the_end]
    is_on_wall = ufl.min_value(*domain.function(hats)) < ON_FACET
    return is_on_wall, domain.function(level_by_cell)


def _mark_vertices(domain: Domain, facets: NDArray, levels: NDArray) -> tuple[Expr, Expr]:
    """Likewise for the facets' vertices, also in cells that touch the wall with a vertex only."""
    nodes = domain.cell_nodes[facets[:, :1], domain.facet_corners(facets)]
    node_levels = np.broadcast_to(levels[:, None], nodes.shape)
    index_map = domain.mesh.geometry.index_map()
    by_node = combined(domain.comm, index_map, nodes, node_levels, np.maximum, -np.inf)
    by_corner = by_node[domain.cell_nodes]
    has_level = np.isfinite(by_corner)
    level = domain.function(np.where(has_level, by_corner, 0))
    is_on_wall = domain.function(has_level.astype(float)) > 1 - ON_FACET
    return is_on_wall, level
