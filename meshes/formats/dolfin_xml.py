"""Legacy DOLFIN's XML, with any STEM_physical_region.xml and STEM_facet_region.xml."""

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import (
    SIMPLICES,
    Block,
    Content,
    FormatError,
    by_value,
    require_count,
    sides_of,
    whole,
)
from meshes.formats.files import read_bytes

#: An unmarked entity has 0, or the largest number of its type, which is at least this.
_UNMARKED = 2**31 - 1


def read(path: Path, facets: Path | None = None) -> Content:
    mesh = ElementTree.fromstring(read_bytes(path)).find("mesh")
    if mesh is None:
        raise FormatError("it holds markers or values, but no mesh. Name the mesh's own file")
    dim = ("point", "interval", "triangle", "tetrahedron").index(mesh.get("celltype", ""))
    axes = "xyz"[: int(mesh.get("dim", dim))]
    points = _listed(mesh.findall("vertices")[0], *axes)
    corners = [f"v{corner}" for corner in range(dim + 1)]
    cells = np.sort(whole(_listed(mesh.findall("cells")[0], *corners)))
    markers = _markers(mesh, _marker_files(path, facets))

    regions = np.zeros(len(cells))
    groups = {}
    if dim in markers:
        regions = _cell_markers(markers[dim], len(cells))
        groups = by_value(np.where(regions < _UNMARKED, regions, 0))
    blocks = [Block(SIMPLICES[dim], cells, groups)]
    if dim - 1 in markers:
        sides = sides_of(cells)
        if dim == 1:  # an interval's facet has the number of its own vertex
            sides = sides[:, ::-1]
        nodes, values = _marked_facets(markers[dim - 1], sides, regions)
        is_marked = (values != 0) & (values < _UNMARKED)
        blocks.append(Block(SIMPLICES[dim - 1], nodes[is_marked], by_value(values[is_marked])))
    return Content(points, blocks)


def _marker_files(path: Path, facets: Path | None) -> list[Path]:
    """The file that the user has named, and then those that lie beside the mesh."""
    files = [facets] if facets else []
    stem = re.sub(r"(?i)\.xml(\.gz)?$", "", path.name)
    for kind in ("physical", "facet"):
        for ending in (".xml", ".xml.gz"):
            file = path.with_name(f"{stem}_{kind}_region{ending}")
            if file.exists():
                files.append(file)
    return files


def _markers(mesh: Element, files: list[Path]) -> dict[int, Element]:
    """The first markers of each dimension, from these files or else from the mesh itself."""
    roots = [ElementTree.fromstring(read_bytes(file)) for file in files]
    markers: dict[int, Element] = {}
    for root in [*roots, mesh]:
        for tag in ("mesh_value_collection", "mesh_function", "meshfunction"):
            for entry in root.iter(tag):
                markers.setdefault(int(entry.get("dim", -1)), entry)
    return markers


def _cell_markers(markers: Element, num_cells: int) -> NDArray:
    if markers.tag == "mesh_value_collection":
        cells, values = _columns(markers, "cell_index", "value").T
        regions = np.zeros(num_cells)
        regions[whole(cells)] = values
        return regions
    regions = _listed(markers, "value")[:, 0]
    require_count(len(regions), num_cells, "cells")
    return regions


def _marked_facets(markers: Element, sides: NDArray, regions: NDArray) -> tuple[NDArray, NDArray]:
    """The nodes of the facets that have a value, and those values."""
    if markers.tag == "mesh_value_collection":
        cells, local, values = _columns(markers, "cell_index", "local_entity", "value").T
        return sides[whole(cells), whole(local)], values
    values = _listed(markers, "value")[:, 0]
    facets, first, which = np.unique(
        sides.reshape(-1, sides.shape[2]), axis=0, return_index=True, return_inverse=True
    )
    if len(values) != len(facets):
        raise FormatError(f"its facet file has {len(values)} values for {len(facets)} facets")
    # The file does not say how facets are numbered: by their vertices, or in older versions as
    # the cells list them. Under the right numbering, the marks lie on the regions' boundaries.
    which = which.ravel()
    side_regions = np.repeat(regions, sides.shape[1])
    is_outer = np.bincount(which) == 1
    is_interface = np.bincount(which, side_regions != side_regions[first][which]) > 0
    bounds_a_region = is_outer | is_interface
    is_marked = values != np.median(values)
    numberings = [np.arange(len(facets)), np.argsort(first)]
    best = max(numberings, key=lambda order: bounds_a_region[order][is_marked].sum())
    return facets[best], values


def _columns(parent: Element, *keys: str) -> NDArray:
    """These attributes of each entry of an XML element."""
    require_count(len(parent), int(parent.get("size", -1)), f"entries of <{parent.tag}>")
    rows = [[child.attrib[key] for key in keys] for child in parent]
    return np.array(rows, float).reshape(-1, len(keys))


def _listed(parent: Element, *keys: str) -> NDArray:
    """The entries of an XML element, in the order of their indices."""
    rows = _columns(parent, "index", *keys)
    if not np.array_equal(np.sort(rows[:, 0]), np.arange(len(rows))):
        raise FormatError(f"the indices in <{parent.tag}> have gaps")
    return rows[np.argsort(rows[:, 0]), 1:]
