"""Medit's .mesh as text, which FreeFEM and Mmg write too. Each cell's reference is its group."""

import re
from pathlib import Path

import numpy as np

from meshes.formats.content import Block, Content, FormatError, by_value, require_count, whole
from meshes.formats.files import read_text

_SHAPES = {"Edges": "line", "Triangles": "triangle", "Tetrahedra": "tetrahedron"}
_SHAPES |= {
    "Quadrilaterals": "quadrilateral",
    "Hexahedra": "hexahedron",
    "Prisms": "prism",
    "Pyramids": "pyramid",
}


def read(path: Path) -> Content:
    pieces = re.split(
        r"\b([A-Z][A-Za-z]+\d?)\b", re.sub("#.*", "", read_text(path, has_end_mark=True))
    )
    if "End" not in pieces:
        read_text(path)
    found = Content(np.empty((0, 3)), [])
    for word, text in zip(pieces[1::2], pieces[2::2], strict=True):
        if word == "Vertices" or word.removesuffix("P2") in _SHAPES:
            count, *numbers = text.split()
            if int(count) == 0:
                continue
            widths = {
                "Vertices": int(pieces[pieces.index("Dimension") + 1]) + 1,
                "Edges": 3,
                "Triangles": 4,
                "Tetrahedra": 5,
            }
            width = widths.get(word, len(numbers) // int(count))
            require_count(len(numbers) // width, int(count), word.lower())
            rows = np.array(numbers, float).reshape(-1, width)
            if word == "Vertices":
                found.points = rows[:, :-1]
            else:
                found.blocks.append(
                    Block(
                        _SHAPES[word.removesuffix("P2")],
                        whole(rows[:, :-1]) - 1,
                        by_value(rows[:, -1]),
                    )
                )
    if "End" not in pieces and max((block.dim for block in found.blocks), default=0) < 2:
        raise FormatError("it is cut off: it has no End")
    return found
