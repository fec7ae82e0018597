"""The shape of a domain's boundary."""

import numpy as np
from scipy.spatial import ConvexHull

from meshes.domain import Domain
from meshes.geometry import volumes

#: A boundary that turns by less at a vertex is taken for a curve. An octagon's turns by 45°.
_SMALLEST_CORNER = np.radians(40)


def is_convex_polygon(domain: Domain) -> bool:
    """Whether the domain is plane and convex, with real corners only. Collective."""
    if domain.dim != 2:
        return False
    nodes = np.unique(domain.cell_nodes[domain.boundary[:, 0]])
    hull = ConvexHull(np.concatenate(domain.comm.allgather(domain.points[nodes])))
    corners = hull.points[hull.vertices] @ [1, 1j]
    edges = np.roll(corners, -1) - corners
    turns = np.abs(np.angle(edges / np.roll(edges, 1)))
    is_convex = domain.comm.allreduce(volumes(domain).sum()) > (1 - 1e-9) * hull.volume
    return bool(is_convex and turns[turns > 1e-6].min() > _SMALLEST_CORNER)
