"""Make one checked mesh from the content of a file. Remarks go to the content's warnings."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from meshes import checks
from meshes.distribution import MeshArrays
from meshes.errors import MeshError
from meshes.formats.content import SIMPLICES, Block, Content, numbered, united
from meshes.tags import BOOKKEEPING, add_groups, labelled


def assemble(content: Content, regions: str | None) -> MeshArrays:
    """`regions` names the array of the regions' numbers."""
    blocks = [block for block in content.blocks if len(block.nodes)]
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0 or len(content.points) == 0:
        raise MeshError("has no cells" if dim == 0 else "has no nodes")
    solid = [block for block in blocks if block.dim == dim]
    flat = [block for block in blocks if block.shape == SIMPLICES[dim - 1]]
    _require_usable(content, solid, flat)
    add_groups(content, solid, regions, True)
    add_groups(content, flat, None, False)
    listed, region_groups = _corners(solid, dim)
    facets, boundary_groups = _corners(flat, dim - 1)
    arrays, node_of = _arrays(content, solid, listed), _joined(content)
    listed, facets = node_of[listed], node_of[facets]

    # Some formats list a cell once for each of its groups.
    cell_numbers = numbered(np.sort(listed))
    rows = np.empty(cell_numbers.max() + 1, np.int64)
    rows[cell_numbers] = np.arange(len(listed))
    cells = listed[rows]
    labels, region_names = labelled(
        {n: cell_numbers[m] for n, m in region_groups.items()}, len(cells)
    )

    others = [np.delete(np.arange(dim + 1), corner) for corner in range(dim + 1)]
    numbers = numbered(np.sort(np.concatenate([cells[:, others].reshape(-1, dim), facets])))
    sides, facet_numbers = numbers[: cells.size].reshape(cells.shape), numbers[cells.size :]
    neighbours = np.bincount(sides.ravel(), minlength=numbers.max() + 1)
    groups = {name: facet_numbers[members] for name, members in boundary_groups.items()}
    for name, nodes in content.node_groups.items():
        if not len(groups.get(name, ())):
            is_member = np.zeros(len(content.points), bool)
            is_member[node_of[nodes]] = True
            groups[name] = _facets_on_nodes(is_member, cells, labels, sides, neighbours)
    parts, boundary_names = labelled(groups, len(neighbours))

    is_used = np.bincount(cells.ravel(), minlength=len(content.points)) > 0
    points = checks.flattened(content, content.points[is_used].astype(float), dim)
    cells = (np.cumsum(is_used) - 1)[cells]
    checks.thicken_slivers(content, points, cells)
    checks.require_volumes(content, points, cells, sides)
    if dim > 1 and (loose := int((neighbours == 0).sum())):
        content.warnings.append(f"{loose} cells of dimension {dim - 1} border no cell; left out")
    if (
        twins := len(points)
        - 1
        - int(np.diff(points[np.lexsort(points.T)], axis=0).any(axis=1).sum())
    ):
        content.warnings.append(f"{twins} nodes lie on others; cells are not joined there")
    found = MeshArrays(points, cells, labels, parts[sides], region_names, boundary_names)
    found.arrays = {name: _once(values, cell_numbers, rows) for name, values in arrays.items()}
    return found


def _facets_on_nodes(
    is_member: NDArray, cells: NDArray, regions: NDArray, sides: NDArray, neighbours: NDArray
) -> NDArray:
    """The facets that a set of nodes stands for. A set that fills cells stands for their surface.

    Where two walls meet, a facet across the corner has its nodes in the set too. So a facet inside
    the mesh counts only for a node that the boundary, and then the regions' interfaces, leave out.
    """
    members = is_member[cells]
    counts, dim = members.sum(axis=1), cells.shape[1] - 1
    cell, corner = np.nonzero(counts[:, None] - members == dim)
    facets, which = np.unique(sides[cell, corner], return_inverse=True)
    nodes = np.empty((len(facets), dim), cells.dtype)
    nodes[which] = cells[cell[:, None], (corner[:, None] + np.arange(1, dim + 1)) % (dim + 1)]
    is_surface = np.bincount(which, counts[cell] > dim, len(facets)) < 2
    mean_regions = np.bincount(which, regions[cell], len(facets)) / neighbours[facets]
    is_interface = np.zeros(len(facets), bool)
    is_interface[which] = regions[cell] != mean_regions[which]

    is_taken, is_left = neighbours[facets] == 1, is_member.copy()
    for is_allowed in (is_surface & is_interface, is_surface):
        is_left[nodes[is_taken]] = False
        is_taken |= is_allowed & is_left[nodes].any(axis=1)
    return facets[is_taken]


def _require_usable(content: Content, solid: list[Block], flat: list[Block]) -> None:
    others = Counter[str]()
    for block in solid:
        others[block.shape] += len(block.nodes) * (block.shape not in SIMPLICES)
    if others := +others:
        found = " and ".join(f"{count} {shape} cells" for shape, count in others.items())
        raise MeshError(f"has {found}; only intervals, triangles and tetrahedra are supported")
    for block in solid + flat:
        is_unknown = ((block.nodes < 0) | (block.nodes >= len(content.points))).any(axis=1)
        if is_unknown.any() or block.nodes.shape[1] <= block.dim:
            raise MeshError(f"{is_unknown.sum()} cells refer to nodes that the file does not have")
    holders = [(content.arrays, len(content.points))] + [
        (b.arrays, len(b.nodes)) for b in solid + flat
    ]
    for arrays, count in holders:
        for name, values in arrays.items():
            if len(values) != count:
                raise MeshError(f"its array '{name}' has {len(values)} values where {count} belong")
    if any(
        ((rows < 0) | (rows >= len(content.points))).any() for rows in content.node_groups.values()
    ):
        raise MeshError("a set refers to nodes that the file does not have")
    if curved := sum(len(block.nodes) for block in solid if block.nodes.shape[1] > block.dim + 1):
        content.warnings.append(
            f"{curved} cells are of second or higher order; using their corners"
        )


def _corners(blocks: list[Block], dim: int) -> tuple[NDArray, dict[str, NDArray]]:
    """The blocks' simplices, and the rows of each group."""
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    corners = [
        np.empty((0, dim + 1), np.int64),
        *(b.nodes[:, : dim + 1].astype(np.int64) for b in blocks),
    ]
    groups = (
        (n, start + rows)
        for b, start in zip(blocks, starts, strict=False)
        for n, rows in b.groups.items()
    )
    return np.concatenate(corners), united(groups)


def _arrays(content: Content, blocks: list[Block], corners: NDArray) -> dict[str, NDArray]:
    """The arrays as (listed cell, corner or 1, component), with NaN where a block has none."""
    found = {
        name: values.reshape(len(values), -1)[corners] for name, values in content.arrays.items()
    }
    widths = {name: values[0].size for block in blocks for name, values in block.arrays.items()}
    for name, width in widths.items():
        parts = (b.arrays.get(name, np.full((len(b.nodes), width), np.nan)) for b in blocks)
        found[name] = np.concatenate([part.reshape(-1, 1, width) for part in parts])
    return {
        name: a.astype(float)
        for name, a in found.items()
        if a.dtype.kind in "biuf" and not BOOKKEEPING.match(name)
    }


def _once(values: NDArray, cell_numbers: NDArray, rows: NDArray) -> NDArray:
    """Keep one listing of each cell, with the values of whichever listing has them."""
    kept, has_values = values[rows], ~np.isnan(values[:, 0, 0])
    if values.shape[1] == 1:
        kept[cell_numbers[has_values]] = values[has_values]
    return kept


def _joined(content: Content) -> NDArray:
    """For each point, the one that stands for it. Pieces may differ by rounding where they meet."""
    points = content.points.astype(float)
    if not content.in_pieces or not np.isfinite(points).all():
        return np.arange(len(points))
    from scipy.spatial import KDTree

    distinct, first, which = np.unique(points, axis=0, return_index=True, return_inverse=True)
    pairs = KDTree(distinct).query_pairs(1e-14 * np.abs(points).max(), output_type="ndarray")
    np.minimum.at(least := np.arange(len(distinct)), pairs[:, 1], pairs[:, 0])
    return first[least][which.ravel()]
