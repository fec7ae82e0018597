"""What a reader returns: the content of a mesh file, as plain arrays."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

SIMPLICES = ("vertex", "line", "triangle", "tetrahedron")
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
        if len(missing := wanted[~is_known]):
            raise FormatError(f"it refers to {self._kind} {missing[0]}, which it does not have")
        return self._order[places]

    def between(self, first: int, last: int) -> NDArray:
        start, end = np.searchsorted(self._sorted, [first, last + 1])
        return self._sorted[start:end]


def by_value(values: NDArray) -> dict[str, NDArray]:
    """The rows of each whole number."""
    order = np.argsort(values.ravel(), kind="stable")
    distinct, starts = np.unique(values.ravel()[order], return_index=True)
    rows = np.split(order, starts)[1:]
    return {str(int(value)): some for value, some in zip(distinct, rows, strict=True)}


def unchained(shape: str, chains: NDArray, arrays: dict[str, NDArray]) -> Block:
    """The simplices of polylines or triangle strips. Each gets its chain's values."""
    width = SIMPLICES.index(shape) + 1
    count = max(chains.shape[1] - width + 1, 0)
    nodes = chains[:, np.arange(count)[:, None] + np.arange(width)].reshape(-1, width)
    is_proper = np.diff(np.sort(nodes), axis=1).all(axis=1)  # a strip turns by repeating a node
    chain_of = np.repeat(np.arange(len(chains)), count)[is_proper]
    return Block(shape, nodes[is_proper], arrays={name: a[chain_of] for name, a in arrays.items()})


def united(groups: Iterable[tuple[str, NDArray]]) -> dict[str, NDArray]:
    """A name that is used twice means both."""
    parts: dict[str, list[NDArray]] = {}
    for name, rows in groups:
        parts.setdefault(name, []).append(rows)
    return {name: np.concatenate(rows) for name, rows in parts.items() if name}


def named(tags: NDArray, names: dict[int, str]) -> dict[str, NDArray]:
    """Groups by number, and by name where a number has one."""
    groups = by_value(tags)
    return united([*groups.items(), *((names.get(int(n), ""), groups[n]) for n in groups)])


def whole(values: NDArray) -> NDArray:
    """Node or cell numbers that were read as any kind of number."""
    if not np.all(np.isfinite(values) & (np.mod(values, 1) == 0)):
        raise FormatError("some of its node or cell numbers are not whole numbers")
    return np.asarray(values).astype(np.int64)


def rows_of(labels: NDArray, wanted: NDArray, kind: str) -> NDArray:
    """The positions of `wanted` among the numbers that a file has given to its nodes or cells."""
    return Labels(labels, kind).rows(wanted)


def lone_facets(cells: NDArray) -> NDArray:
    """The sorted nodes of the facets that only one of these simplices has."""
    facets = np.concatenate(
        [np.delete(np.sort(cells), corner, axis=1) for corner in range(cells.shape[1])]
    )
    numbers = numbered(facets)
    return facets[np.bincount(numbers)[numbers] == 1]


def are_among(facets: NDArray, others: NDArray) -> NDArray:
    """Whether each facet is one of the others, with its nodes in any order."""
    numbers = numbered(np.sort(np.concatenate([facets, others])))
    return np.isin(numbers[: len(facets)], numbers[len(facets) :])


def numbered(rows: NDArray) -> NDArray:
    """Numbers from 0 on, which are equal for equal rows of node numbers."""
    keys, base = np.zeros(len(rows), np.int64), int(rows.max(initial=0)) + 1
    for column in rows.T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return np.unique(keys, return_inverse=True)[1]


def require_count(found: int, declared: float, what: str) -> None:
    if found != declared:
        raise FormatError(f"it declares {declared:.0f} {what} but has {found}; is it cut off?")
