"""The solution of either problem with bounds on the control."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.core.solution import Solution
from paper_problems.discrete.controls import ControlSpace
from paper_problems.optimise.problem import LinearQuadraticProblem, Optimum
from paper_problems.output.fields import View, on_facets
from paper_problems.output.figures import Panel
from paper_problems.solvers.rounding import SUM_ROUNDING


@dataclass(frozen=True)
class Support:
    """Where the control acts. Unlike its `ControlSpace`, this keeps no matrix alive.

    Attributes:
        values: The control's unknowns, all of which lie there.
        sides: 1 on the upper bound, and −1 on the lower one.
    """

    measure: ufl.Measure
    cells: NDArray
    facets: NDArray | None
    values: PETSc.Vec
    sides: fem.Function | None


@dataclass(kw_only=True, eq=False, repr=False)
class BoundedSolution(Solution):
    """A solution with bounds on the control.

    Attributes:
        adjoint: Where the control acts, the cost's gradient is weight × control + adjoint.
        optimality: The norm of the projected gradient, relative to the gradient at zero.
        inner_iterations: The Krylov iterations of each Newton step.
    """

    control: fem.Function
    adjoint: fem.Function
    optimality: float
    inner_iterations: list[int]
    _support: Support

    @property
    def control_measure(self) -> ufl.Measure:
        return self._support.measure

    def details(self) -> dict[str, Any]:
        return super().details() | {"optimality": self.optimality}

    def _control_values(self) -> NDArray:
        return self._support.values.array_r

    def _control_panel(self, view: View) -> Panel:
        if self._support.facets is not None:
            return on_facets("Control", self.domain, self.control, self._support.facets)
        sides = self._support.sides
        panel = view.panel("Control", self.control, sides, outlined="on a bound")
        return view.restricted(panel, self._support.cells)


def bounded_attributes(
    space: ControlSpace,
    problem: LinearQuadraticProblem,
    optimum: Optimum,
    weight: float,
    squared_misfit: Callable[[PETSc.Vec], float],
) -> dict[str, Any]:
    """Those attributes of a `BoundedSolution` that follow from the optimiser's result."""
    controls = problem.controls
    failure = optimum.failure
    if not failure and not controls.admits(optimum.control):
        failure = "the control passes its bounds"
    uncontrolled = None
    if controls.admits(controls.constant(0)):
        # The solves' rounding must not count against a control that is zero but for rounding.
        rounding = SUM_ROUNDING * problem.squared_observation(optimum.state)
        uncontrolled = squared_misfit(problem.uncontrolled_state) / 2 + rounding
    sides = space.function(controls.sides(optimum.control))
    control_cost = weight * controls.square(optimum.control)
    return {
        "control": space.function(optimum.control),
        "objective": (squared_misfit(optimum.state) + control_cost) / 2,
        "method": optimum.method,
        "iterations": optimum.iterations,
        "inner_iterations": optimum.inner_iterations,
        "failure": failure,
        "optimality": problem.optimality(optimum, weight),
        "_support": Support(space.measure, space.cells, space.facets, optimum.control, sides),
        "_uncontrolled_objective": uncontrolled,
    }
