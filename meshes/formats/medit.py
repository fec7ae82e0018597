"""Medit's .mesh as text, which FreeFEM and Mmg write too. Each cell's reference is its group."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import Block, Content, FormatError, by_value, require_count, whole
from meshes.formats.files import read_text

_SHAPES = {
    "Edges": "line",
    "Triangles": "triangle",
    "Tetrahedra": "tetrahedron",
    "Quadrilaterals": "quadrilateral",
    "Hexahedra": "hexahedron",
    "Prisms": "prism",
    "Pyramids": "pyramid",
}
#: The numbers in a row: the nodes and a reference. For other cells, the count of rows tells.
_WIDTHS = {"Edges": 3, "Triangles": 4, "Tetrahedra": 5}
_KEYWORD = r"\b([A-Z][A-Za-z]+\d?)\b"


def read(path: Path) -> Content:
    pieces = re.split(_KEYWORD, re.sub("#.*", "", read_text(path, has_end_mark=True)))
    has_end = "End" in pieces
    if not has_end:
        read_text(path)  # this refuses a file that ends within a line
    points = np.empty((0, 3))
    blocks = []
    for keyword, text in zip(pieces[1::2], pieces[2::2], strict=True):
        shape = _SHAPES.get(keyword.removesuffix("P2"))
        if shape is None and keyword != "Vertices":
            continue
        count, *numbers = text.split()
        if int(count) == 0:
            continue
        dim = int(pieces[pieces.index("Dimension") + 1])
        if shape is None:
            points = _rows(numbers, int(count), dim + 1, keyword)[:, :-1]
        else:
            width = _WIDTHS.get(keyword, len(numbers) // int(count))
            rows = _rows(numbers, int(count), width, keyword)
            blocks.append(Block(shape, whole(rows[:, :-1]) - 1, by_value(rows[:, -1])))
    if not has_end and max((block.dim for block in blocks), default=0) < 2:
        raise FormatError("it is cut off: it has no End")
    return Content(points, blocks)


def _rows(numbers: list[str], count: int, width: int, keyword: str) -> NDArray:
    require_count(len(numbers) // width, count, keyword.lower())
    return np.array(numbers, float).reshape(-1, width)
