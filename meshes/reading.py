"""Read a mesh file on rank 0, check it, and distribute it."""

import logging
import zlib
from pathlib import Path

import numpy as np
from mpi4py import MPI

from meshes import formats
from meshes.assembling import assemble
from meshes.child import ChildError, in_child
from meshes.distribution import MeshArrays, from_root
from meshes.domain import Domain, without_background
from meshes.errors import MeshError
from meshes.formats.content import Content, FormatError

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

    def arrays() -> MeshArrays:
        log.debug("reading %s", path)
        first, second = Path(path), None if facets is None else Path(facets)
        if second and _identified(second).module == "dolfin_xml":  # it means nothing by itself
            content = parse(first, second)
        else:
            content = parse(first)
            if second:
                _add_facets(content, parse(second), second)
        try:
            found = assemble(content, regions)
        except MeshError as error:
            raise MeshError(f"{path}: {error}") from None
        for text in content.warnings:
            log.warning("%s: %s", first.name, text)
        return found

    return without_background(from_root(comm, arrays))


def parse(path: Path, *more: Path) -> Content:
    """The file's content, on the calling rank."""
    found = _identified(path)
    try:
        return in_child("formats:parse", path.absolute(), found.module, *more, patience=_PATIENCE)
    except ChildError as error:
        if error.is_explained:
            raise MeshError(f"{path}: cannot be read as {found.title}: {error}") from None
        raise MeshError(
            f"{path}: cannot be read as {found.title}: our reader cannot read this file "
            f"({error}). Export the mesh as {found.instead} instead"
        ) from None


def _identified(path: Path) -> formats.Format:
    if not path.is_file():
        raise MeshError(f"{path}: {'is a folder' if path.is_dir() else 'no such file'}")
    try:
        return formats.identify(path)
    except FormatError as error:
        raise MeshError(f"{path}: {error}") from None
    except (OSError, EOFError, zlib.error) as error:
        raise MeshError(
            f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}"
        ) from None


def _add_facets(content: Content, other: Content, path: Path) -> None:
    """The second file may number its nodes in its own way, or have none."""
    dim = max((block.dim for block in content.blocks if len(block.nodes)), default=0)
    blocks = [block for block in other.blocks if block.dim == dim - 1]
    if not any(block.groups or block.arrays for block in blocks):
        raise MeshError(f"{path}: has no tagged cells of dimension {dim - 1}")
    if len(other.points) and not np.array_equal(other.points, content.points):
        from scipy.spatial import KDTree

        own, foreign = (
            np.pad(p, ((0, 0), (0, 3 - p.shape[1]))) for p in (content.points, other.points)
        )
        distances, rows = KDTree(np.nan_to_num(own)).query(np.nan_to_num(foreign))
        for block in blocks:
            if (
                block.nodes.max() >= len(rows)
                or distances[block.nodes].max() > 1e-6 * np.ptp(own, axis=0).max()
            ):
                raise MeshError(f"{path}: its facets' nodes are not the mesh's")
            block.nodes = rows[block.nodes]
    content.blocks = [block for block in content.blocks if block.dim != dim - 1] + blocks
