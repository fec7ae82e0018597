"""What a state is compared with: a function on some cells or facets, or readings at points.

For the state's unknowns y, the squared misfit is yᵀ `matrix` y − 2 `vector`ᵀy + a constant.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc
from ufl.core.expr import Expr

from forms import common as forms
from meshes import Domain
from meshes.geometry import bounding_box
from meshes.location import locate
from paper_problems.errors import InputError
from paper_problems.solvers.assembly import Unknowns, from_entries, integrate


class Distance:
    """‖seen(y) − target‖² over a measure. What is seen is linear in y, and y itself by default."""

    def __init__(
        self,
        states: Unknowns,
        target: Expr,
        measure: ufl.Measure,
        seen: Callable[[Expr], Expr] | None = None,
    ) -> None:
        self._states, self._target, self._measure = states, target, measure
        self._seen = seen or (lambda y: y)
        trial, self._test = (
            self._seen(f(states.space)) for f in (ufl.TrialFunction, ufl.TestFunction)
        )
        self._product = ufl.inner(trial, self._test) * (measure if seen else measure(degree=2))

    @cached_property
    def matrix(self) -> PETSc.Mat:
        return self._states.matrix(self._product)

    @cached_property
    def vector(self) -> PETSc.Vec:
        return self._states.vector(
            ufl.inner(self._target, self._test) * self._measure, self._product
        )

    @cached_property
    def squared_data(self) -> float:
        """The squared misfit of y = 0."""
        return self.squared_misfit(fem.Function(self._states.space))

    def squared_misfit(self, state: fem.Function) -> float:
        return integrate(forms.square(self._seen(state) - self._target, self._measure))


class Readings:
    """The mean of (value − reading)², where each value is a weighted sum of some dofs.

    Args:
        readings: All of them, on all ranks.
        held: The readings that this rank evaluates.
        dofs, weights: For each of those, a row of local dofs and their weights.
    """

    def __init__(
        self, states: Unknowns, readings: NDArray, held: NDArray, dofs: NDArray, weights: NDArray
    ) -> None:
        self.readings, self._held, self._dofs, self._weights = readings, held, dofs, weights
        self._comm, count = states.comm, len(readings)
        reader = from_entries(states.numbers[dofs], weights, states)
        self.matrix = reader.transposeMatMult(reader)
        self.matrix.scale(1 / count)
        self.vector, wanted = reader.createVecs()
        fixed = 0 if states.lift is None else self._values(states.lift)
        wanted.array[:] = (readings[held] - fixed) / count
        reader.multTranspose(wanted, self.vector)
        self.squared_data = float(np.mean(readings**2))

    def fitted(self, state: fem.Function) -> NDArray:
        """What would be read from this state, on all ranks."""
        values = np.zeros(len(self.readings))
        values[self._held] = self._values(state)
        return self._comm.allreduce(values)

    def squared_misfit(self, state: fem.Function) -> float:
        return float(np.mean((self.fitted(state) - self.readings) ** 2))

    def _values(self, state: fem.Function) -> NDArray:
        return np.sum(state.x.array[self._dofs] * self._weights, axis=1)


type Observation = Distance | Readings


def point_table(key: str, rows: ArrayLike, dim: int) -> NDArray:
    """Checked rows of a position and a reading."""
    try:
        table = np.array(rows, float, ndmin=2)
    except (ValueError, TypeError):
        table = np.empty(0)
    if table.ndim != 2 or table.shape[1] != dim + 1 or len(table) == 0:
        raise InputError(f"{key}: needs rows of {dim} coordinates and a reading")
    if not np.isfinite(table).all():
        raise InputError(f"{key}: has NaN or infinite entries")
    return table


def sensor_readings(domain: Domain, states: Unknowns, table: NDArray) -> Readings:
    """Of a P1 state at points in the mesh."""
    found = locate(domain.comm, domain.points[domain.cell_nodes], table[:, :-1])
    slack = 1e-6 * np.linalg.norm(np.ptp(bounding_box(domain), axis=0))
    if len(outside := np.flatnonzero(found.distances > slack)):
        row = outside[0]
        raise InputError(
            f"sensors: {len(outside)} of {len(table)} lie outside the mesh. The first is number "
            f"{row + 1}, at {tuple(table[row, :-1].tolist())}, {found.distances[row]:.3g} away"
        )
    dofs = domain.cell_dofs(states.space)[found.simplices]
    return Readings(states, table[:, -1], found.held, dofs, found.weights)
