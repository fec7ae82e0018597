"""Make one checked mesh from the content of a file. Remarks go to the content's warnings."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from meshes import checks
from meshes.distribution import MeshArrays
from meshes.errors import MeshError
from meshes.formats.content import (
    SIMPLICES,
    Block,
    Content,
    numbered,
    sides_of,
    sorted_rows,
    united,
)
from meshes.tags import BOOKKEEPING, labelled, with_parts, with_regions

#: Points of two pieces are one if they differ by less than this share of the largest coordinate.
_SAME_POINT = 1e-14


@dataclass(frozen=True)
class _Facets:
    """One numbering of the cells' facets and of those that the file lists.

    Attributes:
        of_sides: For each cell and corner, the number of the opposite facet.
        of_listed: The number of each facet that the file lists.
        cell_counts: For each number, how many cells have that facet.
    """

    of_sides: NDArray
    of_listed: NDArray
    cell_counts: NDArray

    @classmethod
    def of(cls, cells: NDArray, listed: NDArray) -> "_Facets":
        dim = cells.shape[1] - 1
        numbers = numbered(sorted_rows(np.concatenate([sides_of(cells).reshape(-1, dim), listed])))
        of_sides = numbers[: cells.size].reshape(cells.shape)
        cell_counts = np.bincount(of_sides.ravel(), minlength=numbers.max() + 1)
        return cls(of_sides, numbers[cells.size :], cell_counts)


def assemble(content: Content, regions: str | None) -> MeshArrays:
    """The file's cells of the highest dimension. `regions` names the array of their regions."""
    cell_blocks, facet_blocks = _usable_blocks(content)
    dim = cell_blocks[0].dim
    cell_blocks = with_regions(content, cell_blocks, regions)
    facet_blocks = with_parts(content, facet_blocks)
    listed_cells, region_groups = _stacked(cell_blocks, dim)
    listed_facets, part_groups = _stacked(facet_blocks, dim - 1)
    arrays = _arrays(content, cell_blocks, listed_cells)
    node_of = _joined_nodes(content)
    listed_cells = node_of[listed_cells]
    listed_facets = node_of[listed_facets]

    cell_of, listing_of = _distinct_cells(listed_cells)
    cells = listed_cells[listing_of]
    region_groups = {name: cell_of[members] for name, members in region_groups.items()}
    region_labels, region_names = labelled(region_groups, len(cells))

    facets = _Facets.of(cells, listed_facets)
    part_groups = {name: facets.of_listed[members] for name, members in part_groups.items()}
    for name, nodes in content.node_groups.items():
        if len(part_groups.get(name, ())) == 0:
            is_member = np.zeros(len(content.points), bool)
            is_member[node_of[nodes]] = True
            part_groups[name] = _facets_on_nodes(is_member, cells, region_labels, facets)
    part_labels, boundary_names = labelled(part_groups, len(facets.cell_counts))

    points, cells = _checked_geometry(content, cells, facets)
    return MeshArrays(
        points,
        cells,
        region_labels,
        part_labels[facets.of_sides],
        region_names,
        boundary_names,
        arrays={name: _once(values, cell_of, listing_of) for name, values in arrays.items()},
    )


def _usable_blocks(content: Content) -> tuple[list[Block], list[Block]]:
    """The blocks of cells, and those of their facets."""
    blocks = [block for block in content.blocks if len(block.nodes)]
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0:
        raise MeshError("has no cells")
    if len(content.points) == 0:
        raise MeshError("has no nodes")
    cell_blocks = [block for block in blocks if block.dim == dim]
    facet_blocks = [block for block in blocks if block.shape == SIMPLICES[dim - 1]]
    checks.require_simplices(cell_blocks)
    checks.require_consistent(content, cell_blocks + facet_blocks)
    checks.warn_of_curved_cells(content, cell_blocks)
    return cell_blocks, facet_blocks


def _stacked(blocks: list[Block], dim: int) -> tuple[NDArray, dict[str, NDArray]]:
    """The corners of the blocks' simplices in one array, and each group's rows in it."""
    corners = [np.empty((0, dim + 1), np.int64)]
    groups = []
    start = 0
    for block in blocks:
        corners.append(block.nodes[:, : dim + 1].astype(np.int64))
        groups += [(name, np.int64(start) + rows) for name, rows in block.groups.items()]
        start += len(block.nodes)
    return np.concatenate(corners), united(groups)


def _arrays(content: Content, blocks: list[Block], corners: NDArray) -> dict[str, NDArray]:
    """The arrays as (listed cell, corner or 1, component), with NaN where a block has none."""
    arrays = {}
    for name, values in content.arrays.items():
        arrays[name] = values.reshape(len(values), -1)[corners]
    widths = {name: values[0].size for block in blocks for name, values in block.arrays.items()}
    for name, width in widths.items():
        arrays[name] = np.concatenate([_cell_values(block, name, width) for block in blocks])
    return {
        name: values.astype(float)
        for name, values in arrays.items()
        if values.dtype.kind in "biuf" and not BOOKKEEPING.match(name)
    }


def _cell_values(block: Block, name: str, width: int) -> NDArray:
    if name in block.arrays:
        return block.arrays[name].reshape(-1, 1, width)
    return np.full((len(block.nodes), 1, width), np.nan)


def _joined_nodes(content: Content) -> NDArray:
    """For each point, the one that stands for it. Pieces may differ by rounding where they meet."""
    points = content.points.astype(float)
    if not content.in_pieces or not np.isfinite(points).all():
        return np.arange(len(points))
    from scipy.spatial import KDTree  # slow to load

    distinct, first_rows, which = np.unique(points, axis=0, return_index=True, return_inverse=True)
    tolerance = _SAME_POINT * np.abs(points).max()
    lower, higher = KDTree(distinct).query_pairs(tolerance, output_type="ndarray").T
    lowest_near = np.arange(len(distinct))
    np.minimum.at(lowest_near, higher, lower)
    return first_rows[lowest_near][which.ravel()]


def _distinct_cells(listed: NDArray) -> tuple[NDArray, NDArray]:
    """The cell of each listing, and one listing of each cell.

    Some formats list a cell once for each of its groups.
    """
    cell_of = numbered(sorted_rows(listed))
    listing_of = np.empty(cell_of.max() + 1, np.int64)
    listing_of[cell_of] = np.arange(len(listed))
    return cell_of, listing_of


def _once(values: NDArray, cell_of: NDArray, listing_of: NDArray) -> NDArray:
    """Keep one listing of each cell, with the values of whichever listing has them."""
    kept = values[listing_of]
    if values.shape[1] == 1:
        has_values = ~np.isnan(values[:, 0, 0])
        kept[cell_of[has_values]] = values[has_values]
    return kept


def _facets_on_nodes(
    is_member: NDArray, cells: NDArray, regions: NDArray, facets: _Facets
) -> NDArray:
    """The facets that a set of nodes stands for. A set that fills cells stands for their surface.

    Where two walls meet, a facet across the corner has its nodes in the set too. So a facet inside
    the mesh counts only for a node that the boundary, and then the regions' interfaces, leave out.
    """
    # The candidates are the facets whose nodes are all members.
    dim = cells.shape[1] - 1
    is_member_corner = is_member[cells]
    member_counts = is_member_corner.sum(axis=1)
    cell, corner = np.nonzero(member_counts[:, None] - is_member_corner == dim)
    candidates, which = np.unique(facets.of_sides[cell, corner], return_inverse=True)
    other_corners = (corner[:, None] + np.arange(1, dim + 1)) % (dim + 1)
    nodes = np.empty((len(candidates), dim), cells.dtype)
    nodes[which] = cells[cell[:, None], other_corners]

    cell_counts = facets.cell_counts[candidates]
    is_filled = member_counts[cell] > dim
    is_surface = np.bincount(which, is_filled, len(candidates)) < 2
    mean_regions = np.bincount(which, regions[cell], len(candidates)) / cell_counts
    is_interface = np.zeros(len(candidates), bool)
    is_interface[which] = regions[cell] != mean_regions[which]

    is_taken = cell_counts == 1
    is_left_out = is_member.copy()
    for is_allowed in (is_surface & is_interface, is_surface):
        is_left_out[nodes[is_taken]] = False
        is_taken |= is_allowed & is_left_out[nodes].any(axis=1)
    return candidates[is_taken]


def _checked_geometry(content: Content, cells: NDArray, facets: _Facets) -> tuple[NDArray, NDArray]:
    """The points that the cells use, in the cells' own dimension; and the cells on those."""
    dim = cells.shape[1] - 1
    is_used = np.bincount(cells.ravel(), minlength=len(content.points)) > 0
    points = checks.flattened(content, content.points[is_used].astype(float), dim)
    cells = (np.cumsum(is_used) - 1)[cells]
    checks.require_volumes(content, points, cells, facets.of_sides)
    num_loose = int((facets.cell_counts == 0).sum())
    if dim > 1 and num_loose:
        content.warnings.append(
            f"{num_loose} cells of dimension {dim - 1} border no cell; left out"
        )
    checks.warn_of_coinciding_nodes(content, points)
    return points, cells
