"""Read a mesh file on rank 0, check it, and distribute it."""

import logging
import pickle
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from meshes import formats
from meshes.distribution import MeshArrays, from_root
from meshes.domain import Domain, MeshError, Names
from meshes.geometry import determinants

log = logging.getLogger(__name__)

_SIMPLICES = {"vertex", "point", "polyvertex", "line", "polyline", "edge", "curve", "triangle"}
_SIMPLICES |= {"tetra", "tetrahedron"}
_FULL_NAMES = {"quad": "quadrilateral", "wedge": "prism"}


def read(path: str | Path, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Domain:
    """Gmsh, XDMF, VTK, VTU or any other format of meshio's. Collective.

    Groups of cells become regions and groups of facets boundary parts, by name and by number.
    Whatever is changed or left out is logged as a warning.
    """

    def arrays() -> MeshArrays:
        try:
            return _assemble(Path(path).name, *_parse(Path(path)))
        except MeshError as error:
            raise MeshError(f"{path}: {error}") from None

    return from_root(comm, arrays)


def _parse(path: Path) -> formats.Parsed:
    if not path.is_file():
        raise MeshError("no such file")
    patience = 20 + path.stat().st_size / 2e5
    with tempfile.TemporaryDirectory() as scratch:
        result = Path(scratch) / "parsed"
        command = [sys.executable, "-P", formats.__file__, str(path), str(result)]
        try:
            child = subprocess.run(command, capture_output=True, timeout=patience, input=b"")
        except subprocess.TimeoutExpired:
            raise MeshError(f"its reader did not end in {patience:.0f} s; is it cut off?") from None
        if not result.exists():
            lines = child.stderr.decode(errors="replace").strip().splitlines()
            cause = lines[-1][:200] if child.returncode == 1 and lines else "its reader crashed"
            raise MeshError(f"cannot be read as a mesh ({cause})")
        return pickle.loads(result.read_bytes())


def _assemble(name: str, points: NDArray, blocks: list[formats.Block]) -> MeshArrays:
    blocks = [block for block in blocks if len(block[2])]
    dim = max((block[1] for block in blocks), default=0)
    if dim == 0:
        raise MeshError("has no cells")
    _require_simplices(name, [block for block in blocks if block[1] == dim], dim)
    listed, region_groups = _corners(blocks, dim, len(points))
    facets, boundary_groups = _corners(blocks, dim - 1, len(points))

    # Some formats list a cell once for each of its groups.
    cell_numbers = _numbered(listed)
    cells = np.empty((cell_numbers.max() + 1, dim + 1), np.int64)
    cells[cell_numbers] = listed
    regions, region_names = _labelled(region_groups, cell_numbers, len(cells))

    others = [np.delete(np.arange(dim + 1), corner) for corner in range(dim + 1)]
    numbers = _numbered(np.concatenate([cells[:, others].reshape(-1, dim), facets]))
    sides, facet_numbers = numbers[: cells.size], numbers[cells.size :]
    neighbours = np.bincount(sides, minlength=numbers.max() + 1)
    parts, boundary_names = _labelled(boundary_groups, facet_numbers, len(neighbours))

    used, cells = np.unique(cells, return_inverse=True)
    points, cells = _flattened(name, points[used].astype(float), dim), cells.reshape(-1, dim + 1)
    _require_volumes(points, cells)
    if crowded := int((neighbours > 2).sum()):
        raise MeshError(f"{crowded} facets belong to more than two cells, so cells overlap")
    if dim > 1 and (loose := int((neighbours == 0).sum())):
        log.warning("%s: %d cells of dimension %d border no cell; left out", name, loose, dim - 1)
    if twins := len(points) - len(np.unique(points, axis=0)):
        log.warning("%s: %d nodes lie on others; cells are not joined there", name, twins)
    sides = parts[sides].reshape(cells.shape)
    return MeshArrays(points, cells, regions, sides, region_names, boundary_names)


def _require_simplices(name: str, blocks: list[formats.Block], dim: int) -> None:
    others = Counter[str]()
    for shape, _, rows, _ in blocks:
        if shape not in _SIMPLICES:
            others[_FULL_NAMES.get(shape, shape)] += len(rows)
    if others:
        found = " and ".join(f"{count} {shape} cells" for shape, count in others.items())
        raise MeshError(f"has {found}; only intervals, triangles and tetrahedra are supported")
    if curved := sum(len(rows) for _, _, rows, _ in blocks if rows.shape[1] > dim + 1):
        log.warning("%s: %d cells are of second or higher order; using their corners", name, curved)


def _corners(
    blocks: list[formats.Block], dim: int, nodes: int
) -> tuple[NDArray, dict[str, NDArray]]:
    """All simplices of one dimension, and the rows of each group."""
    parts, groups, start = [np.empty((0, dim + 1), np.int64)], dict[str, list[NDArray]](), 0
    for shape, block_dim, rows, members in blocks:
        if block_dim == dim and shape in _SIMPLICES:
            parts.append(rows.reshape(len(rows), -1)[:, : dim + 1].astype(np.int64))
            for name, member_rows in members.items():
                groups.setdefault(name, []).append(start + member_rows)
            start += len(rows)
    corners = np.concatenate(parts)
    if broken := int(((corners < 0) | (corners >= nodes)).any(axis=1).sum()):
        raise MeshError(f"{broken} cells refer to nodes that the file does not have")
    return corners, {name: np.concatenate(rows) for name, rows in groups.items()}


def _numbered(simplices: NDArray) -> NDArray:
    """Numbers from 0 on, which are equal for rows with the same nodes."""
    numbers = np.zeros(len(simplices), np.int64)
    for nodes in np.sort(simplices, axis=1).T:
        _, numbers = np.unique(numbers * (nodes.max() + 1) + nodes, return_inverse=True)
    return numbers


def _labelled(groups: dict[str, NDArray], numbers: NDArray, count: int) -> tuple[NDArray, Names]:
    """A label for each combination of groups, with 0 for none, and the labels of each group."""
    labels, unused = np.zeros(count, np.int32), 1
    members = {name: numbers[rows] for name, rows in groups.items()}
    for entities in members.values():
        old, new = np.unique(labels[entities], return_inverse=True)
        labels[entities], unused = unused + new, unused + len(old)
    return labels, {name: tuple(np.unique(labels[m]).tolist()) for name, m in members.items()}


def _flattened(name: str, points: NDArray, dim: int) -> NDArray:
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
    log.warning("%s: is turned into its own plane, with %s", name, new)
    return points @ axes.T


def _require_volumes(points: NDArray, cells: NDArray) -> None:
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    sizes = np.abs(edges).max(axis=(1, 2)) ** points.shape[1]
    if len(flat := np.flatnonzero(np.abs(determinants(edges)) <= 1e-12 * sizes)):
        where = points[cells[flat[0]]].mean(axis=0).round(6).tolist()
        raise MeshError(
            f"{len(flat)} of {len(cells)} cells have zero volume, one of them at {where}"
        )
