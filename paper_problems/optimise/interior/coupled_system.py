"""An interior-point step for a control that is a field: state and adjoint are solved for together.

With a diagonal W for νM + D, eliminating du = W⁻¹(load − Bᵀdp) leaves the system of
`paper_problems.solvers.coupled`, for dy and z = −dp/σ, with C = σ² B W⁻¹Bᵀ. A P1 control's M is not
diagonal. Its lumped mass then stands in for it, and CG on the control makes up for the difference.
"""

import math

from petsc4py import PETSc

from paper_problems.optimise import thresholds
from paper_problems.optimise.interior.system import Fields
from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.solvers.blocks import diagonal_matrix, product, scaled, transposed_product
from paper_problems.solvers.coupled import CoupledSolver
from paper_problems.solvers.elliptic import EllipticOperator
from paper_problems.solvers.multigrid import INCOMPLETE_FACTORS
from paper_problems.solvers.sweep import Sweep
from paper_problems.solvers.symmetry import transposed


class CoupledSystem:
    """Factorised on a small mesh, and else solved by multigrid as long as that is faster."""

    def __init__(self, problem: LinearQuadraticProblem, prefix: str) -> None:
        operator = problem.operator
        assert isinstance(operator, EllipticOperator | Sweep)
        self._problem = problem
        self._prefix = prefix + "coupled_"
        is_small = operator.factorises_coupled
        # As the barriers sharpen, Gauss-Seidel would need three times the iterations.
        self._coupled = operator.coupled(is_iterative=not is_small, smoother=INCOMPLETE_FACTORS)
        self._transposed_coupling = transposed(problem.coupling)
        self._solve: CoupledSolver | None = None
        self._latest_ratio: float | None = None
        self._tolerance = thresholds.TIGHT_TOLERANCE if is_small else thresholds.COUPLED_TOLERANCE
        self.iterations = 0

    @property
    def name(self) -> str:
        return "multigrid" if self._coupled.is_iterative else "direct"

    @property
    def correctors(self) -> int:
        is_cheap = self._problem.controls.is_diagonal and not self._coupled.is_iterative
        return thresholds.CORRECTORS if is_cheap else 1

    def update(self, weight: float, on_state: PETSc.Vec, on_control: PETSc.Vec) -> None:
        problem = self._problem
        self._solve = None  # frees the factors before the next are made
        PETSc.garbage_cleanup(on_state.comm)
        self._weight = weight
        self._on_state = on_state
        self._inverse_cost = 1 / (weight * problem.controls.lumped + on_control)
        misfit = problem.misfit_matrix + diagonal_matrix(on_state)
        coupling = problem.coupling.copy()
        coupling.diagonalScale(R=self._inverse_cost)
        cost = coupling.matMult(self._transposed_coupling)
        # σ gives z the size of dy, so that a Krylov method's norm sees both.
        self._sigma = self._latest_ratio or _root_of_traces(misfit, cost)
        levels = self._coupled.levels
        costs = levels(scaled(self._sigma**2, cost))
        self._solve = self._coupled.solver(
            levels(misfit), self._sigma, costs, self._prefix, may_be_unstable=True
        )
        self.iterations = 0

    def tighten(self) -> bool:
        was_loose = self._tolerance > thresholds.TIGHT_TOLERANCE
        self._tolerance = thresholds.TIGHT_TOLERANCE
        return was_loose

    def __call__(self, loads: Fields) -> Fields:
        fields = self._with_lumped_mass(loads, self._tolerance)
        if self._weight and not self._problem.controls.is_diagonal:
            fields = self._with_true_mass(fields)
        sizes = fields.adjoint.norm(), fields.state.norm()
        if all(0 < size < math.inf for size in sizes):
            self._latest_ratio = sizes[0] / sizes[1]
        return fields

    def _with_lumped_mass(self, loads: Fields, tolerance: float) -> Fields:
        problem = self._problem
        assert self._solve is not None
        supplied = product(problem.coupling, self._inverse_cost * loads.control) - loads.adjoint
        state, scaled_adjoint = self._solve(loads.state, self._sigma * supplied, tolerance)
        self.iterations += self._solve.solver.iterations
        adjoint = -self._sigma * scaled_adjoint
        if self._coupled.is_iterative:
            state += self._on_bounds(loads.state, state, adjoint)
        control = self._inverse_cost * (loads.control - problem.on_control(adjoint))
        return Fields(state, control, adjoint)

    def _on_bounds(self, load: PETSc.Vec, state: PETSc.Vec, adjoint: PETSc.Vec) -> PETSc.Vec:
        """A correction that solves the first equation where D dominates it.

        The multipliers change by D dy, which would magnify an error of multigrid without limit.
        """
        problem = self._problem
        operator = problem.operator.matrix
        on_state = self._on_state
        residual = load + transposed_product(operator, adjoint)
        residual -= product(problem.misfit_matrix, state) + on_state * state
        others = abs(problem.misfit_matrix.getDiagonal())
        others += self._sigma * abs(operator.getDiagonal())
        diagonal = on_state + others
        return on_state * residual / (diagonal * diagonal)

    def _with_true_mass(self, fields: Fields) -> Fields:
        """CG on the control, preconditioned by the lumped system.

        The true matrix is the lumped one less `_lumping`. The lumped one times a preconditioned
        residual is that residual, so no product with it is needed.
        """
        controls = self._problem.controls
        zero = 0 * fields.state
        size = math.sqrt(self._weight) * controls.norm(fields.control)
        residual = self._lumping(fields.control)
        direction = Fields(zero, 0 * residual, zero)
        lumped_image = 0 * residual
        previous_square = math.inf
        for _ in range(thresholds.MAX_MASS_ITERATIONS):
            error = math.sqrt(residual.dot(self._inverse_cost * residual))
            if error <= thresholds.MASS_TOLERANCE * size:
                break
            tolerance = self._tolerance * size / error
            preconditioned = self._with_lumped_mass(Fields(zero, residual, zero), tolerance)
            square = residual.dot(preconditioned.control)
            direction = preconditioned.plus(square / previous_square, direction)
            lumped_image = residual + square / previous_square * lumped_image
            image = lumped_image - self._lumping(direction.control)
            curvature = direction.control.dot(image)
            if not (square > 0 and curvature > 0):  # only rounding is left
                break
            fields = fields.plus(square / curvature, direction)
            residual = residual - square / curvature * image
            previous_square = square
        return fields

    def _lumping(self, control: PETSc.Vec) -> PETSc.Vec:
        """ν (lump(M) − M) times a control."""
        controls = self._problem.controls
        return self._weight * (controls.lumped * control - product(controls.mass, control))


def _root_of_traces(misfit: PETSc.Mat, cost: PETSc.Mat) -> float:
    """The σ that gives the two diagonal blocks one size, or 1 if either is zero."""
    traces = abs(misfit.getDiagonal()).sum(), cost.getDiagonal().sum()
    return math.sqrt(traces[0] / traces[1]) if min(traces) > 0 else 1
