"""The walls that are level sets of a function of the coordinates, as a disc's rim is of x² + y².

All is judged on the unrefined mesh, whose vertices lie on the true walls. All is collective.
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
from meshes.domain import opposite
from meshes.geometry import edge_lengths, facet_normals, facet_points
from meshes.parallel import combined, extrema

#: A distance below this share of an edge is no feature of the mesh.
UNRESOLVED = 1e-3
#: A point with a smaller barycentric coordinate lies on the opposite facet.
ON_FACET = 1e-9
#: A level set runs along a facet if the cosine between their normals is above this. A sliver on
#: a coarse ball has 0.46, and a level set that only cuts the facet's corners has 0.
_PARALLEL = 0.3
#: As shares of its size: a facet is near the zero set within the first, and on it within the
#: second, which leaves room for the three digits of Nastran's short fields.
_NEAR, _ON = 0.5, 0.05
#: A wall follows the zero set if this share of the near facets is on it. One that crosses it, or
#: only touches it, has a third or less.
_MOST = 0.8
#: So few facets may lie on the zero set by chance.
_FEW = 4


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
        first, dim = domain.origin()[0], domain.dim
        facets = first.part_facets
        corners = basix.geometry(first.mesh.basix_cell())
        middles = (corners.sum(axis=0) - corners) / dim  # of the facet opposite each corner
        both = _moved(ufl.as_vector([function, *gradient]), first)
        compiled = compile_expression(both, np.vstack([corners, middles]), first.comm)
        values = compiled.eval(first.mesh, facets[:, 0].copy()).reshape(-1, 2, dim + 1, 1 + dim)
        values[~np.isfinite(values)] = np.nan  # the function may have no value on other walls

        at_corners = np.take_along_axis(values[:, 0, :, 0], first.facet_corners(facets), axis=1)
        gradients = values[np.arange(len(facets)), 1, opposite(dim, facets[:, 1]), 1:]
        slopes = np.linalg.norm(gradients, axis=1)
        across = np.abs(np.sum(gradients * facet_normals(first, facets), axis=1))
        longest = edge_lengths(facet_points(first, facets)).max(axis=1, initial=0)
        return cls(first, at_corners, np.where(across > _PARALLEL * slopes, slopes * longest, 0))

    def noise(self) -> float:
        """The scatter about 0 on a wall that follows the zero set, from rounded coordinates."""
        comm, sizes = self.domain.comm, np.abs(self.at_corners)
        is_near = sizes.min(axis=1) < _NEAR * self.changes
        is_on = sizes.max(axis=1) < _ON * self.changes
        near, on = comm.allreduce(np.array([is_near.sum(), is_on.sum()]))
        least, most = extrema(comm, self.at_corners[is_on])
        if on > _FEW and on >= _MOST * near and least <= 0 <= most:
            return max(-least, most)
        return 0.0

    def levels(self, noise: float) -> NDArray:
        """The value on each facet whose curved wall is a level set, and NaN on the others."""
        may_be_curved = np.append(
            walls.sags(self.domain) > 0, np.ones(len(self.domain.inner), bool)
        )
        is_level = np.ptp(self.at_corners, axis=1) <= UNRESOLVED * self.changes + 2 * noise
        is_level &= may_be_curved & (self.changes > 0)
        return np.where(is_level, self.at_corners.mean(axis=1), np.nan)


def with_levels(function: Expr, levels: NDArray, domain: Domain, at_vertices: bool) -> Expr:
    """The function, with `WallValues.levels` on their facets or else at those facets' vertices."""
    if not domain.comm.allreduce(int(np.isfinite(levels).sum())):
        return function
    levels = walls.inherited(domain, levels)
    is_level = np.isfinite(levels)
    marking = _at_vertices if at_vertices else _on_facets
    is_on_wall, level = marking(domain, domain.part_facets[is_level], levels[is_level])
    return ufl.conditional(is_on_wall, level, function)


def _on_facets(domain: Domain, facets: NDArray, levels: NDArray) -> tuple[Expr, Expr]:
    cells, corners = facets[:, 0], opposite(domain.dim, facets[:, 1])
    by_cell = np.zeros((domain.num_owned_cells, 1))
    by_cell[cells, 0] = levels
    # A cell has up to two facets on one wall. Each is where a corner's hat function vanishes.
    hats = np.ones((*domain.cell_nodes.shape, 2))
    for column, order in enumerate((slice(None), slice(None, None, -1))):
        _, rows = np.unique(cells[order], return_index=True)
        hats[cells[order][rows], :, column] = np.eye(domain.dim + 1)[corners[order][rows]]
    return ufl.min_value(*domain.function(hats)) < ON_FACET, domain.function(by_cell)


def _at_vertices(domain: Domain, facets: NDArray, levels: NDArray) -> tuple[Expr, Expr]:
    """Also in the cells that touch the wall with no more than a vertex."""
    nodes = domain.cell_nodes[facets[:, :1], domain.facet_corners(facets)]
    listed = np.broadcast_to(levels[:, None], nodes.shape)
    index_map = domain.mesh.geometry.index_map()
    by_node = combined(domain.comm, index_map, nodes, listed, np.maximum, -np.inf)
    by_corner = by_node[domain.cell_nodes]
    is_on_wall = np.isfinite(by_corner)
    level = domain.function(np.where(is_on_wall, by_corner, 0))
    return domain.function(is_on_wall.astype(float)) > 1 - ON_FACET, level


def _moved(expression: Expr, domain: Domain) -> Expr:
    """An expression in the coordinates and in Constants, on another mesh."""
    terminals = {c: fem.Constant(domain.mesh, c.value) for c in extract_constants(expression)}
    own = ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(expression))
    return ufl.replace(expression, terminals | {own: ufl.SpatialCoordinate(domain.mesh)})
