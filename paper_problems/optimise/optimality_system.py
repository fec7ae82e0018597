"""The optimality system of a problem whose control is free, and lives in the state's space.

Then B = M, and the adjoint is −ν u. The unknowns y and z = √ν u have equal units:

     Q    √ν Aᵀ     y       q
    √ν A   −M       z  =  √ν f

This matrix is symmetric, even if A is not. Bounds on the state make the first row an inequality.
"""

import math
from functools import cached_property

from petsc4py import PETSc

from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.solvers.blocks import diagonal_matrix, join, merged, scaled, split
from paper_problems.solvers.coupled import CoupledMultigrid, CoupledSolver, Levels
from paper_problems.solvers.elliptic import EllipticOperator
from paper_problems.solvers.symmetry import transposed


class OptimalitySystem:
    """The system at one weight. Its vectors are y and z, as `join` makes them."""

    def __init__(self, problem: LinearQuadraticProblem, weight: float) -> None:
        if problem.coupling is not problem.controls.mass or problem.controls.is_bounded:
            raise ValueError("this system needs a free control in the state's space")
        self.problem = problem
        self.root = math.sqrt(weight)

    def matrix(self) -> PETSc.Mat:
        problem = self.problem
        operator = scaled(self.root, problem.operator.matrix)
        # PETSc's parallel Cholesky loses rows that store no diagonal, as outside a target region.
        observation = problem.misfit_matrix + diagonal_matrix(0 * problem.load)
        cost = scaled(-1, problem.controls.mass)
        return merged([[observation, transposed(operator)], [operator, cost]])

    def load(self) -> PETSc.Vec:
        return join(self.problem.misfit_vector, self.root * self.problem.load)

    def unknowns(self, state: PETSc.Vec, control: PETSc.Vec) -> PETSc.Vec:
        return join(state, self.root * control)

    def halves(self, vector: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec]:
        first = self.problem.load.duplicate()
        second = self.problem.load.duplicate()
        split(vector, first, second)
        return first, second

    def state_and_control(self, unknowns: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec]:
        state, scaled_control = self.halves(unknowns)
        return state, scaled_control / self.root

    def multigrid(
        self, prefix: str, penalty: PETSc.Vec | None = None, accuracy: float = math.inf
    ) -> CoupledSolver:
        """A solver for the system, with a diagonal `penalty` added to Q."""
        multigrid, masses = self._multigrid
        observation = self.problem.misfit_matrix
        if penalty is not None:
            observation = observation + diagonal_matrix(penalty)
        return multigrid.solver(multigrid.levels(observation), self.root, masses, prefix, accuracy)

    @cached_property
    def _multigrid(self) -> tuple[CoupledMultigrid, Levels]:
        assert isinstance(self.problem.operator, EllipticOperator)
        multigrid = self.problem.operator.coupled()
        return multigrid, multigrid.levels(self.problem.controls.mass)
