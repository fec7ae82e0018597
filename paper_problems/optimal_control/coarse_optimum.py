"""What one level of `adapt` leaves to the next. All methods are collective."""

from dataclasses import dataclass
from typing import Any, Self

from dolfinx import fem
from petsc4py import PETSc

from meshes import Domain, transfer
from paper_problems.discrete.discretisation import Discretisation
from paper_problems.optimal_control.own_controls import unknowns_of
from paper_problems.optimal_control.solution import OptimalSolution


@dataclass(frozen=True)
class CoarseOptimum:
    """The state and the control of a solution, on a refinement of its mesh."""

    state: fem.Function
    control: fem.Function | dict[str, float]

    @classmethod
    def of(cls, solution: OptimalSolution, fine: Domain) -> Self:
        control = solution.amplitudes or transfer(solution.control, fine)
        return cls(transfer(solution.state, fine), control)

    def state_in(self, p1: Discretisation[Any]) -> PETSc.Vec:
        return p1.states.unknowns.restrict(self.state.x.array)

    def control_in(self, p1: Any) -> PETSc.Vec:
        """The new nodes may have other bounds."""
        return p1.controls.admissible.clip(unknowns_of(self.control, p1.controls))
