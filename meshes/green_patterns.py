"""How to close a tetrahedron that has one to five halved edges, with no further vertex.

A face with three halved edges becomes four similar triangles, as its neighbour's face does when
that is refined. Any other face is bisected, at its longer edge first.
"""

from functools import cache
from itertools import combinations

import numpy as np

from meshes.subdivision import halved, halving_order, side_holding, spans

#: A tetrahedron whose nodes have whole coordinates, and whose eighths have the determinant ±1.
_CORNERS = np.array([[0, 0, 0], [2, 0, 0], [0, 2, 0], [0, 0, 2]])
_POSITIONS = np.array([_CORNERS[list(span)].mean(axis=0) for span in spans(3)])
#: Its own volume, in the unit of `_volume`.
_EIGHTHS = 8

type _Triangle = frozenset[int]
#: The triangles that still lack a cell, each with the side on which they lack it.
type _Front = dict[_Triangle, int]


@cache
def green_cells(code: int) -> list[list[int]]:
    """The nodes of each green cell, for one of `meshes.subdivision.halving_codes`."""
    midpoints = halving_order(3, code)
    faces = [set(range(4)) - {corner} for corner in range(4)]
    midpoints_by_face = [_midpoints_in(face, midpoints) for face in faces]
    if all(len(in_face) < 3 for in_face in midpoints_by_face):
        return halved(3, range(4), midpoints)

    front: _Front = {}
    for opposite_corner, face in enumerate(faces):
        for triangle in _triangles_of(face, midpoints_by_face[opposite_corner]):
            front[triangle] = int(np.sign(_volume(triangle, opposite_corner)))
    cells = _filling(front, [*range(4), *sorted(midpoints)], _EIGHTHS)
    assert cells is not None
    return cells


def _midpoints_in(face: set[int], midpoints: list[int]) -> list[int]:
    return [node for node in midpoints if spans(3)[node] <= face]


def _triangles_of(face: set[int], midpoints: list[int]) -> list[_Triangle]:
    """The parts of a face whose edges are halved at these nodes, in turn."""
    if len(midpoints) < 3:
        return [frozenset(part) for part in halved(3, face, midpoints)]
    triangles = [frozenset(midpoints)]
    for corner in face:
        neighbours = [node for node in midpoints if corner in spans(3)[node]]
        triangles.append(frozenset([corner, *neighbours]))
    return triangles


def _filling(front: _Front, nodes: list[int], room: int) -> list[list[int]] | None:
    """Cells on `nodes` that fill the inside of `front`, whose volume is `room`; or None.

    Cells whose triangles cancel in pairs, one on either side, can neither overlap nor leave a gap.
    """
    if not front:
        return []
    base = min(front, key=sorted)
    for apex in nodes:
        volume = front[base] * _volume(base, apex)
        if not 0 < volume <= room:
            continue
        cell = base | {apex}
        rest = _advanced(front, cell)
        if rest is None:
            continue
        others = _filling(rest, nodes, room - volume)
        if others is not None:
            return [sorted(cell), *others]
    return None


def _advanced(front: _Front, cell: frozenset[int]) -> _Front | None:
    """The front with this cell behind it, or None if the cell does not fit."""
    rest = dict(front)
    for triangle in map(frozenset, combinations(cell, 3)):
        (apex,) = cell - triangle
        side = int(np.sign(_volume(triangle, apex)))
        if triangle in rest:
            open_side = rest.pop(triangle)
            assert open_side == side  # no pattern's search meets a triangle from behind
        elif side_holding(3, triangle) >= 0:  # it would cut a face in another way
            return None
        else:
            rest[triangle] = -side
    return rest


@cache
def _volume(triangle: _Triangle, apex: int) -> int:
    """A piece's volume in eighths of the tetrahedron, signed by the side that its apex lies on."""
    return round(np.linalg.det(_POSITIONS[sorted(triangle)] - _POSITIONS[apex]))
