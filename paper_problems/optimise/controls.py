"""The admissible controls, with their inner product and the projection onto them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.errors import ConvergenceError
from paper_problems.optimise.projection import project_by_cell
from paper_problems.solvers.blocks import like, product
from paper_problems.solvers.rounding import SOLVE_ROUNDING

#: On any simplex mesh, lump(M)⁻¹M has its eigenvalues in [1/5, 1], by Langer et al.'s (5.4). With
#: this step length, each sweep of Richardson's iteration gains a factor of 2/3 or better.
_RICHARDSON_STEP = 5 / 3
#: So 80 sweeps reach rounding. Convergence is tested once in each round, which saves messages.
_SWEEPS_PER_ROUND = 10
_ROUNDS = 30


@dataclass(frozen=True)
class Clipping:
    """The scheme u = −p/ν, cut off at the control's nodes. It does not minimise the cost.

    Attributes:
        nodal_adjoint: M⁻¹Bᵀ, which takes the adjoint's values at those nodes.
        inverse_mass: Applies M⁻¹.
    """

    nodal_adjoint: PETSc.Mat
    inverse_mass: Callable[[PETSc.Vec], PETSc.Vec]


@dataclass(frozen=True, eq=False)
class ControlSet:
    """Controls in P0 or P1, with bounds at the dofs that may be infinite.

    Attributes:
        mass: M, the matrix of their inner product.
        cells: Each cell's unknowns, if the control is discontinuous.
        clipping: With it, the projection clips the unconstrained minimiser.
        is_l2: Whether M is a mass matrix, as `lumped`, `norm` and `project` need.
        target: The control that costs nothing, if that is not zero.
        sparsity: The cost of each dof's absolute value, if there is one.
        are_amplitudes: Whether they are a few numbers, each in units of its own, and no field.
    """

    mass: PETSc.Mat
    lower: NDArray
    upper: NDArray
    cells: NDArray | None = None
    clipping: Clipping | None = None
    is_l2: bool = True
    target: PETSc.Vec | None = None
    sparsity: NDArray | None = None
    are_amplitudes: bool = False

    @cached_property
    def lumped(self) -> PETSc.Vec:
        return self.mass.getRowSum()

    @cached_property
    def is_bounded(self) -> bool:
        count = np.isfinite(self.lower).sum() + np.isfinite(self.upper).sum()
        return self.mass.comm.tompi4py().allreduce(int(count)) > 0

    @cached_property
    def is_boxed(self) -> bool:
        """Whether each dof has both bounds."""
        count = np.isinf(self.lower).sum() + np.isinf(self.upper).sum()
        return self.mass.comm.tompi4py().allreduce(int(count)) == 0

    @property
    def is_diagonal(self) -> bool:
        """Whether M is."""
        return self.cells is not None and self.cells.shape[1] == 1

    def constant(self, value: NDArray | float) -> PETSc.Vec:
        return like(self.lumped, value)

    def norm(self, control: PETSc.Vec) -> float:
        """The norm of the lumped mass, which is equivalent to the L² norm."""
        return math.sqrt(control.dot(control * self.lumped))

    def square(self, control: PETSc.Vec) -> float:
        """The squared L² norm."""
        return control.dot(product(self.mass, control))

    def deviation(self, control: PETSc.Vec) -> PETSc.Vec:
        """The control's distance from its target."""
        return control if self.target is None else control - self.target

    def cost(self, control: PETSc.Vec, weight: float) -> float:
        """Its own cost, with that of sparsity."""
        cost = weight * self.square(self.deviation(control)) / 2
        if self.sparsity is None:
            return cost
        on_rank = float(self.sparsity @ np.abs(control.array_r))
        return cost + self.mass.comm.tompi4py().allreduce(on_rank)

    def cheapest(self) -> PETSc.Vec:
        """The admissible control nearest to its target, dof by dof."""
        return self.clip(self.constant(0) if self.target is None else self.target.copy())

    def admits(self, control: PETSc.Vec) -> bool:
        return self.clip(control.copy()).equal(control)

    def clip(self, control: PETSc.Vec) -> PETSc.Vec:
        """Cut the control off at its bounds, in place."""
        np.clip(control.array_r, self.lower, self.upper, out=control.array)
        return control

    def sides(self, control: PETSc.Vec) -> PETSc.Vec:
        """1 where the control is on its upper bound, −1 on its lower one, and 0 between them."""
        values = control.array_r
        return like(control, np.where(values <= self.lower, -1, values >= self.upper))

    def is_free(self, control: PETSc.Vec) -> NDArray[np.bool_]:
        """For this rank's dofs, whether neither a bound nor sparsity holds them."""
        is_free = self.sides(control).array_r == 0
        return is_free if self.sparsity is None else is_free & (control.array_r != 0)

    def project(self, load: PETSc.Vec) -> PETSc.Vec:
        """The admissible control nearest to M⁻¹ load, in L²."""
        if self.clipping is not None:
            return self.clip(self.clipping.inverse_mass(load))
        if self.cells is None:
            return self._project_continuous(load)
        control = load / self.lumped
        if not self.is_diagonal:
            dofs = self.cells.T
            means = control.array_r[dofs]
            control.array[dofs] = project_by_cell(means, self.lower[dofs], self.upper[dofs])
        return self.clip(control)

    def is_optimal(self, control: PETSc.Vec, projected: PETSc.Vec, tolerance: float) -> bool:
        """Whether u − project(−g/ν) is small against u."""
        return self.norm(control - projected) <= max(tolerance, SOLVE_ROUNDING) * self.norm(control)

    def _project_continuous(self, load: PETSc.Vec) -> PETSc.Vec:
        """A projected Richardson iteration."""
        control = self.clip(load / self.lumped)
        step = _RICHARDSON_STEP / self.lumped
        image = control.duplicate()
        for _ in range(_ROUNDS):
            before = control.copy()
            for _ in range(_SWEEPS_PER_ROUND):
                self.mass.mult(control, image)
                control.array += step.array_r * (load.array_r - image.array_r)
                self.clip(control)
            if self.norm(control - before) <= SOLVE_ROUNDING * self.norm(control):
                return control
        raise ConvergenceError("the projection onto the bounds did not converge")
