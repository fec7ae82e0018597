"""I-DEAS universal files, as Gmsh and Salome write them. Groups of elements give the names."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import Block, Content, FormatError, leading, rows_of, united, whole
from meshes.formats.files import read_text

#: The numbers of the data sets that are read.
_NODE_SET = 2411
_ELEMENT_SET = 2412
_GROUP_SETS = (2430, 2432, 2435, 2452, 2467, 2477)
#: From this data set on, a group's member has four numbers, and before it two.
_FIRST_WIDE_GROUP_SET = 2435
#: The kinds of a group's members.
_NODE = 7
_ELEMENT = 8
#: So many elements are looked at to find where a type ends, and not the whole rest of the file.
_LONGEST_RUN = 1000
#: By dimension and number of nodes: the shape, and the corners. Other nodes stand between those.
_SHAPES = {
    (1, 2): ("line", [0, 1]),
    (1, 3): ("line", [0, 2, 1]),
    (2, 3): ("triangle", [0, 1, 2]),
    (2, 6): ("triangle", [0, 2, 4, 1]),
    (3, 4): ("tetrahedron", [0, 1, 2, 3]),
    (3, 10): ("tetrahedron", [0, 2, 4, 9, 1]),
}


class _Run(NamedTuple):
    """Elements of one type: their own labels, and those of their nodes with the corners first."""

    shape: str
    labels: NDArray
    nodes: NDArray


def read(path: Path) -> Content:
    data_sets = _data_sets(path)
    # A node is its label, two coordinate systems, a colour, and x, y and z.
    nodes = _numbers(data_sets, _NODE_SET).reshape(-1, 7)
    node_labels = whole(nodes[:, 0])
    runs = _merged(_runs(whole(_numbers(data_sets, _ELEMENT_SET))))
    groups: list[tuple[str, NDArray, NDArray]] = []
    for number, text in data_sets:
        if number in _GROUP_SETS:
            groups += _groups(text, number)

    element_groups = united((name, members[kinds == _ELEMENT]) for name, kinds, members in groups)
    _require_known_elements(runs, element_groups)
    blocks = []
    for run in runs:
        rows_by_name = {
            name: np.flatnonzero(np.isin(run.labels, members))
            for name, members in element_groups.items()
        }
        blocks.append(Block(run.shape, rows_of(node_labels, run.nodes, "node"), rows_by_name))
    node_groups = united(
        (name, rows_of(node_labels, members[kinds == _NODE], "node"))
        for name, kinds, members in groups
    )
    return Content(nodes[:, 4:], blocks, node_groups=node_groups)


def _data_sets(path: Path) -> list[tuple[int, str]]:
    """The number and the text of each data set."""
    pieces = re.split(r"(?m)^ *-1 *$", read_text(path, has_end_mark=True))
    if len(pieces) % 2 == 0 or any(piece.strip() for piece in pieces[::2]):
        raise FormatError("its data sets do not all stand between two lines of -1")
    data_sets = []
    for piece in pieces[1::2]:
        header, _, text = piece.removeprefix("\n").partition("\n")
        data_sets.append((int(header.split()[0]), text))
    return data_sets


def _numbers(data_sets: list[tuple[int, str]], wanted: int) -> NDArray:
    """All numbers in the data sets of one kind. They may have Fortran's D for an exponent."""
    text = " ".join(text for number, text in data_sets if number == wanted)
    return np.array(text.upper().replace("D", "E").split(), float)


def _require_known_elements(runs: list[_Run], groups: dict[str, NDArray]) -> None:
    no_labels = np.empty(0, np.int64)
    known = np.concatenate([no_labels, *(run.labels for run in runs)])
    rows_of(known, np.concatenate([no_labels, *groups.values()]), "element")


def _merged(runs: Iterator[_Run]) -> list[_Run]:
    """One run for each type, since a file may change between types at every element."""
    by_type: dict[tuple[str, int], list[_Run]] = {}
    for run in runs:
        by_type.setdefault((run.shape, run.nodes.shape[1]), []).append(run)
    merged = []
    for (shape, _), alike in by_type.items():
        labels = np.concatenate([run.labels for run in alike])
        nodes = np.concatenate([run.nodes for run in alike])
        merged.append(_Run(shape, labels, nodes))
    return merged


def _runs(numbers: NDArray) -> Iterator[_Run]:
    """Consecutive elements of one type.

    An element is six numbers, of which the first is its label, the second its type and the last
    its count of nodes. Then come the nodes.
    """
    while len(numbers):
        kind = numbers[1]
        count = numbers[5]
        dim = _dimension(kind)
        width = 6 + count
        if dim == 1:
            width += 3  # a beam has a line for its orientation
        num_rows = min(len(numbers) // width, _LONGEST_RUN)
        rows = numbers[: num_rows * width].reshape(-1, width)
        rows = rows[: leading((rows[:, 1] == kind) & (rows[:, 5] == count))]
        if count < 1 or len(rows) == 0:
            raise ValueError(f"an element of type {kind} does not have its {count} nodes")
        shape, corners = _shape(dim, count)
        yield _Run(shape, rows[:, 0], rows[:, -count:][:, corners])
        numbers = numbers[rows.size :]


def _dimension(kind: int) -> int:
    """Rods and beams have the types below 40, and plates and shells those below 100."""
    if kind < 40:
        return 1
    return 2 if kind < 100 else 3


def _shape(dim: int, count: int) -> tuple[str, list[int]]:
    """The shape of an element with so many nodes, and which of them are kept."""
    if (dim, count) in _SHAPES:
        return _SHAPES[dim, count]
    if count == 1:
        return "vertex", [0]
    shape = "quadrilateral" if dim == 2 else "hexahedron or prism"
    return shape, list(range(count))


def _groups(text: str, data_set: int) -> Iterator[tuple[str, NDArray, NDArray]]:
    """Each group's name, and the kinds and labels of its members."""
    lines = text.rstrip().split("\n")
    width = 4 if data_set >= _FIRST_WIDE_GROUP_SET else 2
    start = 0
    while start < len(lines):
        if not lines[start].strip():  # an empty group may have an empty line for its members
            start += 1
            continue
        count = int(lines[start].split()[-1])
        # A header and the name come first, and then lines of eight numbers.
        end = start + 2 + math.ceil(count * width / 8)
        members = np.array(" ".join(lines[start + 2 : end]).split(), np.int64).reshape(count, width)
        yield lines[start + 1].strip(), members[:, 0], members[:, 1]
        start = end
