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


def read(path: Path) -> Content:
    (_, dim, attributes, *_), nodes = _listed(_lines(path.with_suffix(".node")), "nodes")
    (_, width, *_), cells = _listed(_lines(path.with_suffix(".ele")), "cells")
    labels = whole(nodes[:, 0])
    extras = {
        f"attribute{n + 1}" if n else "region": a for n, a in enumerate(cells[:, 1 + width :].T)
    }
    blocks = [
        Block(
            SIMPLICES[dim], rows_of(labels, whole(cells[:, 1 : 1 + width]), "node"), arrays=extras
        )
    ]
    for file in map(path.with_suffix, [".face"] if dim == 3 else [".edge", ".poly"]):
        lines = _lines(file) if file.exists() else []
        if file.suffix == ".poly" and lines:  # the segments stand between the nodes and the holes
            lines = lines[1 + int(lines[0].split()[0]) :]
            lines = lines[: 1 + int(lines[0].split()[0])]
        if lines and lines[0].split()[1:] == ["1"]:  # it has markers
            facets = whole(_listed(lines, "facets")[1])
            marks = facets[:, 1 + dim if width == dim + 1 or dim == 2 else 7]
            corners = rows_of(labels, facets[marks != 0, 1 : 1 + dim], "node")
            blocks.append(Block(SIMPLICES[dim - 1], corners, by_value(marks[marks != 0])))
            break
    arrays = {f"node_attribute{n + 1}": nodes[:, 1 + dim + n] for n in range(attributes)}
    return Content(nodes[:, 1 : 1 + dim], blocks, arrays)


def _lines(path: Path) -> list[str]:
    return [line for line in re.sub("#.*", "", read_text(path)).split("\n") if line.strip()]


def _listed(lines: list[str], what: str) -> tuple[list[int], NDArray]:
    """A header that starts with a count, and that many rows."""
    header = [*map(int, lines[0].split()), 0]
    require_count(len(lines) - 1, header[0], what)
    return header, table("\n".join(lines[1:]))
