"""The control problem with a nonlinear equation, as the optimiser sees it.

    minimise ½ squared_misfit(y) + the control's own cost   subject to   F(y) = B u   and the bounds

With the adjoint p, its Lagrangian is the cost less pᵀ(F(y) − B u).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.errors import ConvergenceError
from paper_problems.optimise.controls import ControlSet
from paper_problems.optimise.problem import LinearQuadraticProblem, Operator
from paper_problems.solvers.blocks import product


class OutsideDomain(ConvergenceError):
    """A coefficient makes no sense at a state. The message starts with its keyword."""


class Start(NamedTuple):
    """A state at which F has a derivative, and an admissible control.

    Attributes:
        is_near: Whether it is known to be near the optimum, as that of a coarser mesh is.
    """

    state: PETSc.Vec
    control: PETSc.Vec
    is_near: bool = False


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The linear-quadratic `problem` whose equation and cost agree to first order at a `state`.

    Attributes:
        squared_misfit_there: That of this state.
    """

    state: PETSc.Vec
    problem: LinearQuadraticProblem
    squared_misfit_there: float

    @property
    def misfit_gradient(self) -> PETSc.Vec:
        problem = self.problem
        return product(problem.misfit_matrix, self.state) - problem.misfit_vector

    def squared_misfit(self, state: PETSc.Vec) -> float:
        """That of any state, as the problem has it."""
        change = state - self.state
        mean_gradient = self.misfit_gradient + product(self.problem.misfit_matrix, change / 2)
        return self.squared_misfit_there + 2 * mean_gradient.dot(change)

    def curved(self, curvature: PETSc.Mat) -> Self:
        """With this matrix added to the misfit's second derivative. The first one stays."""
        problem = self.problem
        matrix = problem.misfit_matrix + curvature
        vector = problem.misfit_vector + product(curvature, self.state)
        return replace(self, problem=replace(problem, misfit_matrix=matrix, misfit_vector=vector))

    def widened(self, margin: float) -> Self:
        """With the state's bounds so much further apart, on each side."""
        if margin == 0 or self.problem.state_bounds is None:
            return self
        lower, upper = self.problem.state_bounds
        bounds = lower - margin, upper + margin
        return replace(self, problem=replace(self.problem, state_bounds=bounds))


class NonlinearEquation(Protocol):
    """Both methods are collective, and may raise `OutsideDomain`."""

    def residual(self, state: PETSc.Vec, control: PETSc.Vec) -> PETSc.Vec:
        """F(y) − B u."""

    def operator(self, state: PETSc.Vec) -> Operator:
        """F'(y)."""


class NonlinearProblem(NonlinearEquation, Protocol):
    """All methods are collective. Those that evaluate F may raise `OutsideDomain`.

    Attributes:
        has_kinks: Whether F is differentiable only piecewise.
        may_jump: Whether it may even be continuous only piecewise.
        width: Over so much of the state, to each side, those places are rounded.
    """

    has_kinks: bool
    may_jump: bool
    width: float

    @property
    def is_affine(self) -> bool:
        """Whether each linearisation is the problem itself."""

    @property
    def controls(self) -> ControlSet: ...

    @property
    def state_bounds(self) -> tuple[NDArray, NDArray] | None: ...

    def squared_misfit(self, state: PETSc.Vec) -> float: ...

    def anchor(self, state: PETSc.Vec) -> None:
        """From now on, a state that lies across a pole from this one is outside the domain."""

    def spans_jump(self, state: PETSc.Vec) -> bool:
        """Whether it has values on both sides of a place where F may jump."""

    def variation(self, state: PETSc.Vec, is_counted: PETSc.Vec) -> float:
        """How much the state changes across a cell, on average around the unknowns with a 1."""

    def is_stable(self, state: PETSc.Vec) -> bool:
        """Whether a small disturbance of this state would die down in time."""

    def reached_instead(self, state: PETSc.Vec) -> PETSc.Vec | None:
        """In time, the state that its control leads to, if this is another of F's solutions."""

    def linearised(self, state: PETSc.Vec) -> Linearisation:
        """Its Q is that of Gauss and Newton, and so semidefinite."""

    def curvature(self, state: PETSc.Vec, adjoint: PETSc.Vec) -> PETSc.Mat | None:
        """What that Q lacks of the Lagrangian's second derivative. None if it is 0, or infinite."""
