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
    whole,
)
from meshes.formats.files import read_bytes

#: An unmarked entity has 0, or the largest unsigned number.
_UNMARKED = 2**31 - 1


def read(path: Path, facets: Path | None = None) -> Content:
    mesh = ElementTree.fromstring(read_bytes(path)).find("mesh")
    if mesh is None:
        raise FormatError("it holds markers or values, but no mesh. Name the mesh's own file")
    dim = ("point", "interval", "triangle", "tetrahedron").index(mesh.get("celltype", ""))
    points = _listed(mesh.findall("vertices")[0], *"xyz"[: int(mesh.get("dim", dim))])
    cells = np.sort(whole(_listed(mesh.findall("cells")[0], *(f"v{n}" for n in range(dim + 1)))))
    stem = re.sub(r"(?i)\.xml(\.gz)?$", "", path.name)
    beside = (
        path.with_name(f"{stem}_{kind}_region.xml{gz}")
        for kind in ("physical", "facet")
        for gz in ("", ".gz")
    )
    files = [facets] * bool(facets) + [file for file in beside if file.exists()]
    markers: dict[int, Element] = {}
    for root in [*(ElementTree.fromstring(read_bytes(file)) for file in files if file), mesh]:
        for entry in [
            *root.iter("mesh_value_collection"),
            *root.iter("mesh_function"),
            *root.iter("meshfunction"),
        ]:
            markers.setdefault(int(entry.get("dim", -1)), entry)

    blocks, regions = [Block(SIMPLICES[dim], cells)], np.zeros(len(cells))
    if dim in markers:
        if markers[dim].tag == "mesh_value_collection":
            marked, values = _columns(markers[dim], "cell_index", "value").T
            regions[whole(marked)] = values
        else:
            require_count(len(regions := _listed(markers[dim], "value")[:, 0]), len(cells), "cells")
        blocks[0].groups = by_value(np.where(regions < _UNMARKED, regions, 0))
    if dim - 1 in markers:
        sides = cells[:, [np.delete(np.arange(dim + 1), corner) for corner in range(dim + 1)]]
        nodes, values = _marked_facets(
            markers[dim - 1], sides[:, ::-1] if dim == 1 else sides, regions
        )
        is_marked = (values != 0) & (values < _UNMARKED)
        blocks.append(Block(SIMPLICES[dim - 1], nodes[is_marked], by_value(values[is_marked])))
    return Content(points, blocks)


def _marked_facets(markers: Element, sides: NDArray, regions: NDArray) -> tuple[NDArray, NDArray]:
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
    which, region = which.ravel(), np.repeat(regions, sides.shape[1])
    is_edge = (np.bincount(which) == 1) | (np.bincount(which, region != region[first][which]) > 0)
    is_marked = values != np.median(values)
    order = max(
        np.arange(len(facets)), np.argsort(first), key=lambda order: is_edge[order][is_marked].sum()
    )
    return facets[order], values


def _columns(parent: Element, *keys: str) -> NDArray:
    require_count(len(parent), int(parent.get("size", -1)), f"entries of <{parent.tag}>")
    return np.array([[child.attrib[key] for key in keys] for child in parent], float).reshape(
        -1, len(keys)
    )


def _listed(parent: Element, *keys: str) -> NDArray:
    """The entries of an XML element, in the order of their indices."""
    rows = _columns(parent, "index", *keys)
    if not np.array_equal(np.sort(rows[:, 0]), np.arange(len(rows))):
        raise FormatError(f"the indices in <{parent.tag}> have gaps")
    return rows[np.argsort(rows[:, 0]), 1:]
