"""Find boundary samples on the two faces of a thin wall.

The spline through them goes by distance in space, and so would mix the values of both faces.
"""

import numpy as np
import scipy
from numpy.typing import NDArray

from meshes import Domain
from meshes.geometry import bounding_box, facet_normals, facet_points
from meshes.location import locate
from paper_problems.cases.tables import Samples

#: So many samples are examined, each with so many neighbours. More would only take longer.
_EXAMINED = 300
_NEIGHBOURS = 12
#: Normals with a greater cosine are on one face, and those below its negative on opposite faces.
_COSINE = 0.7
#: A wall is thin up to this share of the mesh's size.
_THIN = 0.1
#: Two faces differ if they do so by this many times the change along a face, which noise seldom
#: does, and by this share of the samples' range.
_CONTRAST = 4
_NOTICEABLE = 0.01
#: So many samples must be mixed. A single one may lie on an edge, where its normal is ambiguous.
_FEWEST = 2


def are_mixed(samples: Samples, domain: Domain) -> bool:
    """Whether opposite faces differ, and are closer than the samples on one of them. Collective."""
    points = samples.points
    values = samples.values
    if domain.dim == 1 or len(points) < 2 * _FEWEST:
        return False
    examined = np.random.default_rng(0).permutation(len(points))[:_EXAMINED]
    # Each row of `near` holds an examined sample, and then its neighbours.
    _, near = scipy.spatial.KDTree(points).query(points[examined], min(_NEIGHBOURS, len(points)))
    distinct, which = np.unique(near, return_inverse=True)
    normals = _normals(domain, points[distinct])[which]
    cosines = np.vecdot(normals, normals[:, :1])
    offsets = points[near] - points[near[:, :1]]
    distances = np.linalg.norm(offsets, axis=2)
    differences = np.abs(values[near] - values[near[:, :1]])

    # Along the sample's own face: how far is the next sample, and how much do the values change?
    is_beside = (cosines > _COSINE) & (distances > 0)
    spacings = distances.min(axis=1, where=is_beside, initial=np.inf)
    changes = differences.max(axis=1, where=is_beside, initial=0)

    # On the opposite face: is there a sample nearer than that, and how much does its value differ?
    size = np.linalg.norm(np.ptp(bounding_box(domain), axis=0))
    gaps = np.abs(np.vecdot(offsets, normals[:, :1]))
    is_across = (cosines < -_COSINE) & (gaps < np.minimum(spacings, _THIN * size)[:, None])
    jumps = differences.min(axis=1, where=is_across, initial=np.inf)
    is_mixed = is_across.any(axis=1) & (jumps > _CONTRAST * changes + _NOTICEABLE * np.ptp(values))
    return bool(is_mixed.sum() >= _FEWEST)


def _normals(domain: Domain, points: NDArray) -> NDArray:
    """The boundary's normal where it is nearest to each point."""
    facets = domain.facets_in(None)
    found = locate(domain.comm, facet_points(domain, facets), points)
    normals = np.zeros(points.shape)
    normals[found.held] = facet_normals(domain, facets[found.simplices])
    return domain.comm.allreduce(normals)
