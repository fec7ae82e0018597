"""What all solutions share: their numbers, and what they have to show."""

import dataclasses
import inspect
import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ufl
from dolfinx import fem
from numpy.typing import NDArray

from meshes import Domain
from meshes.parallel import extrema, on_root
from paper_problems.model.places import region_cells
from paper_problems.model.types import Datum, Place
from paper_problems.output import results
from paper_problems.output.fields import View
from paper_problems.output.figures import Figure, Panel, on_one_scale
from paper_problems.output.results import Pictures
from paper_problems.output.series import Series
from paper_problems.output.tables import Columns
from paper_problems.solvers.assembly import integrate

#: An objective may exceed that of no control by this factor. It allows for quadrature, for loose
#: tolerances, and for schemes that minimise only up to O(h²).
_OBJECTIVE_SLACK = 1.02


@dataclass(kw_only=True, eq=False, repr=False)
class Solution:
    """A computed optimum. Its methods are collective.

    Attributes:
        domain: The mesh that it lives on.
        state, control: DOLFINx Functions.
        objective: The cost, with its halves.
        discretisation: The one that ran, and `reason` why.
        solver: What solved it, and `iterations` its number of outer steps.
        method: The value of the keyword `method` that ran, which is usually the `solver`.
        failure: Why the solver gave up, if it did. Such a solution comes only with a
            `ConvergenceError`.
        held_at_zero: How much of the boundary the given conditions left out, if any.
        seconds: The time of the solve.
        problem: Its name in case files.
    """

    domain: Domain
    state: fem.Function
    objective: float
    method: str
    iterations: int
    discretisation: str = "lagrange"
    reason: str = "it is the paper's"
    failure: str | None = None
    held_at_zero: str | None = None
    seconds: float = 0.0
    problem: str = ""
    _target: Datum | None = None
    _target_region: Place | None = None
    #: The objective of the zero control, where that is admissible and its state known.
    _uncontrolled_objective: float | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        """Add the inherited attributes to the docstring, so that `help` lists them all."""
        super().__init_subclass__(**options)
        heading = "\n\nAttributes:"
        own, _, added = inspect.cleandoc(cls.__doc__ or "").partition(heading)
        inherited = ""
        for base in cls.__bases__:
            listed = inspect.cleandoc(base.__doc__ or "").partition(heading)[2]
            known = inherited.split("\n")
            inherited += "".join(f"\n{line}" for line in listed.split("\n") if line not in known)
        cls.__doc__ = own + heading + inherited + added

    if TYPE_CHECKING:  # a subclass holds it, or computes it on first use

        @cached_property
        def control(self) -> fem.Function: ...

    @property
    def converged(self) -> bool:
        """Whether the solver has met its tolerance, and the result has passed its checks."""
        return self.failure is None

    @property
    def solver(self) -> str:
        """What solved it."""
        return self.method

    @property
    def dofs(self) -> int:
        """The size of the state's space, boundary included."""
        return self.state.function_space.dofmap.index_map.size_global

    @property
    def control_measure(self) -> ufl.Measure:
        """The UFL measure of the cells or facets where the control acts."""
        return ufl.dx(self.domain.mesh)

    def details(self) -> dict[str, Any]:
        """The solution's numbers, as summary.json has them. A subclass adds its own."""
        domain = self.domain
        return {
            "problem": self.problem,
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
            "solver": self.solver,
            "iterations": self.iterations,
            "failure": self.failure,
            "held_at_zero": self.held_at_zero,
        }

    def fields(self) -> dict[str, fem.Function]:
        """The functions that are written for ParaView, by name."""
        names = ("control", *(field.name for field in dataclasses.fields(self)))
        found = {name: getattr(self, name) for name in names}
        return {name: found[name] for name in found if isinstance(found[name], fem.Function)}

    def series(self) -> dict[str, Series]:
        """In time, those fields at all steps."""
        return {}

    def tables(self) -> dict[str, Columns]:
        """What is written as CSV, by file name."""
        return {}

    def figures(self) -> dict[str, Figure]:
        """What `plot` draws, by file name, as plain data on rank 0."""
        return {"solution": self._panels(View(self.domain, self._cut()))}

    def plot(self) -> Pictures:
        """Draw the pictures that `save` writes.

        Returns:
            On rank 0, a dict of Pillow images by name, and on the others an empty one. A notebook
            shows them all. In a script, use `solution.plot()["solution"].show()`.
        """
        return results.pictures(self)

    def save(self, folder: str | Path, *, pictures: bool = True) -> None:
        """Write what `paper-problems solve` writes: summary.json, a page, fields and pictures.

        Args:
            folder: It is made if need be. Earlier results in it are replaced.
            pictures: Whether to draw them.

        Raises:
            InputError: If the folder cannot be written to, or its `fields` holds other files.
        """
        on_root(self.domain.comm, lambda: results.require_replaceable(Path(folder)))
        results.save(self, results.summarise(self), Path(folder), pictures)

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else f"NOT CONVERGED ({self.failure})"
        lines = [
            f"{self.problem} solution on {self.domain.num_cells} cells: "
            f"objective {self.objective:.6g}",
            f"  {self.discretisation}, since {self.reason}",
            f"  {self.solver}: {outcome} after {self.iterations} steps, {self.seconds:.2g} s",
        ]
        if self.held_at_zero:
            lines.append(f"  held at zero: {self.held_at_zero}")
        return "\n".join(lines)

    def _panels(self, view: View) -> list[Panel]:
        """The state, beside its target on one scale if it has one, and the control."""
        title = "State" if self.converged else "State (NOT CONVERGED)"
        state = view.panel(title, self.state, self._contact(), outlined="on a bound")
        if self._target is None:
            return [state, self._control_panel(view)]
        target = view.panel("Target", self._target)
        if self._target_region is not None:
            cells = region_cells("target_region", self._target_region, self.domain)
            target = view.restricted(target, cells)
        return [*on_one_scale(state, target), self._control_panel(view)]

    def _contact(self) -> fem.Function | None:
        return None

    def _control_panel(self, view: View) -> Panel:
        return view.panel("Control", self.control)

    def _flaw(self) -> str | None:
        """Why this cannot be the optimum, whatever its solver says."""
        if not 0 <= self.objective < math.inf:
            return f"the objective is {self.objective:.6g}"
        limit = self._uncontrolled_objective
        if limit is not None and self.objective > _OBJECTIVE_SLACK * limit:
            return (
                f"the objective is {self.objective:.6g}, but only {limit:.6g} without any control"
            )
        return None

    def _cut(self) -> float | None:
        """The y at which a body is cut open, if not in its middle."""
        return None

    def _control_values(self) -> NDArray:
        return self.control.x.array

    def _extent(self, values: NDArray, integral: ufl.Form) -> dict[str, float]:
        smallest, largest = extrema(self.domain.comm, values)
        return {"min": smallest, "max": largest, "integral": integrate(integral)}
