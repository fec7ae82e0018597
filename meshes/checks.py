"""Checks of a mesh's geometry, as it comes from a file. Remarks go to the content's warnings."""

import numpy as np
from numpy.typing import NDArray

from meshes.errors import MeshError
from meshes.formats.content import Content
from meshes.geometry import determinants

#: The `_fullness` of a cell without volume, and of one that costs a solver half its digits.
_FLAT, _SLIVER = 1e-12, 1e-8


def flattened(content: Content, points: NDArray, dim: int) -> NDArray:
    """Coordinates in the line or plane that holds the mesh."""
    if not np.isfinite(points).all():
        raise MeshError("some coordinates are NaN or infinite")
    if points.shape[1] < dim:
        raise MeshError(f"has {dim}D cells, but {points.shape[1]} coordinates")
    if points.shape[1] == dim:
        return points
    extents = np.ptp(points, axis=0)
    slack = 1e-6 * extents.max()  # allows for single precision
    if extents[dim:].max() <= slack:
        return points[:, :dim]
    axes = np.eye(points.shape[1])[extents > slack]
    if len(axes) != dim:
        centred = points - points.mean(axis=0)
        axes = np.linalg.svd(centred, full_matrices=False)[2][:dim]
        distances = np.linalg.norm(centred - centred @ axes.T @ axes, axis=1)
        if outside := int((distances > slack).sum()):
            kind, flat = ("curve", "line") if dim == 1 else ("curved surface", "plane")
            raise MeshError(
                f"is a {kind} in space: {outside} of {len(points)} nodes lie outside its {flat}. "
                "To solve inside it, save the cells of the inside too"
            )
    new = ", ".join(
        f"{letter} along {axis.round(4) + 0}" for letter, axis in zip("xy", axes, strict=False)
    )
    content.warnings.append(f"is turned into its own plane, with {new}")
    return points @ axes.T


def require_volumes(content: Content, points: NDArray, cells: NDArray, sides: NDArray) -> None:
    fullness, volumes = (
        _fullness(points, cells),
        determinants(points[cells[:, 1:]] - points[cells[:, :1]]),
    )
    if len(flat := np.flatnonzero(fullness <= _FLAT)):
        where = points[cells[flat[0]]].mean(axis=0).round(6).tolist()
        raise MeshError(
            f"{len(flat)} of {len(cells)} cells have zero volume, one of them at {where}"
        )
    if crowded := int((np.bincount(sides.ravel()) > 2).sum()):
        raise MeshError(f"{crowded} facets belong to more than two cells, so cells overlap")
    # The side of its sorted facet that each corner lies on. Two neighbours must differ in that.
    is_larger = cells[:, :, None] > cells[:, None]
    swaps = np.triu(is_larger).sum(axis=(1, 2))[:, None] + is_larger.sum(axis=2)
    same_side = np.bincount(
        sides.ravel(), ((np.sign(volumes) * (fullness > 1e-4))[:, None] * (-1) ** swaps).ravel()
    )
    is_folded = (np.abs(same_side) == 2)[sides]
    if is_folded.any():
        where = points[cells[is_folded.sum(axis=1).argmax()]].mean(axis=0).round(6).tolist()
        cause = (
            f"cells fold over their neighbours at {is_folded.sum() // 2} facets, as around {where}"
        )
        if np.abs(volumes[is_folded.any(axis=1)]).sum() > 1e-3 * np.abs(volumes).sum():
            raise MeshError(cause)
        content.warnings.append(cause)


def thicken_slivers(content: Content, points: NDArray, cells: NDArray) -> None:
    """Mesh generators leave a few tetrahedra flat in a plane. Move their nodes by a hair."""
    fullness = _fullness(points, cells)
    if points.shape[1] < 3 or not 0 < np.mean(fullness <= _FLAT) < 0.05:
        return
    random, count = np.random.default_rng(0), int((fullness < _SLIVER).sum())
    for _ in range(20):
        corners = cells[_fullness(points, cells) < _SLIVER]
        edges = points[corners[:, [0, 0, 0, 1, 1, 2]]] - points[corners[:, [1, 2, 3, 2, 3, 3]]]
        shortest = np.linalg.norm(edges, axis=2).min(axis=1)  # nodes that coincide stay so
        if not shortest.any():
            break
        points[corners] += (
            1e-6 * shortest[:, None, None] * random.uniform(-1, 1, (len(corners), 4, 3))
        )
    content.warnings.append(
        f"{count} cells are flat; their nodes are moved by a millionth of an edge"
    )


def _fullness(points: NDArray, cells: NDArray) -> NDArray:
    """A cell's volume against a cube of its size, with the sign left out."""
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    return np.abs(determinants(edges)) / (
        np.abs(edges).max(axis=(1, 2)) ** points.shape[1] + 1e-300
    )
