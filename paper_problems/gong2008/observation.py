"""Detectors on the surface of the body."""

import logging

import numpy as np
from numpy.typing import NDArray

from meshes import Domain
from meshes.geometry import bounding_box, facet_points
from meshes.location import locate
from paper_problems.model.observations import Readings
from paper_problems.solvers.assembly import Unknowns

log = logging.getLogger(__name__)


def detector_readings(domain: Domain, states: Unknowns, table: NDArray) -> Readings:
    """Each detector reads the outgoing flux y/2, at the nearest point of the surface."""
    facets = domain.facets_in(None)
    found = locate(domain.comm, facet_points(domain, facets), table[:, :-1])
    far = int((found.distances > 0.05 * np.linalg.norm(np.ptp(bounding_box(domain), axis=0))).sum())
    if far and domain.comm.rank == 0:
        log.warning(
            "%d of %d detectors lie far from the surface, up to %.3g. Are the units the same?",
            *(far, len(table), found.distances.max()),
        )
    facets = facets[found.simplices]
    dofs = states.space.dofmap.list[facets[:, :1], domain.facet_corners(facets)]
    return Readings(states, table[:, -1], found.held, dofs, found.weights / 2)
