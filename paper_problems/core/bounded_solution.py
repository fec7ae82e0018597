"""The solution of either problem with bounds on the control."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.core.solution import Solution
from paper_problems.discrete.controls import Control
from paper_problems.optimise.problem import BoundedProblem, Optimum
from paper_problems.output.fields import View, on_facets
from paper_problems.output.figures import Panel
from paper_problems.solvers.blocks import like, product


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
    _space: Control
    _values: PETSc.Vec
    _sides: PETSc.Vec  # 1 on the upper bound, and −1 on the lower one

    @property
    def control_measure(self) -> ufl.Measure:
        return self._space.measure

    def details(self) -> dict[str, Any]:
        return super().details() | {"optimality": self.optimality}

    def _control_values(self) -> NDArray:
        return self._values.array_r

    def _control_panel(self, view: View) -> Panel:
        if self._space.facets is not None:
            return on_facets("Control", self.domain, self.control, self._space.facets)
        sides = self._space.function(self._sides)
        panel = view.panel("Control", self.control, sides, outlined="on a bound")
        view.restrict(panel, self._space.cells)
        return panel


def outcome_of(
    control: Control,
    problem: BoundedProblem,
    optimum: Optimum,
    weight: float,
    squared_misfit: Callable[[PETSc.Vec], float],
) -> dict[str, Any]:
    """The fields of a `BoundedSolution` that follow from the optimiser's result."""
    controls, found = problem.controls, optimum.control
    outcome = {key: getattr(optimum, key) for key in ("method", "iterations", "inner_iterations")}
    if controls.admits(controls.constant(0)):
        # The solves' rounding must not count against a control that is zero but for rounding.
        seen = abs(optimum.state.dot(product(problem.observation, optimum.state)))
        outcome["_idle_objective"] = squared_misfit(problem.idle_state) / 2 + 1e-14 * seen
    return outcome | {
        "objective": (squared_misfit(optimum.state) + weight * controls.square(found)) / 2,
        "failure": optimum.failure
        or (None if controls.admits(found) else "the control passes its bounds"),
        "control": control.function(found),
        "optimality": problem.optimality(optimum, weight),
        "_space": control,
        "_values": found,
        "_sides": like(
            found, np.where(found.array_r <= controls.lower, -1, found.array_r >= controls.upper)
        ),
    }
