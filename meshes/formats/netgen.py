"""Netgen's .vol and .vol.gz. Materials name the regions, and boundary conditions the parts."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import Block, Content, FormatError, named, require_count, whole
from meshes.formats.files import read_text, table

#: By dimension and number of nodes.
_SHAPES = {(2, 3): "triangle", (2, 6): "triangle", (3, 4): "tetrahedron", (3, 10): "tetrahedron"}
#: By dimension, for any other number of nodes.
_OTHER_SHAPES = {2: "quadrilateral", 3: "prism, pyramid or hexahedron"}
#: By dimension: the section, and the columns of the group's number and of the count of nodes.
#: The nodes follow that count.
_LAYOUTS = {3: ("volumeelements", 0, 1), 2: ("surfaceelements", 1, 4)}

#: The lines of each section, by its keyword.
type _Sections = dict[str, list[str]]


def read(path: Path) -> Content:
    sections = _sections(path)
    dim = int(sections["dimension"][0])
    names = {dim: _names(sections, "materials"), dim - 1: _names(sections, "bcnames")}
    blocks = _element_blocks(sections, 3, names) + _element_blocks(sections, 2, names)
    edge_lines = _lines(sections, "edgesegments")
    if dim < 3 and edge_lines:
        blocks.append(_edge_block(_table(edge_lines), _keyword(sections, "edgesegments"), names[1]))
    if dim == 1 and (end_lines := _lines(sections, "pointelements")):
        nodes, tags = whole(_table(end_lines)).T
        blocks.append(Block("vertex", nodes[:, None] - 1, named(tags, names[0])))
    return Content(_table(_lines(sections, "points")), blocks)


def _sections(path: Path) -> _Sections:
    text, end, _ = read_text(path, has_end_mark=True).partition("\nendmesh")
    if not end:
        raise FormatError("it is cut off: it has no endmesh")
    text = re.sub(r"(?m)^\s*#.*", "", text)
    pieces = re.split(r"(?m)^([a-z]\w+) *$", text)
    return {
        keyword: body.strip().split("\n")
        for keyword, body in zip(pieces[1::2], pieces[2::2], strict=True)
    }


def _keyword(sections: _Sections, start: str) -> str:
    """The whole keyword that starts so, or "". Its ending tells of the section's layout."""
    return next((keyword for keyword in sections if keyword.startswith(start)), "")


def _lines(sections: _Sections, start: str) -> list[str]:
    """The lines that follow a section's count. A missing section has none."""
    count, *lines = sections.get(_keyword(sections, start), ["0"])
    require_count(len(lines), int(count), start)
    return lines


def _table(lines: Iterable[str], columns: int | None = None) -> NDArray:
    return table("\n".join(lines), columns)


def _names(sections: _Sections, start: str) -> dict[int, str]:
    names = {}
    for line in _lines(sections, start):
        number, *name = line.split(maxsplit=1)  # the name may be missing
        names[int(number)] = "".join(name).strip()
    return names


def _element_blocks(sections: _Sections, dim: int, names: dict[int, dict[int, str]]) -> list[Block]:
    """The volume or surface elements, in one block for each number of nodes."""
    start, tag_column, count_column = _LAYOUTS[dim]
    first_node = count_column + 1
    lines = np.array(_lines(sections, start), object)
    counts = whole(_table(lines, first_node)[:, -1])
    blocks = []
    for count in np.unique(counts):
        rows = whole(_table(lines[counts == count], first_node + count))
        shape = _SHAPES.get((dim, count), _OTHER_SHAPES[dim])
        groups = named(rows[:, tag_column], names[dim])
        blocks.append(Block(shape, rows[:, first_node:] - 1, groups))
    return blocks


def _edge_block(rows: NDArray, keyword: str, names: dict[int, str]) -> Block:
    if keyword.endswith("gi3"):  # in this layout an edge names its descriptor, counted from 0
        nodes = rows[:, :2]
        tags = rows[:, -1] + 1
    else:
        nodes = rows[:, 2:4]
        tags = rows[:, 0]
    return Block("line", whole(nodes) - 1, named(tags, names))
