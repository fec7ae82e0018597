"""The linear-quadratic control problem, as matrices.

    minimise ½ yᵀQ y − qᵀy + (ν/2) uᵀM u   subject to   A y = f + B u   and the bounds

A need not be symmetric. The adjoint solves Aᵀp = Q y − q. The misfit's gradient is g = Bᵀp, and
its Hessian is H = BᵀA⁻ᵀQ A⁻¹B. Without bounds on the state, the optimum is the fixed point
u = project(−g/ν). The weight ν is the optimiser's argument, since one problem may get many.

Q is semidefinite, except in the steps for a nonlinear equation. An optimiser may then fail, or find
any stationary point.

The `ControlSet` may also have a target, from which u is then measured, and a cost of |u|.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from meshes.parallel import extrema
from paper_problems.optimise import thresholds
from paper_problems.optimise.controls import ControlSet
from paper_problems.solvers.blocks import product, transposed_product

#: The `failure` of the iterate that Ctrl-C has left.
INTERRUPTED = "interrupted"


class Operator(Protocol):
    """A, which solves with itself or its transpose when it is called."""

    @property
    def matrix(self) -> PETSc.Mat: ...

    @property
    def is_iterative(self) -> bool:
        """Whether a solve is inexact, and may stop at `rtol`."""

    def __call__(self, load: PETSc.Vec, transpose: bool = False, rtol: float = 0) -> PETSc.Vec: ...


@dataclass(frozen=True)
class OuterStep:
    """A step for a nonlinear equation, and how far its end is from an optimum.

    Attributes:
        length: The share that was taken of the way to the linearised problem's optimum.
        change: The state's largest, relative to its range.
        residual: Likewise what Newton's method for the equation would still change.
    """

    length: float
    change: float
    residual: float
    optimality: float


@dataclass(frozen=True)
class Optimum:
    """What an optimiser returns.

    Attributes:
        inner_iterations: The Krylov count of each step.
        multiplier: That of the state's bounds, if the method takes any.
        forces: Those of this rank's lower and upper bounds, before the small ones are made zero.
        optimality: The relative residual of the optimality conditions, if it has measured that.
        is_weight_lost: Whether the weight has had no say, beside the rest of the cost.
        history, residual: For a nonlinear equation, all steps and the last one's residual.
        remarks: What to warn of.
    """

    control: PETSc.Vec
    state: PETSc.Vec
    adjoint: PETSc.Vec
    method: str
    iterations: int
    inner_iterations: list[int]
    failure: str | None
    multiplier: PETSc.Vec | None = None
    forces: tuple[NDArray | float, NDArray | float] = (0, 0)
    optimality: float | None = None
    is_weight_lost: bool = False
    history: Sequence[OuterStep] = ()
    residual: float | None = None
    remarks: Sequence[str] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearQuadraticProblem:
    """The problem's matrices, and its derivatives with respect to the control."""

    operator: Operator  # A
    load: PETSc.Vec  # f
    coupling: PETSc.Mat  # B
    misfit_matrix: PETSc.Mat  # Q
    misfit_vector: PETSc.Vec  # q
    controls: ControlSet  # M, and the control's bounds
    #: The lower and upper bounds of this rank's y, if there are any.
    state_bounds: tuple[NDArray, NDArray] | None = None
    #: With it, the equation is A (y − origin) = f + B u. Then a solve's rounding goes with the
    #: state's change alone, which a nearly insulated body's linearisation needs.
    origin: PETSc.Vec | None = None
    #: With a diagonal M: this rank's rows of a thin matrix Z for which ZZᵀ is about H.
    sketch: NDArray | None = None

    def require_projectable(self) -> None:
        """For a method that projects the control onto its bounds, and would ignore all else."""
        if self.state_bounds is not None:
            raise ValueError("this method takes no bounds on the state")
        if not self.controls.is_l2:
            raise ValueError("this method needs a control that is measured in L²")
        if self.controls.target is not None or self.controls.sparsity is not None:
            raise ValueError("this method takes neither a target for the control nor sparsity")

    def state(self, control: PETSc.Vec) -> PETSc.Vec:
        return self._state_for(self.load + product(self.coupling, control))

    def response(self, direction: PETSc.Vec, rtol: float = 0) -> PETSc.Vec:
        """A⁻¹B times a direction: the state's change for that change of the control."""
        return self.operator(product(self.coupling, direction), rtol=rtol)

    def adjoint(self, state: PETSc.Vec, multiplier: PETSc.Vec | None = None) -> PETSc.Vec:
        """p. The `multiplier` of the state's bounds adds to its load."""
        load = product(self.misfit_matrix, state) - self.misfit_vector
        return self.operator(load if multiplier is None else load + multiplier, transpose=True)

    def on_control(self, adjoint: PETSc.Vec) -> PETSc.Vec:
        """Bᵀp, which is the misfit's gradient if p is the adjoint."""
        return transposed_product(self.coupling, adjoint)

    def gradient(self, control: PETSc.Vec) -> PETSc.Vec:
        """g, the gradient of the misfit."""
        return self.on_control(self.adjoint(self.state(control)))

    def cost_gradient(self, control: PETSc.Vec, adjoint: PETSc.Vec, weight: float) -> PETSc.Vec:
        """Bᵀp + νM (u − target): the gradient of the whole cost, but for its sparsity."""
        own = weight * product(self.controls.mass, self.controls.deviation(control))
        return self.on_control(adjoint) + own

    def derivatives(self, control: PETSc.Vec, state: PETSc.Vec, weight: float) -> PETSc.Vec:
        """Those of the whole cost, at a control with its state. That of |u| is taken as 0 at 0."""
        gradient = self.cost_gradient(control, self.adjoint(state), weight)
        if self.controls.sparsity is not None:
            gradient.array += self.controls.sparsity * np.sign(control.array_r)
        return gradient

    def hessian_action(self, direction: PETSc.Vec, rtol: float = 0) -> PETSc.Vec:
        """H times a direction."""
        load = product(self.misfit_matrix, self.response(direction, rtol))
        return self.on_control(self.operator(load, transpose=True, rtol=rtol))

    def squared_observation(self, state: PETSc.Vec) -> float:
        """The size of yᵀQ y."""
        return abs(state.dot(product(self.misfit_matrix, state)))

    def noise_at(self, state: PETSc.Vec) -> float:
        """A cost so small that rounding in this state's offset, as of kelvin, decides it."""
        squares = abs(self.misfit_matrix.getDiagonal()).dot(state * state)
        return thresholds.STATE_OFFSET**2 * squares

    @cached_property
    def hessian_size(self) -> float:
        """About ‖H‖: the Rayleigh quotient of H and M for a constant control."""
        state = self.response(self.controls.constant(1), thresholds.SCALE_TOLERANCE)
        return self.squared_observation(state) / self.controls.lumped.sum()

    @cached_property
    def uncontrolled_state(self) -> PETSc.Vec:
        return self._state_for(self.load)

    @cached_property
    def gradient_at_zero(self) -> PETSc.Vec:
        return self.on_control(self.adjoint(self.uncontrolled_state))

    def optimality(self, optimum: Optimum, weight: float) -> float:
        """The norm of the projected gradient, over that of the gradient's terms."""
        controls = self.controls
        projected = controls.project(self.on_control(optimum.adjoint) / -weight)
        defect = weight * controls.norm(optimum.control - projected)
        misfit_term = controls.norm(self.gradient_at_zero / controls.lumped)
        control_term = weight * controls.norm(optimum.control)
        return defect / (misfit_term + control_term or 1)

    def _state_for(self, load: PETSc.Vec) -> PETSc.Vec:
        change = self.operator(load)
        return change if self.origin is None else self.origin + change


def state_range(state: PETSc.Vec, least_size: float = 0) -> float:
    """An offset, as of kelvin, adds only as much as its rounding needs. Collective."""
    low, high = extrema(state.comm.tompi4py(), state.array_r)
    return max(high - low, 0) + thresholds.RANGE_OFFSET * max(-low, high, least_size)


def largest_violation(bounds: tuple[NDArray, NDArray] | None, state: PETSc.Vec) -> float:
    """How far a state passes its bounds, or 0. Collective."""
    if bounds is None:
        return 0
    lower, upper = bounds
    beyond = np.maximum(lower - state.array_r, state.array_r - upper)
    return max(extrema(state.comm.tompi4py(), beyond)[1], 0)
