"""Detectors on the surface of the body, and how much each of their readings counts."""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from meshes import Domain
from meshes.geometry import bounding_box, facet_points
from meshes.location import locate
from paper_problems.errors import InputError
from paper_problems.gong2008.equation import Band
from paper_problems.gong2008.keywords import Arguments
from paper_problems.model.observations import Readings

log = logging.getLogger(__name__)

#: The default floor, as a share of the largest reading.
_FLOOR = 1e-3
#: What is taken for the noise, to turn the size of negative readings into a floor.
_TYPICAL_NOISE = 0.03


@dataclass(frozen=True)
class Weighting:
    """Both arrays are (detector, band).

    Attributes:
        scales: The misfit is the sum of (scale × error)².
        spread: The readings' standard deviations, up to the factor `noise`.
        noise: That factor, if it is known.
    """

    scales: NDArray
    spread: NDArray
    noise: float | None

    @classmethod
    def of(cls, readings: NDArray, data: Arguments) -> "Weighting":
        is_there = ~np.isnan(readings)
        known, root = readings[is_there], np.sqrt(is_there.sum())
        if len(known) == 0:
            raise InputError("detectors: has no reading")
        if data.deviations is not None:
            deviations = np.where(is_there, np.asarray(data.deviations), 1)
            if not (deviations > 0).all():
                raise InputError("deviations: must be positive wherever there is a reading")
            return cls(is_there / (root * deviations), deviations, 1.0)
        if not data.is_relative:
            return cls(
                is_there / root, np.full(readings.shape, np.sqrt(np.mean(known**2))), data.noise
            )
        if not known.any():
            raise InputError("detectors: all readings are zero, so no error is relative to them")
        # Negative readings show a noise that does not shrink with the light.
        dark = np.sqrt(np.sum(known[known < 0] ** 2) / max((known < 0).sum(), 1))
        floor = data.floor or dark / (data.noise or _TYPICAL_NOISE)
        sizes = np.hypot(
            np.nan_to_num(readings), data.floor or max(floor, _FLOOR * np.abs(known).max())
        )
        return cls(is_there / (root * sizes), np.hypot(np.nan_to_num(readings), floor), data.noise)

    @property
    def squared_size(self) -> float:
        """The squared misfit that a `noise` of 1 would cause."""
        return float(np.sum((self.scales * self.spread) ** 2))


def detector_readings(
    domain: Domain, bands: list[Band], table: NDArray, scales: NDArray
) -> list[Readings]:
    """The detectors' misfit in each band. Each reads at the nearest point of the surface."""
    facets, dim = domain.facets_in(None), domain.dim
    found = locate(domain.comm, facet_points(domain, facets), table[:, :dim])
    far = int((found.distances > 0.05 * np.linalg.norm(np.ptp(bounding_box(domain), axis=0))).sum())
    if far and domain.comm.rank == 0:
        log.warning(
            "%d of %d detectors lie far from the surface, up to %.3g. Are the units the same?",
            *(far, len(table), found.distances.max()),
        )
    facets, observations = facets[found.simplices], []
    for band, readings, own in zip(bands, table[:, dim:].T, scales.T, strict=True):
        dofs = band.states.space.dofmap.list[facets[:, :1], domain.facet_corners(facets)]
        weights = found.weights * np.sum(
            found.weights * band.seen[found.simplices], axis=1, keepdims=True
        )
        observations.append(
            Readings(band.states.unknowns, readings, found.held, dofs, weights, own)
        )
    return observations
