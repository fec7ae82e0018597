"""The linear system of an active-set step. With χ the indicator of the inactive dofs:

     A     0    −Bχ      y     B d
    −Q     Aᵀ    0       p  =  0
     0    χBᵀ   νχMχ     e     χ r

The step is δ = d + e, where d is given on the active dofs. The Schur complement on e is the reduced
Hessian χ(νM + H)χ. The modules `*_step` each solve it in one way.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from petsc4py import PETSc

from paper_problems.optimise.controls import ControlSet
from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.solvers.blocks import diagonal_matrix, scaled


@dataclass(frozen=True)
class StepEquation:
    """The system for one active set and one right side.

    Attributes:
        tolerance: CG may stop once (νM)⁻¹ times its residual has this L² norm.
    """

    inactive: PETSc.Vec  # χ
    weight: float  # ν
    active_part: PETSc.Vec  # d
    load: PETSc.Vec  # r
    tolerance: float

    def inverse_cost(self, controls: ControlSet) -> PETSc.Vec:
        """χ (νM)⁻¹, for a diagonal M."""
        return self.inactive / (self.weight * controls.lumped)


class Step(NamedTuple):
    change: PETSc.Vec  # δ
    hessian_action: PETSc.Vec  # Hδ
    iterations: int


class StepSolver(Protocol):
    @property
    def method(self) -> str:
        """Its name, as the keyword `method` has it."""

    def __call__(self, equation: StepEquation) -> Step: ...


def cost_block(controls: ControlSet, inactive: PETSc.Vec, weight: float) -> PETSc.Mat:
    """The system's last diagonal block, νχMχ. Active dofs get diagonal rows."""
    if controls.clipping:
        return diagonal_matrix(weight * controls.lumped)
    block = scaled(weight, controls.mass)
    block.diagonalScale(inactive, inactive)
    block.setDiagonal(weight * (1 - inactive) * controls.lumped, PETSc.InsertMode.ADD_VALUES)
    return block


def control_row(controls: ControlSet, inactive: PETSc.Vec, load: PETSc.Vec) -> PETSc.Vec:
    """χ times a load. The clipped scheme multiplies the last row by lump(M) M⁻¹ first."""
    if controls.clipping:
        load = controls.lumped * controls.clipping.inverse_mass(load)
    return inactive * load


def adjoint_scale(problem: LinearQuadraticProblem, weight: float) -> float:
    """The factor σ that gives p/σ the units of y."""
    observed_size = abs(problem.misfit_matrix.getDiagonal()).sum() or 1
    return math.sqrt(weight * observed_size / problem.controls.mass.getDiagonal().sum())
