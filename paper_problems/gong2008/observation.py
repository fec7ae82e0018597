"""Detectors on the surface of the body."""

import logging

import numpy as np
from numpy.typing import NDArray

from meshes import Domain
from meshes.geometry import bounding_box, facet_points
from meshes.location import locate
from paper_problems.gong2008.equation import Band
from paper_problems.model.observation import Readings

log = logging.getLogger(__name__)

#: A detector that is further from the surface than this share of the body's size is suspect.
_FAR = 0.05


def detector_readings(domain: Domain, bands: list[Band], table: NDArray) -> list[Readings]:
    """The readings of each band, with scales of 1. Each is taken at the surface's nearest point."""
    positions, columns = np.hsplit(table, [domain.dim])
    surface = domain.facets_in(None)
    found = locate(domain.comm, facet_points(domain, surface), positions)
    _warn_of_far_detectors(domain, found.distances)
    facets = surface[found.simplices]
    corners = domain.facet_corners(facets)
    ones = np.ones(len(table))
    observations = []
    for band, readings in zip(bands, columns.T, strict=True):
        response = np.sum(found.weights * band.seen[found.simplices], axis=1, keepdims=True)
        weights = found.weights * response
        observations.append(Readings(readings, found.held, facets[:, 0], corners, weights, ones))
    return observations


def _warn_of_far_detectors(domain: Domain, distances: NDArray) -> None:
    size = np.linalg.norm(np.ptp(bounding_box(domain), axis=0))
    far = int((distances > _FAR * size).sum())
    if far and domain.comm.rank == 0:
        message = "%d of %d detectors lie far from the surface, up to %.3g. Are the units the same?"
        log.warning(message, far, len(distances), distances.max())
