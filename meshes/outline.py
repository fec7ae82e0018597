"""The shape of a domain's boundary."""

from dataclasses import dataclass

import numpy as np

from meshes.domain import Domain
from meshes.geometry import bounding_box, facet_points

#: A boundary that turns by fewer degrees at a vertex is taken for a curve.
_SMALLEST_CORNER = 40
#: The rounding of a file's coordinates bends straight sides by fewer degrees than this, in all.
_STRAIGHT = 0.06


@dataclass(frozen=True)
class Polygon:
    """The largest inner angle in degrees, and the width of the narrowest strip that holds it."""

    widest_corner: float
    width: float


def convex_polygon(domain: Domain) -> Polygon | None:
    """None unless the domain is plane and convex, with real corners only. Collective."""
    from scipy.spatial import ConvexHull  # slow to load

    if domain.dim != 2:
        return None
    ends = facet_points(domain, domain.facets_in(None)) - bounding_box(domain)[0]
    hull = ConvexHull(np.concatenate(domain.comm.allgather(ends.reshape(-1, 2))))
    corners = hull.points[hull.vertices] @ [1, 1j]
    edges = np.roll(corners, -1) - corners
    turns = np.abs(np.angle(edges / np.roll(edges, 1), deg=True))
    is_corner = turns >= _SMALLEST_CORNER
    # A notch, a hole or a slit makes the boundary longer than the hull's, which is `hull.area`.
    length = domain.comm.allreduce(np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).sum())
    is_convex = length < (1 + 1e-7) * hull.area
    if not is_convex or turns[~is_corner].sum() >= _STRAIGHT:
        return None
    corners = corners[is_corner]
    sides = np.roll(corners, -1) - corners
    heights = np.abs(((corners[:, None] - corners) * np.abs(sides) / sides).imag)
    return Polygon(180 - turns[is_corner].min(), heights.max(axis=0).min())


def is_convex_polygon(domain: Domain) -> bool:
    return convex_polygon(domain) is not None
