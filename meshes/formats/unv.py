"""I-DEAS universal files, as Gmsh and Salome write them. Groups of elements give the names."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import Block, Content, FormatError, rows_of, united, whole
from meshes.formats.files import read_text

_GROUP_SETS = (2430, 2432, 2435, 2452, 2467, 2477)
_NODE, _ELEMENT = 7, 8
#: So many elements are looked at to find where a type ends, and not the whole rest of the file.
_LONGEST_RUN = 1000
#: By family and number of nodes: the shape, and the corners. Other nodes stand between those.
_SHAPES = {
    (1, 2): ("line", [0, 1]),
    (1, 3): ("line", [0, 2, 1]),
    (2, 3): ("triangle", [0, 1, 2]),
    (2, 6): ("triangle", [0, 2, 4, 1]),
    (3, 4): ("tetrahedron", [0, 1, 2, 3]),
    (3, 10): ("tetrahedron", [0, 2, 4, 9, 1]),
}


def read(path: Path) -> Content:
    pieces = re.split(r"(?m)^ *-1 *$", read_text(path, has_end_mark=True))
    if len(pieces) % 2 == 0 or any(piece.strip() for piece in pieces[::2]):
        raise FormatError("its data sets do not all stand between two lines of -1")
    sets = [
        (int(kind.split()[0]), text)
        for kind, _, text in (p[1:].partition("\n") for p in pieces[1::2])
    ]

    def numbers(wanted: int) -> NDArray:
        text = " ".join(text for kind, text in sets if kind == wanted)
        return np.array(text.upper().replace("D", "E").split(), float)

    nodes = numbers(2411).reshape(-1, 7)
    labels, runs = whole(nodes[:, 0]), _merged(_runs(whole(numbers(2412))))
    groups = [group for kind, text in sets if kind in _GROUP_SETS for group in _groups(text, kind)]
    elements = united((name, members[kinds == _ELEMENT]) for name, kinds, members in groups)
    rows_of(
        np.concatenate([labels[:0], *(run[1] for run in runs)]),
        np.concatenate([labels[:0], *elements.values()]),
        "element",
    )
    blocks = [
        Block(
            shape,
            rows_of(labels, corners, "node"),
            {name: np.flatnonzero(np.isin(cells, elements[name])) for name in elements},
        )
        for shape, cells, corners in runs
    ]
    node_groups = united(
        (name, rows_of(labels, members[kinds == _NODE], "node")) for name, kinds, members in groups
    )
    return Content(nodes[:, 4:], blocks, node_groups=node_groups)


def _merged(runs: Iterator[tuple[str, NDArray, NDArray]]) -> list[tuple[str, NDArray, NDArray]]:
    """One run for each type, since a file may change between types at every element."""
    by_type: dict[tuple[str, int], list[NDArray]] = {}
    for shape, labels, nodes in runs:
        by_type.setdefault((shape, nodes.shape[1]), []).append(np.column_stack([labels, nodes]))
    tables = [(shape, np.concatenate(rows)) for (shape, _), rows in by_type.items()]
    return [(shape, rows[:, 0], rows[:, 1:]) for shape, rows in tables]


def _runs(numbers: NDArray) -> Iterator[tuple[str, NDArray, NDArray]]:
    """The shape, labels and nodes of consecutive elements of one type."""
    while len(numbers):
        kind, count = numbers[1], numbers[5]
        family = 1 if kind < 40 else 2 if kind < 100 else 3
        width = 6 + 3 * (family == 1) + count  # a beam has a line for its orientation
        rows = numbers[: min(len(numbers) // width, _LONGEST_RUN) * width].reshape(-1, width)
        rows = rows[: np.argmin(np.append((rows[:, 1] == kind) & (rows[:, 5] == count), False))]
        if count < 1 or len(rows) == 0:
            raise ValueError(f"an element of type {kind} does not have its {count} nodes")
        other = "quadrilateral" if family == 2 else "hexahedron or prism"
        shape, corners = _SHAPES.get(
            (family, count), ("vertex" if count == 1 else other, list(range(count)))
        )
        yield shape, rows[:, 0], rows[:, -count:][:, corners]
        numbers = numbers[rows.size :]


def _groups(text: str, kind: int) -> Iterator[tuple[str, NDArray, NDArray]]:
    """Each group's name, and the kinds and labels of its members."""
    lines, width = text.rstrip().split("\n") if text.strip() else [], 4 if kind >= 2435 else 2
    start = 0
    while start < len(lines):
        if not lines[start].strip():  # an empty group may have an empty line for its members
            start += 1
            continue
        count = int(lines[start].split()[-1])
        end = start + 2 + math.ceil(count * width / 8)
        members = np.array(" ".join(lines[start + 2 : end]).split(), np.int64).reshape(count, width)
        yield lines[start + 1].strip(), members[:, 0], members[:, 1]
        start = end
