"""Read a mesh file on rank 0, check it, and distribute it."""

import logging
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from meshes.assembling import assemble
from meshes.checks import SINGLE_PRECISION
from meshes.child import ChildError, in_child
from meshes.distribution import MeshArrays, from_root
from meshes.domain import Domain, without_background
from meshes.errors import MeshError
from meshes.formats import Format, identify
from meshes.formats.content import Block, Content, FormatError

log = logging.getLogger(__name__)

#: The processor time of a reader, in seconds, before it gets more for each file that it opens.
_PATIENCE = 20


def read(
    path: str | Path,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    *,
    facets: str | Path | None = None,
    regions: str | None = None,
) -> Domain:
    """Read a mesh file with its names and arrays. Collective.

    Whatever is changed or left out is logged as a warning.

    Args:
        path: A file of Gmsh, VTK, XDMF, or another of `meshes.formats.FORMATS`. Meshio's other
            formats are read too, but are untested.
        comm: The ranks that share the mesh. The first one reads it.
        facets: A second file with the boundary's tags.
        regions: The array that holds the regions' numbers, if the file has several.

    Returns:
        A domain, in which groups of cells are regions and groups of facets are boundary parts, by
        name and by number. Print it to see their names.

    Raises:
        MeshError: With the format and the cause, if the file cannot be read or used.
    """
    domain = from_root(comm, lambda: _mesh_arrays(path, facets, regions))
    return without_background(domain)


def _mesh_arrays(path: str | Path, facets: str | Path | None, regions: str | None) -> MeshArrays:
    log.debug("reading %s", path)
    file = Path(path)
    content = parse(file) if facets is None else _parse_with_facets(file, Path(facets))
    try:
        arrays = assemble(content, regions)
    except MeshError as error:
        raise MeshError(f"{path}: {error}") from None
    for text in content.warnings:
        log.warning("%s: %s", file.name, text)
    return arrays


def parse(path: Path, *more: Path) -> Content:
    """The file's content, on the calling rank."""
    file_format = _identified(path)
    try:
        return in_child(
            "formats:parse", path.absolute(), file_format.module, *more, patience=_PATIENCE
        )
    except ChildError as error:
        cause = str(error)
        if not error.is_explained:
            cause = (
                f"our reader cannot read this file ({error}). "
                f"Export the mesh as {file_format.instead} instead"
            )
        raise MeshError(f"{path}: cannot be read as {file_format.title}: {cause}") from None


def _identified(path: Path) -> Format:
    if not path.is_file():
        raise MeshError(f"{path}: {'is a folder' if path.is_dir() else 'no such file'}")
    try:
        return identify(path)
    except FormatError as error:
        raise MeshError(f"{path}: {error}") from None
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise MeshError(f"{path}: cannot be read: {cause}") from None


def _parse_with_facets(path: Path, facet_path: Path) -> Content:
    """The first file's content, with the second file's facets in place of its own."""
    if _identified(facet_path).module == "dolfin_xml":  # such a file means nothing by itself
        return parse(path, facet_path)
    content = parse(path)
    second = parse(facet_path)
    dim = max((block.dim for block in content.blocks if len(block.nodes)), default=0)
    facets = [block for block in second.blocks if block.dim == dim - 1]
    if not any(block.groups or block.arrays for block in facets):
        raise MeshError(f"{facet_path}: has no tagged cells of dimension {dim - 1}")
    # The second file may number its nodes in its own way, or have none.
    if len(second.points) and not np.array_equal(second.points, content.points):
        facets = _renumbered(facets, second.points, content.points, facet_path)
    kept = [block for block in content.blocks if block.dim != dim - 1]
    return replace(content, blocks=kept + facets)


def _renumbered(
    blocks: list[Block], their_points: NDArray, mesh_points: NDArray, path: Path
) -> list[Block]:
    """The blocks of the file at `path`, on the mesh's points that lie where their own do."""
    from scipy.spatial import KDTree  # slow to load

    mesh_points = _in_space(mesh_points)
    tree = KDTree(np.nan_to_num(mesh_points))
    distances, rows = tree.query(np.nan_to_num(_in_space(their_points)))
    tolerance = SINGLE_PRECISION * np.ptp(mesh_points, axis=0).max()
    for block in blocks:
        if block.nodes.max() >= len(rows) or distances[block.nodes].max() > tolerance:
            raise MeshError(f"{path}: its facets' nodes are not the mesh's")
    return [replace(block, nodes=rows[block.nodes]) for block in blocks]


def _in_space(points: NDArray) -> NDArray:
    """The points with three coordinates."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
