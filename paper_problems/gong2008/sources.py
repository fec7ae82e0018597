"""Split a recovered source into separate ones, each with its power, centre and error bars."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.core.expr import Expr

from forms import common as forms
from meshes import Domain
from meshes.geometry import bounding_box, midpoints, volumes
from meshes.parallel import extrema
from meshes.pieces import least_in_piece
from paper_problems.discrete.controls import ControlSpace
from paper_problems.gong2008.weighted import WeightedProblem
from paper_problems.model.cell_functions import cellwise
from paper_problems.optimise.active_set import Newton
from paper_problems.optimise.step import StepEquation
from paper_problems.solvers.assembly import integrate

#: Sources with less than this share of all the power are not listed,
_FAINT = 0.02
#: nor are more than this many.
_MOST = 10
#: They are picked from so many of the highest peaks.
_MOST_PEAKS = 4 * _MOST
#: A peak counts if its piece is this many times as high as the level that cuts it off. That is
#: twice, with room for rounding.
_PROMINENCE = 1.99
#: Heights are changed by up to this share, to tell equal ones apart.
_TILT = 1e-9
#: The relative accuracy of the solve for an error bar.
_ERROR_TOLERANCE = 1e-4

#: Gives the standard deviation of a linear functional of the source.
type Deviation = Callable[[PETSc.Vec], float]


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


def separate(space: ControlSpace, source: PETSc.Vec, deviation: Deviation | None) -> list[Source]:
    """The separate sources, the strongest first."""
    domain = space.domain
    values = space.unknowns.function(source, "control").x.array
    heights = np.zeros(domain.num_owned_cells)
    heights[space.cells] = np.abs(values[space.unknowns.space.dofmap.list[space.cells]]).mean(
        axis=1
    )
    hills = _hills(domain, heights)
    # The first bin is for the cells of no hill.
    masses = np.bincount(hills + 1, heights * volumes(domain), _MOST_PEAKS + 1)
    masses = domain.comm.allreduce(masses)
    strongest = np.argsort(-masses[1:])[:_MOST]
    listed = [hill for hill in strongest if masses[1 + hill] > _FAINT * masses.sum()]
    return [_source_in(space, hills == hill, source, deviation) for hill in listed]


def centre_of_mass(source: fem.Function, dx: ufl.Measure) -> list[float] | None:
    """That of |u|, unless u is zero."""
    mass = integrate(abs(source) * dx)
    if not mass:
        return None
    x = ufl.SpatialCoordinate(source.function_space.mesh)
    return [integrate(abs(source) * coordinate * dx) / mass for coordinate in x]


def deviation_under_noise(
    weighted: WeightedProblem, newton: Newton, noise: float, functional: PETSc.Vec
) -> float:
    """The standard deviation of the functional c·u, at the optimum that `newton` has found.

    Its gradient in the readings is S (νM + H)⁻¹c, while the same bounds are active.
    """
    problem = weighted.problem
    controls = problem.controls
    inactive = newton.iterate.inactive
    weight = newton.iterate.weight
    least_size = controls.norm(inactive * functional / controls.lumped)
    least_size /= weight + problem.hessian_size
    tolerance = _ERROR_TOLERANCE * least_size
    step = newton.steps(StepEquation(inactive, weight, controls.constant(0), functional, tolerance))
    gradient = weighted.read(problem.response(step.change))
    return noise * float(np.linalg.norm(gradient * weighted.scaled_spread()))


def _source_in(
    space: ControlSpace, is_inside: NDArray, source: PETSc.Vec, deviation: Deviation | None
) -> Source:
    """The part of the source in some cells."""
    inside = cellwise(space.domain, 1.0 * is_inside)

    def functional(factor: Expr) -> PETSc.Vec:
        unknowns = space.unknowns
        return unknowns.vector(forms.load(unknowns.space, inside * factor, space.measure))

    total = functional(1)
    moments = [functional(coordinate) for coordinate in ufl.SpatialCoordinate(space.domain.mesh)]
    power = total.dot(source)
    centre = [moment.dot(abs(source)) / total.dot(abs(source)) for moment in moments]
    if not (deviation and power):
        return Source(power, centre, None, None)
    power_error = deviation(total)
    shifts = ((moment - at * total) / power for moment, at in zip(moments, centre, strict=True))
    return Source(power, centre, power_error, list(map(deviation, shifts)))


def _hills(domain: Domain, heights: NDArray) -> NDArray:
    """For each cell its hill, or −1. A peak counts if all ways to a higher one pass well below it.

    The level is halved until little lies below it. Where hills meet, a cell joins the nearest peak.
    """
    comm = domain.comm
    places = midpoints(domain)
    masses = heights * volumes(domain)
    total = comm.allreduce(masses.sum())
    _, level = extrema(comm, heights)
    heights = _tilted(domain, heights, places)
    peaks: dict[float, NDArray] = {}  # their places, by their heights
    while level > 0:
        is_last = comm.allreduce(masses[heights <= level].sum()) <= _FAINT * total
        level = 0 if is_last else level / 2
        cells = np.flatnonzero(heights > level)
        # Each connected piece above the level is known by its greatest height.
        index_map = domain.mesh.geometry.index_map()
        tops = -least_in_piece(comm, index_map, domain.cell_nodes[cells], -heights[cells])
        is_peak = (heights[cells] == tops) & (tops >= _PROMINENCE * level)
        found = comm.allreduce(list(zip(tops[is_peak], places[cells[is_peak]], strict=True)))
        peaks |= dict(sorted(found, key=lambda peak: -peak[0])[: _MOST_PEAKS - len(peaks)])

    hills = np.full(len(heights), -1)
    nearest = np.full(len(heights), np.inf)
    for number, (height, place) in enumerate(peaks.items()):
        top = comm.allreduce(tops[heights[cells] == height].max(initial=0), MPI.MAX)
        piece = cells[tops == top]
        distances = np.linalg.norm(places[piece] - place, axis=1)
        is_nearer = distances < nearest[piece]
        hills[piece[is_nearer]] = number
        nearest[piece[is_nearer]] = distances[is_nearer]
    return hills


def _tilted(domain: Domain, heights: NDArray, places: NDArray) -> NDArray:
    """The heights made distinct, in a way that is the same on any number of ranks."""
    direction = np.sqrt([2, 3, 5][: domain.dim])  # along which no grid has two cells level
    size = np.ptp(bounding_box(domain), axis=0).max()
    return heights * (1 + _TILT * np.sin(places @ direction / size))
