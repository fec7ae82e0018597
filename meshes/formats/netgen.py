"""Netgen's .vol and .vol.gz. Materials name the regions, and boundary conditions the parts."""

import re
from pathlib import Path

import numpy as np

from meshes.formats.content import Block, Content, FormatError, named, require_count, whole
from meshes.formats.files import read_text, table

#: By dimension and number of nodes.
_SHAPES = {(2, 3): "triangle", (2, 6): "triangle", (3, 4): "tetrahedron", (3, 10): "tetrahedron"}


def read(path: Path) -> Content:
    text, end, _ = read_text(path, has_end_mark=True).partition("\nendmesh")
    if not end:
        raise FormatError("it is cut off: it has no endmesh")
    pieces = re.split(r"(?m)^([a-z]\w+) *$", re.sub(r"(?m)^\s*#.*", "", text))
    sections = {
        word: body.strip().split("\n")
        for word, body in zip(pieces[1::2], pieces[2::2], strict=True)
    }

    def lines(start: str) -> tuple[str, list[str]]:
        word = next((word for word in sections if word.startswith(start)), "")
        count, *rest = sections.get(word, ["0"])
        require_count(len(rest), int(count), start)
        return word, rest

    def names(word: str) -> dict[int, str]:
        return {
            int(line.split()[0]): "".join(line.split(None, 1)[1:]).strip()
            for line in lines(word)[1]
        }

    dim, blocks = int(sections["dimension"][0]), []
    by_dimension = {dim: names("materials"), dim - 1: names("bcnames")}
    # The columns of the group's number and of the count of nodes, which the nodes follow.
    for word, own, tag, count in (("volumeelements", 3, 0, 1), ("surfaceelements", 2, 1, 4)):
        rows = lines(word)[1]
        counts = whole(table("\n".join(rows), count + 1)[:, -1])
        for width in np.unique(counts):
            some = whole(
                table("\n".join(np.array(rows, object)[counts == width]), count + 1 + width)
            )
            shape = _SHAPES.get(
                (own, width), "quadrilateral" if own == 2 else "prism, pyramid or hexahedron"
            )
            blocks.append(
                Block(shape, some[:, count + 1 :] - 1, named(some[:, tag], by_dimension[own]))
            )
    word, rows = lines("edgesegments")
    if dim < 3 and rows:
        edges = table("\n".join(rows))
        # From the third layout on, an edge names its descriptor, counted from 0.
        nodes, tags = (
            (edges[:, :2], edges[:, -1] + 1)
            if word.endswith("gi3")
            else (edges[:, 2:4], edges[:, 0])
        )
        blocks.append(Block("line", whole(nodes) - 1, named(tags, by_dimension[1])))
    if dim == 1 and (ends := lines("pointelements")[1]):
        nodes, tags = whole(table("\n".join(ends))).T
        blocks.append(Block("vertex", nodes[:, None] - 1, named(tags, by_dimension[0])))
    return Content(table("\n".join(lines("points")[1])), blocks)
