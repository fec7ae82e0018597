"""What a reader returns: the content of a mesh file, as plain arrays."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

#: By dimension.
SIMPLICES = ("vertex", "line", "triangle", "tetrahedron")
#: Any shape that is not listed here is taken for a solid.
_DIMENSIONS = {"quadrilateral": 2, "polygon": 2} | {name: dim for dim, name in enumerate(SIMPLICES)}


class FormatError(Exception):
    """Says in the user's terms what is wrong with a file."""


@dataclass
class Block:
    """Cells of one shape. A cell may stand in several blocks.

    Attributes:
        shape: One of `SIMPLICES`, or any other word.
        nodes: For each cell its rows of the points, with the corners first.
        groups: The cells of each name or number.
        arrays: Values for each cell. One of whole numbers may stand for groups.
    """

    shape: str
    nodes: NDArray
    groups: dict[str, NDArray] = field(default_factory=dict)
    arrays: dict[str, NDArray] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return _DIMENSIONS.get(self.shape, 3)


@dataclass
class Content:
    """The points and cells of a file, with their names and values.

    Attributes:
        arrays: Values for each point.
        node_groups: The points of each name. The facets among them become a part.
        in_pieces: Whether points that coincide are one point, listed by several pieces.
        warnings: For the user.
    """

    points: NDArray
    blocks: list[Block]
    arrays: dict[str, NDArray] = field(default_factory=dict)
    node_groups: dict[str, NDArray] = field(default_factory=dict)
    in_pieces: bool = False
    warnings: list[str] = field(default_factory=list)


class Labels:
    """The numbers that a file has given to its nodes or cells, sorted once for many searches."""

    def __init__(self, labels: NDArray, kind: str) -> None:
        self._kind = kind
        self._order = np.argsort(labels)
        self._sorted = labels[self._order]
        if np.any(np.diff(self._sorted) == 0):
            raise FormatError(f"it gives one number to two {kind}s")

    def __len__(self) -> int:
        return len(self._sorted)

    def rows(self, wanted: NDArray) -> NDArray:
        """The positions of these numbers in the file's list."""
        places = np.searchsorted(self._sorted, wanted)
        is_known = places < len(self)
        is_known[is_known] = self._sorted[places[is_known]] == wanted[is_known]
        missing = wanted[~is_known]
        if len(missing):
            raise FormatError(f"it refers to {self._kind} {missing[0]}, which it does not have")
        return self._order[places]

    def between(self, first: int, last: int) -> NDArray:
        """The numbers from `first` to `last` that the file uses."""
        start, end = np.searchsorted(self._sorted, [first, last + 1])
        return self._sorted[start:end]


def by_value(values: NDArray) -> dict[str, NDArray]:
    """The rows of each whole number."""
    values = values.ravel()
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    groups = np.split(order, starts)[1:]
    return {str(int(value)): rows for value, rows in zip(distinct, groups, strict=True)}


def unchained(shape: str, chains: NDArray, arrays: dict[str, NDArray]) -> Block:
    """The simplices of polylines or triangle strips. Each gets its chain's values."""
    width = SIMPLICES.index(shape) + 1
    per_chain = max(chains.shape[1] - width + 1, 0)
    windows = np.arange(per_chain)[:, None] + np.arange(width)
    nodes = chains[:, windows].reshape(-1, width)
    is_proper = np.diff(np.sort(nodes), axis=1).all(axis=1)  # a strip turns by repeating a node
    chain_of = np.repeat(np.arange(len(chains)), per_chain)[is_proper]
    arrays = {name: values[chain_of] for name, values in arrays.items()}
    return Block(shape, nodes[is_proper], arrays=arrays)


def united(groups: Iterable[tuple[str, NDArray]]) -> dict[str, NDArray]:
    """The rows of each name. One that is used twice means both, and an empty one is dropped."""
    parts: dict[str, list[NDArray]] = {}
    for name, rows in groups:
        parts.setdefault(name, []).append(rows)
    return {name: np.concatenate(rows) for name, rows in parts.items() if name}


def named(tags: NDArray, names: dict[int, str]) -> dict[str, NDArray]:
    """Groups by number, and by name where a number has one."""
    by_number = list(by_value(tags).items())
    by_name = [(names.get(int(number), ""), rows) for number, rows in by_number]
    return united(by_number + by_name)


def whole(values: NDArray) -> NDArray:
    """Node or cell numbers that were read as any kind of number."""
    if not np.all(np.isfinite(values) & (np.mod(values, 1) == 0)):
        raise FormatError("some of its node or cell numbers are not whole numbers")
    return np.asarray(values).astype(np.int64)


def rows_of(labels: NDArray, wanted: NDArray, kind: str) -> NDArray:
    """The positions of `wanted` among the numbers that a file has given to its nodes or cells."""
    return Labels(labels, kind).rows(wanted)


def sides_of(cells: NDArray) -> NDArray:
    """The nodes (cell, corner, node) of the facet opposite each corner of these simplices."""
    corners = np.arange(cells.shape[1])
    return cells[:, [np.delete(corners, corner) for corner in corners]]


def lone_facets(cells: NDArray) -> NDArray:
    """The sorted nodes of the facets that only one of these simplices has."""
    cells = np.sort(cells)
    facets = np.concatenate([np.delete(cells, corner, axis=1) for corner in range(cells.shape[1])])
    numbers = numbered(facets)
    return facets[np.bincount(numbers)[numbers] == 1]


def are_among(facets: NDArray, others: NDArray) -> NDArray:
    """Whether each facet is one of the others, with its nodes in any order."""
    numbers = numbered(sorted_rows(np.concatenate([facets, others])))
    return np.isin(numbers[: len(facets)], numbers[len(facets) :])


def sorted_rows(rows: NDArray) -> NDArray:
    """What `np.sort` gives, several times faster for millions of short rows."""
    columns = rows.T.copy()
    for first, second in combinations(columns, 2):
        smaller = np.minimum(first, second)
        np.maximum(first, second, out=second)
        first[:] = smaller
    return columns.T


def numbered(rows: NDArray) -> NDArray:
    """Numbers from 0 on, which are equal for equal rows of node numbers."""
    # A row's key has its nodes as digits. Before the keys would overflow, they are renumbered.
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), np.int64)
    for column in rows.T:
        if (int(keys.max(initial=0)) + 1) * base > np.iinfo(np.int64).max:
            _, keys = np.unique(keys, return_inverse=True)
        keys = keys * base + column
    _, numbers = np.unique(keys, return_inverse=True)
    return numbers


def leading(is_alike: NDArray) -> int:
    """How many entries at the start are true."""
    return int(np.argmin(np.append(is_alike, False)))


def require_count(found: int, declared: float, what: str) -> None:
    if found != declared:
        raise FormatError(f"it declares {declared:.0f} {what} but has {found}; is it cut off?")
