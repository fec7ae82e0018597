"""Triangle's and TetGen's .node and .ele, with the markers of any .face, .edge or .poly."""

import re
from pathlib import Path

from numpy.typing import NDArray

from meshes.formats.content import (
    SIMPLICES,
    Block,
    Content,
    by_value,
    require_count,
    rows_of,
    whole,
)
from meshes.formats.files import read_text, table

#: TetGen lists this many nodes for a face, if its cells are of second order.
_QUADRATIC_FACE = 6


def read(path: Path) -> Content:
    node_header, nodes = _listed(_lines(path.with_suffix(".node")), "nodes")
    _, dim, num_node_attributes, *_ = node_header
    cell_header, cells = _listed(_lines(path.with_suffix(".ele")), "cells")
    nodes_per_cell = cell_header[1]
    labels = whole(nodes[:, 0])

    cell_arrays = {}
    for number, values in enumerate(cells[:, 1 + nodes_per_cell :].T, 1):
        name = "region" if number == 1 else f"attribute{number}"
        cell_arrays[name] = values
    corners = rows_of(labels, whole(cells[:, 1 : 1 + nodes_per_cell]), "node")
    blocks = [Block(SIMPLICES[dim], corners, arrays=cell_arrays)]

    facets = _facets_with_markers(path, dim)
    if facets is not None:
        nodes_per_facet = dim if nodes_per_cell == dim + 1 or dim == 2 else _QUADRATIC_FACE
        markers = facets[:, 1 + nodes_per_facet]
        is_marked = markers != 0
        corners = rows_of(labels, facets[is_marked, 1 : 1 + dim], "node")
        blocks.append(Block(SIMPLICES[dim - 1], corners, by_value(markers[is_marked])))

    node_arrays = {
        f"node_attribute{number}": nodes[:, dim + number]
        for number in range(1, num_node_attributes + 1)
    }
    return Content(nodes[:, 1 : 1 + dim], blocks, node_arrays)


def _facets_with_markers(path: Path, dim: int) -> NDArray | None:
    """The rows of the first file of facets that has markers."""
    endings = [".face"] if dim == 3 else [".edge", ".poly"]
    for ending in endings:
        file = path.with_suffix(ending)
        lines = _lines(file) if file.exists() else []
        if not lines:
            continue
        if ending == ".poly":  # the segments stand between the nodes and the holes
            num_nodes = int(lines[0].split()[0])
            lines = lines[1 + num_nodes :]
            num_segments = int(lines[0].split()[0])
            lines = lines[: 1 + num_segments]
        if lines and lines[0].split()[1:] == ["1"]:  # the header's flag for markers
            _, rows = _listed(lines, "facets")
            return whole(rows)
    return None


def _lines(path: Path) -> list[str]:
    return [line for line in re.sub("#.*", "", read_text(path)).split("\n") if line.strip()]


def _listed(lines: list[str], what: str) -> tuple[list[int], NDArray]:
    """A header that starts with a count, and that many rows."""
    header = [*map(int, lines[0].split()), 0]  # a count of attributes may be left out
    require_count(len(lines) - 1, header[0], what)
    return header, table("\n".join(lines[1:]))
