"""FreeFEM's plane .msh. Its triangles have region numbers, and its edges labels."""

from pathlib import Path

import numpy as np

from meshes.formats.content import Block, Content, by_value, require_count, whole
from meshes.formats.files import read_text


def read(path: Path) -> Content:
    numbers = np.array(read_text(path).split(), float)
    # A vertex is x, y and a label. A triangle or an edge is its nodes and a label.
    sizes = whole(numbers[:3]) * [3, 4, 3]
    require_count(len(numbers) - 3, sizes.sum(), "numbers")
    vertices, triangles, edges = np.split(numbers[3:], np.cumsum(sizes[:2]))
    triangles = whole(triangles).reshape(-1, 4)
    edges = whole(edges).reshape(-1, 3)
    blocks = [
        Block("triangle", triangles[:, :-1] - 1, by_value(triangles[:, -1])),
        Block("line", edges[:, :-1] - 1, by_value(edges[:, -1])),
    ]
    return Content(vertices.reshape(-1, 3)[:, :2], blocks)
