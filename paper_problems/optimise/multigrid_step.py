"""An active-set step by multigrid for state and adjoint. The control's mass must be diagonal."""

import numpy as np

from paper_problems.optimise import thresholds
from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.optimise.step import Step, StepEquation, adjoint_scale
from paper_problems.solvers.blocks import like, product
from paper_problems.solvers.elliptic import EllipticOperator
from paper_problems.solvers.symmetry import transposed


def has_multigrid(problem: LinearQuadraticProblem) -> bool:
    return isinstance(problem.operator, EllipticOperator) and problem.controls.is_diagonal


class MultigridStep:
    """Eliminates e = χ (νM)⁻¹(r − Bᵀp), and solves for y and z = −p/σ, which have equal units."""

    def __init__(self, problem: LinearQuadraticProblem, prefix: str) -> None:
        assert isinstance(problem.operator, EllipticOperator)
        self._problem = problem
        self._prefix = prefix + "multigrid_"
        self._multigrid = problem.operator.coupled()
        self._observations = self._multigrid.levels(problem.misfit_matrix)

    def __call__(self, equation: StepEquation) -> Step:
        problem = self._problem
        inverse_cost = equation.inverse_cost(problem.controls)
        sigma = adjoint_scale(problem, equation.weight)
        # Eliminating e leaves C = σ² B χ(νM)⁻¹ Bᵀ, which is this factor times its transpose.
        factor = problem.coupling.copy()
        factor.diagonalScale(R=like(inverse_cost, sigma * np.sqrt(inverse_cost.array_r)))
        costs = self._multigrid.levels(factor.matMult(transposed(factor)))
        solve = self._multigrid.solver(
            self._observations, sigma, costs, self._prefix, may_be_unstable=True
        )

        load = sigma * product(
            problem.coupling, equation.active_part + inverse_cost * equation.load
        )
        tolerance = thresholds.MULTIGRID_SHARE * equation.weight / problem.hessian_size
        tolerance = min(tolerance, thresholds.LOOSEST_MULTIGRID_TOLERANCE)
        _, scaled_adjoint = solve(0 * problem.load, load, tolerance)
        action = -sigma * problem.on_control(scaled_adjoint)
        change = equation.active_part + inverse_cost * (equation.load - action)
        return Step(change, action, solve.solver.iterations)
