"""The optimum of `Tracking`."""

from dataclasses import dataclass
from functools import cached_property

from dolfinx import fem
from petsc4py import PETSc

from paper_problems.core.contact_solution import ContactSolution
from paper_problems.discrete.state import StateEquation
from paper_problems.langer2023.control import nodal_control


@dataclass(frozen=True)
class Vectors:
    """The unknowns on one mesh: a first guess, which a solver overwrites with the solution.

    Attributes:
        controlled: y − y₀, the part of the state that the control causes.
    """

    states: StateEquation
    controlled: PETSc.Vec
    adjoint: PETSc.Vec

    @classmethod
    def zero(cls, states: StateEquation) -> "Vectors":
        return cls(states, states.unknowns.zeros(), states.unknowns.zeros())


@dataclass(kw_only=True, eq=False, repr=False)
class TrackingSolution(ContactSolution):
    """The optimum of `Tracking`. Its `error` is ‖y − target‖, the target cut off at any bounds.

    Attributes:
        adjoint: p of (5.5), or None for the one-field method.
    """

    adjoint: fem.Function | None
    _vectors: Vectors
    #: Taken during the solve, since the coefficients may change before `control` is asked for.
    _control_load: PETSc.Vec
    _mass: PETSc.Mat | None

    @cached_property
    def control(self) -> fem.Function:
        """The P1 control that gives `state`. Computed on first use, which is collective."""
        return nodal_control(self._vectors.states.unknowns, self._control_load, self._mass)
