"""An active-set step by CG on the control alone. Each iteration solves for state and adjoint."""

import math
from typing import Any

import numpy as np
from petsc4py import PETSc

from paper_problems.errors import ConvergenceError, InputError, Interrupted
from paper_problems.optimise import thresholds
from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.optimise.step import Step, StepEquation, control_row, cost_block
from paper_problems.solvers.blocks import like
from paper_problems.solvers.linear import LinearSolver
from paper_problems.solvers.low_rank import LowRank


def reduced_step(
    problem: LinearQuadraticProblem, equation: StepEquation, prefix: str, max_iterations: int
) -> Step:
    """Iterate on the reduced Hessian, preconditioned by νM and the problem's sketch of H."""
    controls = problem.controls
    condition = 1 + problem.hessian_size / equation.weight
    pde_tolerance = _pde_tolerance(problem, equation, condition)
    active_action = problem.hessian_action(equation.active_part, pde_tolerance)
    load = control_row(controls, equation.inactive, equation.load - active_action)

    hessian = _ReducedHessian(problem, equation, pde_tolerance)
    solver = _krylov_solver(hessian, equation, prefix + "fieldsplit_control_", max_iterations)
    inactive_part = controls.constant(0)
    failure = solver.attempt(load, inactive_part)
    iterations = solver.iterations
    solver.destroy()
    if hessian.failure or failure:
        raise hessian.failure or ConvergenceError(str(failure))

    inactive_part *= equation.inactive
    change = equation.active_part + inactive_part
    may_combine = condition < thresholds.COMBINED_CONDITION
    inactive_action = hessian.combined(inactive_part) if may_combine else None
    if inactive_action is None:
        return Step(change, problem.hessian_action(change, pde_tolerance), iterations)
    return Step(change, active_action + inactive_action, iterations)


def _pde_tolerance(
    problem: LinearQuadraticProblem, equation: StepEquation, condition: float
) -> float:
    """The PDEs' errors reach the residual, magnified by the root of the condition number."""
    controls = problem.controls
    size = controls.norm(equation.active_part + equation.load / (equation.weight * controls.lumped))
    share = thresholds.PDE_SHARE * equation.tolerance / (size or 1)
    return min(share, thresholds.LOOSEST_PDE_TOLERANCE) / math.sqrt(condition)


class _ReducedHessian:
    """χ(νM + H)χ, as a PETSc shell matrix.

    Attributes:
        failure: What stopped a product. An exception must not pass through PETSc.
    """

    def __init__(
        self, problem: LinearQuadraticProblem, equation: StepEquation, pde_tolerance: float
    ) -> None:
        self.problem = problem
        self.cost = cost_block(problem.controls, equation.inactive, equation.weight)
        self.failure: BaseException | None = None
        self._inactive = equation.inactive
        self._pde_tolerance = pde_tolerance
        self._count = 0
        self._products: list[tuple[PETSc.Vec, PETSc.Vec]] = []

    def mult(self, _: PETSc.Mat, direction: PETSc.Vec, result: PETSc.Vec) -> None:
        try:
            inactive_part = self._inactive * direction
            action = self.problem.hessian_action(inactive_part, self._pde_tolerance)
            row = control_row(self.problem.controls, self._inactive, action)
            self.cost.multAdd(direction, row, result)
            self._remember(inactive_part, action)
        except (ConvergenceError, InputError, Interrupted) as error:
            self.failure = error
            result.set(math.nan)
        PETSc.garbage_cleanup(result.comm)

    def combined(self, step: PETSc.Vec) -> PETSc.Vec | None:
        """H times a step in the span of the directions so far, or None if they are not all kept."""
        if not self._products:
            return None
        directions, actions = zip(*self._products, strict=True)
        gram = np.array([direction.mDot(directions) for direction in directions])
        lengths = np.sqrt(gram.diagonal()) + np.finfo(float).tiny
        cosines = gram / np.outer(lengths, lengths)
        shares = np.linalg.lstsq(cosines, step.mDot(directions) / lengths)[0] / lengths
        remainder = step.copy()
        remainder.maxpy(-shares, directions)
        if not remainder.norm() <= thresholds.SPAN_ROUNDING * step.norm():
            return None
        action = like(step, 0)
        action.maxpy(shares, actions)
        return action

    def _remember(self, direction: PETSc.Vec, action: PETSc.Vec) -> None:
        self._count += 1
        if self._count <= thresholds.REMEMBERED_PRODUCTS:
            self._products.append((direction, action))
        else:
            self._products.clear()


def _krylov_solver(
    hessian: _ReducedHessian, equation: StepEquation, prefix: str, max_iterations: int
) -> LinearSolver:
    problem = hessian.problem
    controls = problem.controls
    options: dict[str, Any] = {
        "ksp_rtol": 1e-10,
        "ksp_divtol": 1e100,  # CG's residual may rise by the root of the condition number
        "ksp_max_it": max_iterations,
        "pc_type": "jacobi" if controls.is_diagonal else "bjacobi",
        "sub_pc_factor_zeropivot": 0,
    }
    if controls.clipping:  # its matrix is not symmetric
        options["ksp_type"] = "gmres"
        options["ksp_gmres_restart"] = 300
        options["ksp_gmres_cgs_refinement_type"] = "refine_always"
    else:
        options["ksp_type"] = "cg"
        options["ksp_norm_type"] = "natural"
        options["ksp_atol"] = equation.tolerance * equation.weight**0.5
    prepare = None
    if problem.sketch is not None:
        sketch = LowRank(problem.sketch, equation.inverse_cost(controls))
        options["pc_type"] = "python"
        options["ksp_atol"] = equation.tolerance * (equation.weight / sketch.condition) ** 0.5

        def prepare(ksp: PETSc.KSP) -> None:
            ksp.pc.setPythonContext(sketch)

    shell = PETSc.Mat().createPython(hessian.cost.getSizes(), hessian, comm=hessian.cost.comm)
    # No result is checked here. The Newton method checks what all its steps have achieved.
    return LinearSolver(
        shell, prefix, options, preconditioner=hessian.cost, prepare=prepare, accuracy=math.inf
    )
