"""What a state is compared with. The cost has half the squared misfit of each observation.

A new kind is one more class with the three forms of `Integral`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from forms import common as forms
from meshes import Domain, walls
from meshes.geometry import bounding_box
from meshes.location import locate
from paper_problems.errors import InputError, naming
from paper_problems.model.places import Extent
from paper_problems.model.state import State

#: A position that is written with three digits is off by up to this share of the mesh's size.
_POSITION_ERROR = 5e-4


class Integral(Protocol):
    """An observation whose squared misfit is b(y, y) − 2 l(y) + a constant."""

    def bilinear(self, space: fem.FunctionSpace) -> ufl.Form:
        """b, for a P1 state."""

    def linear(self, space: fem.FunctionSpace) -> ufl.Form:
        """l, likewise."""

    def squared_misfit(self, state: Expr) -> ufl.Form:
        """The whole, written as a square so that nothing cancels."""


@dataclass(frozen=True)
class Target:
    """‖seen(y) − values‖², over some cells or facets.

    Attributes:
        seen: A function of the state, such as its flux. None is the state itself. It is linear,
            unless it has coefficients that depend on the state.
        datum, extent: What the values and the measure were made of, for the error estimate.
    """

    values: Expr
    measure: ufl.Measure
    seen: Callable[[Expr], Expr] | None = None
    datum: Any = None
    extent: Extent | None = None

    def bilinear(self, space: fem.FunctionSpace) -> ufl.Form:
        if self.seen is None:
            return forms.mass(space, 1, self.measure(degree=2))
        trial = self.seen(ufl.TrialFunction(space))
        return ufl.inner(trial, self.seen(ufl.TestFunction(space))) * self.measure

    def linear(self, space: fem.FunctionSpace) -> ufl.Form:
        return ufl.inner(self.values, self._of(ufl.TestFunction(space))) * self.measure

    def squared_misfit(self, state: Expr) -> ufl.Form:
        return forms.square(self._of(state) - self.values, self.measure)

    def linearised(self, state: State) -> Self:
        """The target with the same misfit and derivative, wherever this `state` then is."""

        def tangent(change: Expr) -> Expr:
            return ufl.derivative(self._of(state), state, change)

        return replace(self, values=self.values - self._of(state) + tangent(state), seen=tangent)

    def curvature(self, state: State) -> ufl.Form:
        """What the `linearised` target lacks of the second derivative of half the square."""
        space = state.function_space
        first = ufl.derivative(self._of(state), state, ufl.TestFunction(space))
        second = ufl.derivative(first, state, ufl.TrialFunction(space))
        return ufl.inner(self._of(state) - self.values, second) * self.measure

    def _of(self, state: Expr) -> Expr:
        return state if self.seen is None else self.seen(state)


class FinalTarget(Target):
    """In time, it counts at the end alone."""


@dataclass(frozen=True, eq=False)
class Readings:
    """The sum of (scale × (value − reading))², where each value is read at a point.

    Attributes:
        readings: All of them, on all ranks. One that is NaN does not count.
        held: The numbers of the readings that this rank evaluates.
        cells, corners, weights: For each of those, its cell, and a row of that cell's corners with
            the weights of the state there.
        scales: One for each reading. By default they make the sum a mean.
    """

    readings: NDArray
    held: NDArray
    cells: NDArray
    corners: NDArray
    weights: NDArray
    scales: NDArray | None = None

    @classmethod
    def of_sensors(cls, domain: Domain, table: NDArray) -> Self:
        """From rows of a position and a reading. One on a curved wall is read on its facet."""
        positions = table[:, :-1]
        found = locate(domain.comm, domain.points[domain.cell_nodes], positions)
        _require_inside(domain, positions, found.distances)
        corners = np.broadcast_to(np.arange(domain.dim + 1), found.weights.shape)
        return cls(table[:, -1], found.held, found.simplices, corners, found.weights)


type Observation = Integral | Readings


def only_target(method: str, observations: Sequence[Observation]) -> Target:
    """For a method with forms of its own, so that it can never ignore an observation."""
    match observations:
        case [Target(seen=None) as target]:
            return target
    raise InputError(f"'{method}' takes one target for the state, and no other observation")


def point_table(key: str, rows: Any, dim: int, columns: Sequence[str] | None = None) -> NDArray:
    """Checked rows of a position and one reading, or of named `columns` that may lack some.

    `rows` may also be a file of a case, which is asked for those columns.
    """
    if hasattr(rows, "rows"):
        with naming(key):
            rows = rows.rows(columns)
    try:
        table = np.array(rows, float, ndmin=2)
    except (ValueError, TypeError):
        table = np.empty(0)
    count = 1 if columns is None else len(columns)
    if table.ndim != 2 or table.shape[1] != dim + count or len(table) == 0:
        readings = {0: "", 1: " and a reading"}.get(count, f" and {count} readings")
        raise InputError(f"{key}: needs rows of {dim} coordinates{readings}")
    required = table if columns is None else table[:, :dim]
    if np.isinf(table).any() or np.isnan(required).any():
        raise InputError(f"{key}: has NaN or infinite entries")
    return table


def _require_inside(domain: Domain, positions: NDArray, distances: NDArray) -> None:
    slack = _POSITION_ERROR * np.linalg.norm(np.ptp(bounding_box(domain), axis=0))
    outside = np.flatnonzero(distances > slack)
    if len(outside):  # a curved wall bulges beyond its facets
        gaps = distances[outside] - walls.sags_near(domain, positions[outside])
        outside = outside[gaps > slack]
    if len(outside):
        row = outside[0]
        raise InputError(
            f"sensors: {len(outside)} of {len(positions)} lie outside the mesh. The first is "
            f"number {row + 1}, at {tuple(positions[row].tolist())}, {distances[row]:.3g} away"
        )
