"""The solution of either problem with bounds on the control."""

from dataclasses import dataclass, field
from typing import Any

import ufl
from dolfinx import fem
from numpy.typing import NDArray

from paper_problems.model.controls import Control
from paper_problems.solution import Solution
from paper_problems.solvers.bounded import BoundedProblem, Optimum


@dataclass(kw_only=True, eq=False)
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
    _acting: tuple[ufl.Measure, NDArray] = field(repr=False)

    @property
    def control_measure(self) -> ufl.Measure:
        return self._acting[0]

    def details(self) -> dict[str, Any]:
        return super().details() | {"optimality": self.optimality}

    def _control_values(self) -> NDArray:
        return self._acting[1]


def outcome_of(
    control: Control, problem: BoundedProblem, optimum: Optimum, weight: float
) -> dict[str, Any]:
    """The fields of a `BoundedSolution` that follow from the optimiser's result."""
    keys = ("method", "iterations", "inner_iterations", "failure")
    return {key: getattr(optimum, key) for key in keys} | {
        "control": control.function(optimum.control),
        "optimality": problem.optimality(optimum, weight),
        "_acting": (control.measure, optimum.control.array_r.copy()),
    }
