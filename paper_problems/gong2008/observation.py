"""The two ways to compare a state with measurements: on a part of the boundary, or at points."""

import logging
from functools import cached_property
from itertools import combinations

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from numpy.typing import NDArray
from ufl.core.expr import Expr

from forms import gong2008 as forms
from meshes import Domain
from meshes.geometry import bounding_box
from paper_problems.errors import InputError
from paper_problems.solvers.assembly import Unknowns, from_entries, integrate
from paper_problems.solvers.blocks import product

log = logging.getLogger(__name__)

#: A detector's nearest facet is sought among this many with the nearest midpoints.
_CANDIDATES = 32


class BoundaryValues:
    """‖y − g₁‖² = yᵀ `matrix` y − 2 `vector`ᵀy + `squared_data`, on the measured part."""

    def __init__(self, states: Unknowns, measured: Expr, ds: ufl.Measure) -> None:
        self._space, self._measured, self._ds = states.space, measured, ds
        self.matrix = states.matrix(forms.pairing(states.space, states.space, ds))
        self.vector = states.vector(forms.load(states.space, measured, ds))

    @cached_property
    def squared_data(self) -> float:
        return self.squared_misfit(fem.Function(self._space))

    def squared_misfit(self, state: fem.Function) -> float:
        return integrate(forms.squared_misfit(state, self._measured, self._ds))


class Detectors:
    """The same for the mean of (g − reading)², where g = y/2 is the flux that leaves the body.

    Each detector reads at the nearest point of the surface, on the rank that owns that point.
    """

    def __init__(self, domain: Domain, states: Unknowns, table: NDArray) -> None:
        self._states, self.readings = states, table[:, -1]
        comm, count = domain.comm, len(table)
        distances, dofs, weights = _nearest_on_surface(domain, states.space, table[:, :-1])
        nearest, owners = distances.copy(), np.empty(count, np.int64)
        comm.Allreduce(MPI.IN_PLACE, nearest, MPI.MIN)
        comm.Allreduce(np.where(distances == nearest, comm.rank, comm.size), owners, MPI.MIN)
        _warn_if_far(domain, nearest)

        self._own = own = np.flatnonzero(owners == comm.rank)
        self._reader = from_entries(states.numbers[dofs[own]], weights[own] / 2, states)
        self.matrix = self._reader.transposeMatMult(self._reader)
        self.matrix.scale(1 / count)
        self.vector, readings = self._reader.createVecs()
        readings.array[:] = self.readings[own] / count
        self._reader.multTranspose(readings, self.vector)
        self.squared_data = float(np.mean(self.readings**2))

    def fitted(self, state: fem.Function) -> NDArray:
        """What the detectors would read, on all ranks."""
        values = np.zeros(len(self.readings))
        values[self._own] = product(self._reader, self._states.restrict(state.x.array)).array_r
        return self._states.comm.allreduce(values)

    def squared_misfit(self, state: fem.Function) -> float:
        return float(np.mean((self.fitted(state) - self.readings) ** 2))


type Observation = BoundaryValues | Detectors


def detector_table(detectors: object, dim: int) -> NDArray:
    table = np.array(detectors, float, ndmin=2)
    if table.ndim != 2 or table.shape[1] != dim + 1 or len(table) == 0:
        raise InputError(f"detectors: needs rows of {dim} coordinates and a reading")
    if not np.isfinite(table).all():
        raise InputError("detectors: has NaN or infinite entries")
    return table


def _nearest_on_surface(
    domain: Domain, space: fem.FunctionSpace, points: NDArray
) -> tuple[NDArray, ...]:
    """Among this rank's boundary facets: the distance, the facet's dofs and their weights."""
    from scipy.spatial import KDTree  # slow to load, and seldom needed

    dim, count = domain.dim, len(points)
    best: tuple[NDArray, ...] = (
        np.full(count, np.inf),
        np.zeros((count, dim), np.int32),
        np.zeros((count, dim)),
    )
    if len(domain.boundary) == 0:
        return best
    cells, opposite, _ = domain.boundary.T
    local = (opposite[:, None] + np.arange(1, dim + 1)) % (dim + 1)
    corners = domain.points[domain.cell_nodes[cells[:, None], local]]
    dofs = space.dofmap.list[cells[:, None], local]
    ranks = range(1, min(_CANDIDATES, len(cells)) + 1)
    # The nearest point of a facet lies inside it, inside one of its edges, or is a corner.
    faces = [list(face) for size in range(1, dim + 1) for face in combinations(range(dim), size)]
    for facets in KDTree(corners.mean(axis=1)).query(points, k=list(ranks))[1].T:
        for face in faces:
            weights = np.zeros((count, dim))
            weights[:, face] = _projection_weights(corners[facets][:, face], points)
            offsets = np.einsum("pc,pca->pa", weights, corners[facets]) - points
            distances = np.linalg.norm(offsets, axis=1)
            is_better = (weights >= 0).all(axis=1) & (distances < best[0])
            for kept, found in zip(best, (distances, dofs[facets], weights), strict=True):
                kept[is_better] = found[is_better]
    return best


def _projection_weights(corners: NDArray, points: NDArray) -> NDArray:
    """Barycentric coordinates of each point's foot in the line or plane through its corners."""
    edges = corners[:, 1:] - corners[:, :1]
    rest = np.linalg.solve(edges @ edges.mT, edges @ (points - corners[:, 0])[..., None])[..., 0]
    return np.column_stack([1 - rest.sum(axis=1), rest])


def _warn_if_far(domain: Domain, distances: NDArray) -> None:
    low, high = bounding_box(domain)
    far = int((distances > 0.05 * np.linalg.norm(high - low)).sum())
    if far and domain.comm.rank == 0:
        log.warning(
            "%d of %d detectors lie far from the surface, up to %.3g. Are the units the same?",
            *(far, len(distances), distances.max()),
        )
