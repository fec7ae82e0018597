"""Detectors on the surface of the body."""

import logging
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from meshes import Domain
from meshes.geometry import bounding_box, facet_points
from meshes.location import locate
from paper_problems.discrete.misfits import Readings
from paper_problems.gong2008.equation import Band

log = logging.getLogger(__name__)


def detector_readings(
    domain: Domain, bands: list[Band], table: NDArray
) -> list[Callable[..., Readings]]:
    """For each band, what makes the detectors' misfit from their `scales`.

    Each detector reads at the nearest point of the surface.
    """
    facets, dim = domain.facets_in(None), domain.dim
    found = locate(domain.comm, facet_points(domain, facets), table[:, :dim])
    far = int((found.distances > 0.05 * np.linalg.norm(np.ptp(bounding_box(domain), axis=0))).sum())
    if far and domain.comm.rank == 0:
        log.warning(
            "%d of %d detectors lie far from the surface, up to %.3g. Are the units the same?",
            *(far, len(table), found.distances.max()),
        )
    facets = facets[found.simplices]
    observations: list[Callable[..., Readings]] = []
    for band, readings in zip(bands, table[:, dim:].T, strict=True):
        dofs = band.states.space.dofmap.list[facets[:, :1], domain.facet_corners(facets)]
        weights = found.weights * np.sum(
            found.weights * band.seen[found.simplices], axis=1, keepdims=True
        )
        observations.append(
            partial(Readings, band.states.unknowns, readings, found.held, dofs, weights)
        )
    return observations
