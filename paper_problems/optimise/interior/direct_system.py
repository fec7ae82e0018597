"""An interior-point step by a factorisation of the whole system."""

import math

from petsc4py import PETSc

from paper_problems.optimise.interior.system import Fields
from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.solvers.blocks import diagonal_matrix, join, merged, scaled, split
from paper_problems.solvers.elliptic import without_zeros
from paper_problems.solvers.linear import LinearSolver, factorisation
from paper_problems.solvers.symmetry import transposed


class DirectSystem:
    """Only the diagonal changes from step to step, so MUMPS analyses the matrix once."""

    name = "direct"
    correctors = 3

    def __init__(self, problem: LinearQuadraticProblem, dim: int, prefix: str) -> None:
        self._problem = problem
        self._prefix = prefix
        self._options = {
            **factorisation(dim, symmetric=True),
            "mat_mumps_icntl_10": -1,
            "mat_mumps_icntl_8": 7,
        }
        self._weight: float | None = None
        self.iterations = 0

    def update(self, weight: float, on_state: PETSc.Vec, on_control: PETSc.Vec) -> None:
        if weight != self._weight:
            self._weight = weight
            matrix = self._matrix(weight)
            self._diagonal = matrix.getDiagonal()
            self._solver = LinearSolver(matrix, self._prefix, self._options, accuracy=math.inf)
        self._solver.matrix.setDiagonal(self._diagonal + join(on_state, on_control, 0 * on_state))
        self._solver.matrix.assemble()
        self.iterations = 0

    def __call__(self, loads: Fields) -> Fields:
        found = Fields(*(load.duplicate() for load in loads))
        split(self._solver(join(*loads)), *found)
        self.iterations += 1
        return found

    def _matrix(self, weight: float) -> PETSc.Mat:
        problem = self._problem
        operator = scaled(-1, without_zeros(problem.operator.matrix))
        # Each diagonal entry needs its place, even if it is zero.
        zero = diagonal_matrix(0 * problem.load)
        matrix = merged(
            [
                [problem.misfit_matrix + zero, None, transposed(operator)],
                [None, scaled(weight, problem.controls.mass), transposed(problem.coupling)],
                [operator, problem.coupling, zero],
            ]
        )
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        return matrix
