"""An active-set step by a factorisation of the whole optimality system."""

from functools import cached_property
from typing import NamedTuple

from petsc4py import PETSc

from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.optimise.step import (
    Step,
    StepEquation,
    adjoint_scale,
    control_row,
    cost_block,
)
from paper_problems.solvers.blocks import join, merged, product, scaled, split
from paper_problems.solvers.elliptic import without_zeros
from paper_problems.solvers.linear import LU, LinearSolver
from paper_problems.solvers.symmetry import transposed

#: Two steps of iterative refinement win back the digits that a small weight costs.
_OPTIONS = {**LU, "mat_mumps_icntl_10": -2}


class _Factors(NamedTuple):
    weight: float
    inactive: PETSc.Vec
    solver: LinearSolver


class DirectStep:
    """Solves for y, p/σ and eν/σ. In these units MUMPS finds its pivots on the diagonal."""

    def __init__(self, problem: LinearQuadraticProblem, prefix: str) -> None:
        self._problem = problem
        self._prefix = prefix
        self._latest: _Factors | None = None

    def __call__(self, equation: StepEquation) -> Step:
        problem = self._problem
        sigma = adjoint_scale(problem, equation.weight)
        control_scale = sigma / equation.weight
        # These three hold the load, and then the solution.
        state = sigma * product(problem.coupling, equation.active_part)
        adjoint = 0 * problem.load
        inactive_part = control_row(problem.controls, equation.inactive, equation.load)
        inactive_part.scale(control_scale)
        solve = self._solver(equation.inactive, equation.weight)
        split(solve(join(state, adjoint, inactive_part)), state, adjoint, inactive_part)
        change = equation.active_part + control_scale * equation.inactive * inactive_part
        return Step(change, sigma * problem.on_control(adjoint), 1)

    def _solver(self, inactive: PETSc.Vec, weight: float) -> LinearSolver:
        """The latest factors serve again as long as the weight and the active set stay."""
        if self._latest and self._latest.weight == weight and self._latest.inactive.equal(inactive):
            return self._latest.solver
        self._latest = None  # frees them before the next are made
        solver = LinearSolver(self._matrix(inactive, weight), self._prefix, _OPTIONS)
        self._latest = _Factors(weight, inactive, solver)
        return solver

    @cached_property
    def _operator(self) -> PETSc.Mat:
        return without_zeros(self._problem.operator.matrix)

    def _matrix(self, inactive: PETSc.Vec, weight: float) -> PETSc.Mat:
        problem = self._problem
        controls = problem.controls
        sigma = adjoint_scale(problem, weight)
        factor = sigma**2 / weight
        operator = scaled(sigma, self._operator)
        coupling = scaled(-factor, problem.coupling)
        coupling.diagonalScale(R=inactive)
        if controls.clipping:
            gradient = controls.clipping.nodal_adjoint.copy()
            gradient.diagonalScale(L=factor * inactive * controls.lumped)
        else:
            gradient = scaled(-1, coupling).transpose()
        return merged(
            [
                [operator, None, coupling],
                [scaled(-1, problem.misfit_matrix), transposed(operator), None],
                [None, gradient, cost_block(controls, inactive, factor)],
            ]
        )
