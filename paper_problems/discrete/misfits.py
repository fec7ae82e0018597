"""What a state is compared with: a function on some cells or facets, or readings at points.

For the state's unknowns y, the squared misfit is yᵀ `matrix` y − 2 `vector`ᵀy + a constant.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.core.expr import Expr

from forms import common as forms
from meshes import Domain, walls
from meshes.geometry import bounding_box
from meshes.location import locate
from paper_problems.errors import InputError, naming
from paper_problems.solvers.assembly import Unknowns, from_entries, integrate
from paper_problems.solvers.blocks import like, transposed_product

#: A position that is written with three digits is off by up to this share of the mesh's size.
_POSITION_ERROR = 5e-4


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
    """The sum of (scale × (value − reading))², where each value is a weighted sum of some dofs.

    Args:
        readings: All of them, on all ranks. One that is NaN does not count.
        held: The readings that this rank evaluates.
        dofs, weights: For each of those, a row of local dofs and their weights.
        scales: By default those that make the sum a mean.

    Attributes:
        reader, wanted: The sum is ‖reader y − wanted‖². Their rows are the ranks' `held` ones.
    """

    def __init__(
        self,
        states: Unknowns,
        readings: NDArray,
        held: NDArray,
        dofs: NDArray,
        weights: NDArray,
        scales: NDArray | None = None,
    ) -> None:
        self.readings, self.held, self._dofs, self._weights = (
            np.nan_to_num(readings),
            held,
            dofs,
            weights,
        )
        self._comm = states.comm
        self.scales = np.where(
            np.isnan(readings), 0, len(readings) ** -0.5 if scales is None else scales
        )
        self.reader = from_entries(states.numbers[dofs], weights * self.scales[held, None], states)
        fixed = 0 if states.lift is None else self._values(states.lift)
        self.wanted = like(
            self.reader.createVecLeft(), self.scales[held] * (self.readings[held] - fixed)
        )
        self.matrix = self.reader.transposeMatMult(self.reader)
        self.vector = transposed_product(self.reader, self.wanted)
        self.squared_data = float(np.sum((self.scales * self.readings) ** 2))

    def fitted(self, state: fem.Function) -> NDArray:
        """What would be read from this state, on all ranks."""
        values = np.zeros(len(self.readings))
        values[self.held] = self._values(state)
        return self._comm.allreduce(values)

    def squared_misfit(self, state: fem.Function) -> float:
        return float(np.sum((self.scales * (self.fitted(state) - self.readings)) ** 2))

    def _values(self, state: fem.Function) -> NDArray:
        return np.sum(state.x.array[self._dofs] * self._weights, axis=1)


type Observation = Distance | Readings


def point_table(key: str, rows: Any, dim: int, columns: Sequence[str] | None = None) -> NDArray:
    """Checked rows of a position and one reading, or of named `columns` that may lack some.

    `rows` may also be a file of a case, which is asked for those columns.
    """
    with naming(key):
        rows = rows.rows(columns) if hasattr(rows, "rows") else rows
    try:
        table = np.array(rows, float, ndmin=2)
    except (ValueError, TypeError):
        table = np.empty(0)
    count = 1 if columns is None else len(columns)
    if table.ndim != 2 or table.shape[1] != dim + count or len(table) == 0:
        readings = {0: "", 1: " and a reading"}.get(count, f" and {count} readings")
        raise InputError(f"{key}: needs rows of {dim} coordinates{readings}")
    if np.isinf(table).any() or np.isnan(table if columns is None else table[:, :dim]).any():
        raise InputError(f"{key}: has NaN or infinite entries")
    return table


def sensor_readings(domain: Domain, states: Unknowns, table: NDArray) -> Readings:
    """The misfit of a P1 state against readings. One on a curved wall is read on its facet."""
    found = locate(domain.comm, domain.points[domain.cell_nodes], table[:, :-1])
    slack = _POSITION_ERROR * np.linalg.norm(np.ptp(bounding_box(domain), axis=0))
    outside = np.flatnonzero(found.distances > slack)
    if len(outside):
        gaps = found.distances[outside] - walls.sags_near(domain, table[outside, :-1])
        outside = outside[gaps > slack]
    if len(outside):
        row = outside[0]
        raise InputError(
            f"sensors: {len(outside)} of {len(table)} lie outside the mesh. The first is number "
            f"{row + 1}, at {tuple(table[row, :-1].tolist())}, {found.distances[row]:.3g} away"
        )
    dofs = domain.cell_dofs(states.space)[found.simplices]
    return Readings(states, table[:, -1], found.held, dofs, found.weights)
