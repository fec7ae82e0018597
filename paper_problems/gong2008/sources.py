"""Split a recovered source into separate ones, each with its power, centre and error bars."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from forms import common as forms
from meshes import Domain
from meshes.geometry import bounding_box, midpoints, volumes
from meshes.parallel import extrema
from meshes.pieces import least_in_piece
from paper_problems.discrete.controls import Control
from paper_problems.model.data import cellwise

#: Sources with less than this share of all the power are not listed, nor more than this many.
_FAINT, _MOST = 0.02, 10


@dataclass(frozen=True)
class Source:
    """One hill of the recovered source.

    Attributes:
        power: Its integral.
        centre: Its centre of mass.
        power_error, centre_error: Their standard deviations under the detectors' noise, to first
            order. They leave out the weight's bias, the mesh's error and wrong coefficients.
    """

    power: float
    centre: list[float]
    power_error: float | None
    centre_error: list[float] | None


def separate(
    control: Control, found: PETSc.Vec, deviation: Callable[[PETSc.Vec], float] | None
) -> list[Source]:
    """The separate sources, the strongest first.

    `deviation` gives the standard deviation of a linear functional of the control.
    """
    domain, unknowns = control.domain, control.unknowns
    function = unknowns.function(found, "control")
    heights = np.zeros(domain.num_owned_cells)
    heights[control.cells] = np.abs(
        function.x.array[unknowns.space.dofmap.list[control.cells]]
    ).mean(axis=1)
    hills, masses = _hills(domain, heights), heights * volumes(domain)
    shares = domain.comm.allreduce(np.bincount(hills + 1, masses, 4 * _MOST + 1))
    x, sources = ufl.SpatialCoordinate(domain.mesh), []
    for hill in np.argsort(-shares[1:])[:_MOST]:
        if shares[1 + hill] <= _FAINT * shares.sum():
            break
        inside = cellwise(domain, 1.0 * (hills == hill))
        total, *moments = (
            unknowns.vector(forms.load(unknowns.space, inside * f, control.measure))
            for f in (1, *x)
        )
        power = total.dot(found)
        centre = [moment.dot(abs(found)) / total.dot(abs(found)) for moment in moments]
        errors: tuple[float | None, list[float] | None] = None, None
        if deviation and power:
            errors = (
                deviation(total),
                [deviation((m - c * total) / power) for m, c in zip(moments, centre, strict=True)],
            )
        sources.append(Source(power, centre, *errors))
    return sources


def _hills(domain: Domain, heights: NDArray) -> NDArray:
    """For each cell its hill, or −1. A peak counts if all ways to a higher one pass well below it.

    The level is halved until little lies below it. Where hills meet, a cell joins the nearest peak.
    """
    comm, places, masses = domain.comm, midpoints(domain), heights * volumes(domain)
    level, total = extrema(comm, heights)[1], comm.allreduce(masses.sum())
    peaks: dict[float, NDArray] = {}
    # Each piece is known by its greatest height. The tilt tells equal heights apart.
    heights = heights * (
        1
        + 1e-9
        * np.sin(
            places @ np.sqrt([2, 3, 5][: domain.dim]) / (np.ptp(bounding_box(domain), axis=0).max())
        )
    )
    while level > 0:
        is_last = comm.allreduce(masses[heights <= level].sum()) <= _FAINT * total
        level = 0 if is_last else level / 2
        cells = np.flatnonzero(heights > level)
        tops = -least_in_piece(
            comm, domain.mesh.geometry.index_map(), domain.cell_nodes[cells], -heights[cells]
        )
        is_peak = (heights[cells] == tops) & (tops >= 1.99 * level)
        found = comm.allreduce(list(zip(tops[is_peak], places[cells[is_peak]], strict=True)))
        peaks |= dict(sorted(found, key=lambda peak: -peak[0])[: 4 * _MOST - len(peaks)])
    hills, nearest = np.full(len(heights), -1), np.full(len(heights), np.inf)
    for number, (height, place) in enumerate(peaks.items()):
        top = comm.allreduce(tops[heights[cells] == height].max(initial=0), MPI.MAX)
        own = cells[tops == top]
        distances = np.linalg.norm(places[own] - place, axis=1)
        is_nearer = distances < nearest[own]
        hills[own[is_nearer]], nearest[own[is_nearer]] = number, distances[is_nearer]
    return hills
