"""The shape of a domain's boundary."""

import numpy as np

from meshes.domain import Domain
from meshes.geometry import bounding_box, facet_points

#: A boundary that turns by less at a vertex is taken for a curve. An octagon's turns by 45°.
_SMALLEST_CORNER = np.radians(40)


def is_convex_polygon(domain: Domain) -> bool:
    """Whether the domain is plane and convex, with real corners only. Collective."""
    from scipy.spatial import ConvexHull  # slow to load

    if domain.dim != 2:
        return False
    ends = facet_points(domain, domain.facets_in(None)) - bounding_box(domain)[0]
    hull = ConvexHull(np.concatenate(domain.comm.allgather(ends.reshape(-1, 2))))
    corners = hull.points[hull.vertices] @ [1, 1j]
    edges = np.roll(corners, -1) - corners
    turns = np.abs(np.angle(edges / np.roll(edges, 1)))
    # A notch, a hole or a slit makes the boundary longer than the hull's, which is `hull.area`.
    length = domain.comm.allreduce(np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).sum())
    is_convex = length < (1 + 1e-7) * hull.area
    return bool(is_convex and turns[turns < _SMALLEST_CORNER].sum() < 1e-3)
