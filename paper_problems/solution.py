"""What all solutions share: their numbers, and what they have to show."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import ufl
from dolfinx import fem
from numpy.typing import NDArray

from meshes import Domain
from meshes.parallel import extrema
from paper_problems.report.fields import gather
from paper_problems.report.figures import Figure
from paper_problems.solvers.assembly import integrate


@dataclass(kw_only=True, eq=False)
class Solution:
    """A computed optimum. Its methods are collective.

    Attributes:
        domain: The mesh that it lives on.
        state, control: DOLFINx Functions.
        objective: The cost, with its halves.
        discretisation: The one that ran, and `reason` why.
        method: The solver that ran, and `iterations` its number of outer steps.
        failure: Why the solver gave up, if it did. Such a solution comes only with a
            `ConvergenceError`.
        seconds: The time of the solve.
    """

    domain: Domain
    state: fem.Function
    objective: float
    method: str
    iterations: int
    discretisation: str = "lagrange"
    reason: str = "it is the paper's"
    failure: str | None = None
    seconds: float = 0.0
    #: The objective of the zero control, where that is admissible and its state known.
    _idle_objective: float | None = dataclasses.field(default=None, repr=False)

    if TYPE_CHECKING:  # a subclass holds it, or computes it on first use

        @cached_property
        def control(self) -> fem.Function: ...

    @property
    def converged(self) -> bool:
        return self.failure is None

    @property
    def dofs(self) -> int:
        """The size of the state's space, boundary included."""
        return self.state.function_space.dofmap.index_map.size_global

    @property
    def control_measure(self) -> ufl.Measure:
        """Where the control acts."""
        return ufl.dx(self.domain.mesh)

    def details(self) -> dict[str, Any]:
        """The solution's numbers, as summary.json has them. A subclass adds its own."""
        domain = self.domain
        return {
            "converged": self.converged,
            "objective": self.objective,
            "cells": domain.num_cells,
            "dofs": self.dofs,
            "ranks": domain.comm.size,
            "seconds": self.seconds,
            "state": self._extent(self.state.x.array, self.state * ufl.dx),
            "control": self._extent(self._control_values(), self.control * self.control_measure),
            "discretisation": self.discretisation,
            "reason": self.reason,
            "method": self.method,
            "iterations": self.iterations,
            "failure": self.failure,
        }

    def fields(self) -> dict[str, fem.Function]:
        """The functions that are written for ParaView, by name."""
        names = ("control", *(field.name for field in dataclasses.fields(self)))
        found = {name: getattr(self, name) for name in names}
        return {name: found[name] for name in found if isinstance(found[name], fem.Function)}

    def figures(self) -> dict[str, Figure]:
        """The pictures by file name, as plain data on rank 0."""
        mark = "" if self.converged else " (NOT CONVERGED)"
        panels = {"State": self.state, "Control": self.control}
        return {
            "solution": [
                gather(name + mark, self.domain, panels[name], self._cut()) for name in panels
            ]
        }

    def _flaw(self) -> str | None:
        """Why this cannot be the optimum, whatever its solver says."""
        if not 0 <= self.objective < math.inf:
            return f"the objective is {self.objective:.6g}"
        # The slack is for quadrature, loose tolerances, and schemes that minimise only up to O(h²).
        if self._idle_objective is not None and self.objective > 1.02 * self._idle_objective:
            idle = self._idle_objective
            return f"the objective is {self.objective:.6g}, but only {idle:.6g} without any control"
        return None

    def _cut(self) -> float | None:
        """The y at which a body is cut open, if not in its middle."""
        return None

    def _control_values(self) -> NDArray:
        return self.control.x.array

    def _extent(self, values: NDArray, integral: ufl.Form) -> dict[str, float]:
        smallest, largest = extrema(self.domain.comm, values)
        return {"min": smallest, "max": largest, "integral": integrate(integral)}
