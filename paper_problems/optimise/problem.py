"""A linear-quadratic control problem with bounds on the control, as matrices.

    minimise ½ yᵀQ y − qᵀy + (ν/2) uᵀM u   subject to   A y = f + B u,   lower ≤ u ≤ upper

The adjoint solves Aᵀp = Q y − q. The misfit's gradient is s = Bᵀp, and its Hessian is
H = BᵀA⁻ᵀQ A⁻¹B. The optimum is the fixed point u = project(−s/ν).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.errors import ConvergenceError
from paper_problems.optimise.projection import project_by_cell
from paper_problems.solvers.blocks import like, product, transposed_product
from paper_problems.solvers.coupled import CoupledMultigrid


class Inverse(Protocol):
    """Solves with A or Aᵀ. Only a factorisation of the optimality system asks for `matrix`."""

    @property
    def matrix(self) -> PETSc.Mat: ...

    def __call__(self, load: PETSc.Vec, transpose: bool = False, rtol: float = 0) -> PETSc.Vec: ...


@dataclass
class Optimum:
    """What an optimiser returns. `inner_iterations` has the Krylov count of each step."""

    control: PETSc.Vec
    state: PETSc.Vec
    adjoint: PETSc.Vec
    method: str
    iterations: int
    inner_iterations: list[int]
    failure: str | None


@dataclass
class Clipping:
    """The scheme u = −p/ν, cut off at the control's nodes. It does not minimise the cost.

    Attributes:
        nodal_adjoint: M⁻¹Bᵀ, which takes the adjoint's values at those nodes.
        inverse_mass: Applies M⁻¹.
    """

    nodal_adjoint: PETSc.Mat
    inverse_mass: Callable[[PETSc.Vec], PETSc.Vec]


@dataclass
class ControlSet:
    """The admissible controls: P0 or P1, with bounds at the dofs that may be infinite.

    Attributes:
        cells: Each cell's unknowns, if the control is discontinuous.
        clipping: With it, the projection clips the unconstrained minimiser.
    """

    mass: PETSc.Mat  # M
    lower: NDArray
    upper: NDArray
    cells: NDArray | None = None
    clipping: Clipping | None = None

    @cached_property
    def lumped(self) -> PETSc.Vec:
        return self.mass.getRowSum()

    @cached_property
    def is_bounded(self) -> bool:
        count = np.isfinite(self.lower).sum() + np.isfinite(self.upper).sum()
        return self.mass.comm.tompi4py().allreduce(int(count)) > 0

    def constant(self, value: float) -> PETSc.Vec:
        return like(self.lumped, value)

    def norm(self, control: PETSc.Vec) -> float:
        """Equivalent to the L² norm."""
        return math.sqrt(control.dot(control * self.lumped))

    def square(self, control: PETSc.Vec) -> float:
        """The squared L² norm."""
        return control.dot(product(self.mass, control))

    def admits(self, control: PETSc.Vec) -> bool:
        return self.clip(control.copy()).equal(control)

    def clip(self, control: PETSc.Vec) -> PETSc.Vec:
        np.clip(control.array_r, self.lower, self.upper, out=control.array)
        return control

    def project(self, load: PETSc.Vec) -> PETSc.Vec:
        """The admissible control nearest to M⁻¹ load, in L²."""
        if self.clipping is not None:
            return self.clip(self.clipping.inverse_mass(load))
        if self.cells is not None:
            control, dofs = load / self.lumped, self.cells.T
            if len(dofs) > 1:
                bounds = self.lower[dofs], self.upper[dofs]
                control.array[dofs] = project_by_cell(control.array_r[dofs], *bounds)
            return self.clip(control)
        # A projected Richardson iteration. On any simplex mesh, lump(M)⁻¹M has its eigenvalues
        # in [1/5, 1] by Langer et al.'s (5.4), so each sweep gains a factor of 2/3 or better.
        control, step = self.clip(load / self.lumped), (5 / 3) / self.lumped
        work = control.duplicate()
        for _ in range(30):
            before = control.copy()
            for _ in range(10):
                self.mass.mult(control, work)
                control.array += step.array_r * (load.array_r - work.array_r)
                self.clip(control)
            if self.norm(control - before) <= 1e-13 * self.norm(control):
                return control
        raise ConvergenceError("the projection onto the bounds did not converge")

    def is_optimal(self, control: PETSc.Vec, projected: PETSc.Vec, tolerance: float) -> bool:
        """Whether u − project(−s/ν) is small against u."""
        return self.norm(control - projected) <= max(tolerance, 1e-13) * self.norm(control)


@dataclass
class BoundedProblem:
    solver: Inverse  # of A
    load: PETSc.Vec  # f
    coupling: PETSc.Mat  # B
    observation: PETSc.Mat  # Q
    observed: PETSc.Vec  # q
    controls: ControlSet
    #: For a P1 state: whether A is too large to factorise, and what makes multigrid for y and p.
    is_iterative: bool = field(default=False, kw_only=True)
    coupled: Callable[[], CoupledMultigrid] | None = field(default=None, kw_only=True)
    #: With a diagonal M: this rank's rows of a thin matrix Z for which ZZᵀ is about H.
    sketch: NDArray | None = field(default=None, kw_only=True)

    def state(self, control: PETSc.Vec) -> PETSc.Vec:
        return self.solver(self.load + product(self.coupling, control))

    def state_and_adjoint(self, control: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec]:
        state = self.state(control)
        return state, self.adjoint(state)

    def adjoint(self, state: PETSc.Vec) -> PETSc.Vec:
        return self.solver(product(self.observation, state) - self.observed, transpose=True)

    def slope(self, control: PETSc.Vec) -> PETSc.Vec:
        """s, the gradient of the misfit."""
        return self.on_control(self.state_and_adjoint(control)[1])

    def curvature(self, direction: PETSc.Vec, rtol: float = 0) -> PETSc.Vec:
        """H times a direction. An iterative solver of A may stop at `rtol`."""
        state = self.solver(product(self.coupling, direction), False, rtol)
        return self.on_control(self.solver(product(self.observation, state), True, rtol))

    def on_control(self, adjoint: PETSc.Vec) -> PETSc.Vec:
        return transposed_product(self.coupling, adjoint)

    @cached_property
    def typical_curvature(self) -> float:
        """The Rayleigh quotient of H and M for a constant control."""
        state = self.solver(product(self.coupling, self.controls.constant(1)), False, 1e-4)
        return state.dot(product(self.observation, state)) / self.controls.lumped.sum()

    @cached_property
    def idle_state(self) -> PETSc.Vec:
        """The state of the zero control."""
        return self.solver(self.load)

    @cached_property
    def slope_at_zero(self) -> PETSc.Vec:
        return self.on_control(self.adjoint(self.idle_state))

    def optimality(self, optimum: Optimum, weight: float) -> float:
        """The norm of the projected gradient, over that of the gradient's terms."""
        controls = self.controls
        defect = optimum.control - controls.project(self.on_control(optimum.adjoint) / -weight)
        scale = controls.norm(self.slope_at_zero / controls.lumped)
        return (
            weight * controls.norm(defect) / (scale + weight * controls.norm(optimum.control) or 1)
        )
