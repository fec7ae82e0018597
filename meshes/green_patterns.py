"""How to close a tetrahedron that has one to five halved edges, with no further vertex.

A face with three halved edges becomes four similar triangles, as its neighbour's face does when
that is refined. Any other face is bisected, at its longer edge first.
"""

from collections.abc import Iterator
from functools import cache
from itertools import combinations

import numpy as np

from meshes.subdivision import halved, halving_order, side_holding, spans

#: The nodes of a tetrahedron whose eighth parts have the determinant ±1.
_POSITIONS = np.array([[2 * (c in span) // len(span) for c in (1, 2, 3)] for span in spans(3)])
_EIGHTHS = 8

type _Triangle = frozenset[int]
#: The triangles that still lack a cell, each with the side on which they lack it.
type _Front = dict[_Triangle, int]


@cache
def green_cells(code: int) -> list[list[int]]:
    """The nodes of each green cell, for one of `meshes.subdivision.halving_codes`."""
    midpoints = halving_order(3, code)
    faces = [[corner for corner in range(4) if corner != side] for side in range(4)]
    inside = [[node for node in midpoints if spans(3)[node] <= set(face)] for face in faces]
    if all(len(nodes) < 3 for nodes in inside):
        return halved(3, range(4), midpoints)

    front: _Front = {}
    for side, (face, nodes) in enumerate(zip(faces, inside, strict=True)):
        triangles = halved(3, face, nodes)
        if len(nodes) == 3:
            triangles = [nodes, *([c, *(n for n in nodes if c in spans(3)[n])] for c in face)]
        for triangle in map(frozenset, triangles):
            front[triangle] = int(np.sign(_volume(triangle, side)))
    return next(_fillings(front, [*range(4), *sorted(midpoints)], _EIGHTHS))


def _fillings(front: _Front, nodes: list[int], room: int) -> Iterator[list[list[int]]]:
    """The ways to fill the inside of `front`, whose volume is `room`, with cells on `nodes`.

    Cells whose triangles cancel in pairs, one on either side, can neither overlap nor leave a gap.
    """
    if not front:
        yield []
        return
    base = min(front, key=sorted)
    for apex in nodes:
        size = front[base] * _volume(base, apex)
        if 0 < size <= room and (rest := _advanced(front, base | {apex})) is not None:
            for others in _fillings(rest, nodes, room - size):
                yield [sorted(base | {apex}), *others]


def _advanced(front: _Front, cell: frozenset[int]) -> _Front | None:
    """The front with this cell behind it, or None if the cell does not fit."""
    rest = dict(front)
    for triangle in map(frozenset, combinations(cell, 3)):
        (apex,) = cell - triangle
        side = int(np.sign(_volume(triangle, apex)))
        if triangle in rest:
            if rest.pop(triangle) != side:
                return None
        elif side_holding(3, triangle) >= 0:  # it would cut a face in another way
            return None
        else:
            rest[triangle] = -side
    return rest


@cache
def _volume(triangle: _Triangle, apex: int) -> int:
    """A piece's volume in eighths of the tetrahedron, signed by the side that its apex lies on."""
    return round(np.linalg.det(_POSITIONS[sorted(triangle)] - _POSITIONS[apex]))
