"""The shape of a domain's boundary."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from meshes.domain import Domain
from meshes.geometry import bounding_box, facet_points

#: A boundary that turns by fewer degrees at a vertex is taken for a curve.
_SMALLEST_CORNER = 40
#: The rounding of a file's coordinates bends straight sides by fewer degrees than this, in all.
_STRAIGHT = 0.06
#: A convex boundary is as long as its hull's, but for this share of rounding.
_LENGTH_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Polygon:
    """The largest inner angle in degrees, and the width of the narrowest strip that holds it."""

    widest_corner: float
    width: float


def convex_polygon(domain: Domain) -> Polygon | None:
    """A plane domain's polygon, or None unless it is convex with real corners only. Collective."""
    from scipy.spatial import ConvexHull  # slow to load

    ends = facet_points(domain, domain.facets_in(None)) - bounding_box(domain)[0]
    hull = ConvexHull(np.concatenate(domain.comm.allgather(ends.reshape(-1, 2))))
    corners = hull.points[hull.vertices] @ [1, 1j]  # as complex numbers, in their order
    edges = np.roll(corners, -1) - corners
    turns = np.abs(np.angle(edges / np.roll(edges, 1), deg=True))
    is_corner = turns >= _SMALLEST_CORNER
    # A notch, a hole or a slit makes the boundary longer than the hull's, which is `hull.area`.
    length = domain.comm.allreduce(np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).sum())
    is_convex = length < (1 + _LENGTH_TOLERANCE) * hull.area
    if not is_convex or turns[~is_corner].sum() >= _STRAIGHT:
        return None
    return Polygon(widest_corner=180 - turns[is_corner].min(), width=_width(corners[is_corner]))


def _width(corners: NDArray) -> float:
    """Of a convex polygon with these complex corners. Its narrowest strip lies along a side."""
    sides = np.roll(corners, -1) - corners
    offsets = corners[:, None] - corners  # of each corner from the start of each side
    heights = np.abs((offsets * np.abs(sides) / sides).imag)
    return heights.max(axis=0).min()


def is_convex_polygon(domain: Domain) -> bool:
    """Whether `convex_polygon` finds one. Collective."""
    return convex_polygon(domain) is not None
