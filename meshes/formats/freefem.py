"""FreeFEM's plane .msh. Its triangles have region numbers, and its edges labels."""

from pathlib import Path

import numpy as np

from meshes.formats.content import Block, Content, by_value, require_count, whole
from meshes.formats.files import read_text


def read(path: Path) -> Content:
    numbers = np.array(read_text(path).split(), float)
    sizes = whole(numbers[:3]) * [3, 4, 3]
    require_count(len(numbers) - 3, sizes.sum(), "numbers")
    vertices, triangles, edges = np.split(numbers[3:], np.cumsum(sizes[:2]))
    tables = {"triangle": whole(triangles).reshape(-1, 4), "line": whole(edges).reshape(-1, 3)}
    blocks = [
        Block(shape, rows[:, :-1] - 1, by_value(rows[:, -1])) for shape, rows in tables.items()
    ]
    return Content(vertices.reshape(-1, 3)[:, :2], blocks)
