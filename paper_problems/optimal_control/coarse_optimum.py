"""What one level of `adapt` leaves to the next. All methods are collective."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from meshes import Domain, transfer
from paper_problems.discrete.discretisation import Discretisation
from paper_problems.optimal_control.own_controls import unknowns_of
from paper_problems.optimal_control.solution import OptimalSolution

#: The transfer leaves rounding errors in the sides, which so many digits ignore.
_SIDE_DIGITS = 6


@dataclass(frozen=True)
class CoarseOptimum:
    """The state and the control of a solution, on a refinement of its mesh.

    Attributes:
        sides: 1 where a field was on its upper bound, and −1 on its lower one.
    """

    state: fem.Function
    control: fem.Function | dict[str, float]
    sides: fem.Function | None

    @classmethod
    def of(cls, solution: OptimalSolution, fine: Domain) -> Self:
        control = solution.amplitudes or transfer(solution.control, fine)
        sides = solution._support.sides
        return cls(
            transfer(solution.state, fine),
            control,
            None if sides is None else transfer(sides, fine),
        )

    def state_in(self, p1: Discretisation[Any]) -> PETSc.Vec:
        return p1.states.unknowns.restrict(self.state.x.array)

    def control_in(self, p1: Any) -> PETSc.Vec:
        """The new nodes may have other bounds. What was on one stays on it."""
        admissible = p1.controls.admissible
        control = unknowns_of(self.control, p1.controls)
        if self.sides is not None:
            sides = np.round(unknowns_of(self.sides, p1.controls).array_r, _SIDE_DIGITS)
            for side, bound in ((-1, admissible.lower), (1, admissible.upper)):
                np.copyto(control.array, bound, where=(sides == side) & np.isfinite(bound))
        return admissible.clip(control)
