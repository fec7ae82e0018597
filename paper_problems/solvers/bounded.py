"""A linear-quadratic control problem with bounds on the control, as matrices.

    minimise ½ yᵀQ y − qᵀy + (ν/2) uᵀM u   subject to   A y = f + B u,   lower ≤ u ≤ upper

The adjoint solves Aᵀp = Q y − q. The misfit's gradient is s = Bᵀp, and its Hessian is
H = BᵀA⁻ᵀQ A⁻¹B. The optimum is the fixed point u = project(−s/ν).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.errors import ConvergenceError
from paper_problems.solvers.blocks import product
from paper_problems.solvers.linear import LinearSolver
from paper_problems.solvers.projection import project_by_cell


@dataclass
class Optimum:
    """What an optimiser returns. `inner_iterations` has the Krylov count of each step."""

    control: PETSc.Vec
    method: str
    iterations: int
    inner_iterations: list[int]
    failure: str | None


@dataclass
class Clipping:
    """For u = −p/ν cut off at the control's nodes. That scheme does not minimise the cost.

    Attributes:
        nodal_adjoint: M⁻¹Bᵀ, which takes the adjoint's values at those nodes.
        inverse_mass: Applies M⁻¹.
    """

    nodal_adjoint: PETSc.Mat
    inverse_mass: Callable[[PETSc.Vec], PETSc.Vec]


@dataclass
class BoundedProblem:
    """The control is P0 or P1, and the bounds hold at its dofs. They may be infinite.

    `cells` lists each cell's unknowns if the control is discontinuous.
    With `clipping`, the projection clips the unconstrained minimiser.
    """

    operator: PETSc.Mat  # A
    load: PETSc.Vec  # f
    coupling: PETSc.Mat  # B
    observation: PETSc.Mat  # Q
    observed: PETSc.Vec  # q
    mass: PETSc.Mat  # M
    lower: NDArray
    upper: NDArray
    solver: LinearSolver  # for A and Aᵀ
    cells: NDArray | None = None
    clipping: Clipping | None = None

    @cached_property
    def lumped(self) -> PETSc.Vec:
        return self.mass.getRowSum()

    def state(self, control: PETSc.Vec) -> PETSc.Vec:
        return self.solver(self.load + product(self.coupling, control))

    def state_and_adjoint(self, control: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec]:
        state = self.state(control)
        return state, self.solver(product(self.observation, state) - self.observed, transpose=True)

    def slope(self, control: PETSc.Vec) -> PETSc.Vec:
        """s, the gradient of the misfit."""
        return self.on_control(self.state_and_adjoint(control)[1])

    def curvature(self, direction: PETSc.Vec) -> PETSc.Vec:
        """H times a direction."""
        state = self.solver(product(self.coupling, direction))
        return self.on_control(self.solver(product(self.observation, state), transpose=True))

    def on_control(self, adjoint: PETSc.Vec) -> PETSc.Vec:
        result = self.lumped.duplicate()
        self.coupling.multTranspose(adjoint, result)
        return result

    def norm(self, control: PETSc.Vec) -> float:
        """Equivalent to the L² norm."""
        return math.sqrt(control.dot(control * self.lumped))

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

    @cached_property
    def is_bounded(self) -> bool:
        count = np.isfinite(self.lower).sum() + np.isfinite(self.upper).sum()
        return self.mass.comm.tompi4py().allreduce(int(count)) > 0

    @cached_property
    def typical_curvature(self) -> float:
        """The Rayleigh quotient of H and M for a constant control."""
        return self.curvature(self.lumped / self.lumped).sum() / self.lumped.sum()

    @cached_property
    def slope_at_zero(self) -> PETSc.Vec:
        return self.slope(0 * self.lumped)

    @cached_property
    def scale(self) -> float:
        """The size of the gradient at zero, which rounding errors in s are relative to."""
        return self.norm(self.slope_at_zero / self.lumped)

    def is_solved(self, defect: float, control: PETSc.Vec, weight: float, tolerance: float) -> bool:
        """Whether ‖u − project(−s/ν)‖ is small against u, or down to rounding."""
        return defect <= tolerance * self.norm(control) + 1e-14 * self.scale / weight

    def optimality(self, control: PETSc.Vec, adjoint: PETSc.Vec, weight: float) -> float:
        """The norm of the projected gradient, over that of the gradient's terms."""
        defect = control - self.project(self.on_control(adjoint) / -weight)
        return weight * self.norm(defect) / (self.scale + weight * self.norm(control) or 1)
