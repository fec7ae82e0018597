"""The linear system of an active-set step. With χ the indicator of the inactive dofs:

     A     0    −Bχ      y     B d
    −Q     Aᵀ    0       p  =  0
     0    χBᵀ   νχMχ     e     χ r

The step is δ = d + e, where d is given on the active dofs. The Schur complement on e is the reduced
Hessian χ(νM + H)χ. Active dofs get diagonal rows.
"""

import math
from typing import Any

from petsc4py import PETSc

from paper_problems.errors import ConvergenceError, InputError
from paper_problems.solvers.blocks import diagonal_matrix, join, merged, product, scaled, split
from paper_problems.solvers.bounded import BoundedProblem, ControlSet
from paper_problems.solvers.linear import LU, LinearSolver

#: CG needs more iterations as ν falls. Beyond this many, a factorisation for each step is faster.
_PATIENCE = 100
#: Beyond this ‖H‖/ν, as for a nearly singular A, eliminating y and p loses all digits.
_SINGULAR = 1e13


class InactiveSystem:
    """Solved by eliminating y and p (`fieldsplit`), or as one matrix (`direct`).

    The option `pc_type` is for that matrix. `iterations` collects the Krylov count of each solve.
    """

    def __init__(self, problem: BoundedProblem, method: str | None, prefix: str) -> None:
        self.problem, self.prefix = problem, prefix
        if PETSc.Options(prefix).getString("pc_type", "fieldsplit") != "fieldsplit":
            method = "direct"
        self.method, self._may_switch = method or "fieldsplit", not method
        self.iterations: list[int] = []

    def solve(
        self, inactive: PETSc.Vec, weight: float, given: PETSc.Vec, load: PETSc.Vec, enough: float
    ) -> tuple[PETSc.Vec, PETSc.Vec]:
        """δ and Hδ, for d = `given` and r = `load`.

        CG may stop once (νM)⁻¹ times its residual has the L² norm `enough`.
        """
        if self._may_switch and self.problem.typical_curvature > _SINGULAR * weight:
            self.method = "direct"
        if self.method == "fieldsplit":
            try:
                step = given + self._reduced(
                    inactive, weight, load - self.problem.curvature(given), enough
                )
                return step, self.problem.curvature(step)
            except ConvergenceError:
                if not self._may_switch:
                    raise
                self.method = "direct"
        return self._whole(inactive, weight, given, load)

    def _mass(self, inactive: PETSc.Vec, weight: float) -> PETSc.Mat:
        """The last diagonal block."""
        controls = self.problem.controls
        if controls.clipping:
            return diagonal_matrix(weight * controls.lumped)
        mass = scaled(weight, controls.mass)
        mass.diagonalScale(inactive, inactive)
        mass.setDiagonal(weight * (1 - inactive) * controls.lumped, PETSc.InsertMode.ADD_VALUES)
        return mass

    def _reduced(
        self, inactive: PETSc.Vec, weight: float, load: PETSc.Vec, enough: float
    ) -> PETSc.Vec:
        """Iterate on the control alone, preconditioned by νM."""
        problem, mass = self.problem, self._mass(inactive, weight)
        hessian = _ReducedHessian(problem, inactive, mass)
        options: dict[str, Any] = {
            "ksp_rtol": 1e-10,
            "ksp_divtol": 1e100,  # the residual of CG may rise by the root of the condition number
            "ksp_max_it": _PATIENCE if self._may_switch else 20_000,
            "pc_type": "bjacobi",
            "sub_pc_factor_zeropivot": 0,
        }
        if problem.controls.clipping is None:
            options |= {
                "ksp_type": "cg",
                "ksp_norm_type": "natural",
                "ksp_atol": enough * weight**0.5,
            }
        else:
            options |= {"ksp_type": "gmres", "ksp_gmres_restart": 300}
            options["ksp_gmres_cgs_refinement_type"] = "refine_always"
        shell = PETSc.Mat().createPython(mass.getSizes(), hessian, comm=mass.comm)
        # The Newton method checks what all its steps together have achieved.
        solver = LinearSolver(
            shell,
            self.prefix + "fieldsplit_control_",
            options,
            preconditioner=mass,
            accuracy=math.inf,
        )
        step = problem.controls.constant(0)
        failure = solver.attempt(inactive * _tested(problem.controls, load), step)
        if hessian.failure or failure:
            raise hessian.failure or ConvergenceError(str(failure))
        self.iterations.append(solver.iterations)
        return inactive * step

    def _whole(
        self, inactive: PETSc.Vec, weight: float, given: PETSc.Vec, load: PETSc.Vec
    ) -> tuple[PETSc.Vec, PETSc.Vec]:
        problem, controls = self.problem, self.problem.controls
        operator, coupling = problem.solver.matrix, scaled(-1, problem.coupling)
        coupling.diagonalScale(R=inactive)
        if controls.clipping:
            gradient = controls.clipping.nodal_adjoint.copy()
            gradient.diagonalScale(L=inactive * controls.lumped)
        else:
            gradient = scaled(-1, coupling).transpose()
        blocks = [
            [operator, None, coupling],
            [scaled(-1, problem.observation), operator.copy().transpose(), None],
            [None, gradient, self._mass(inactive, weight)],
        ]
        # Refinement wins back the digits that a small ν costs.
        solve = LinearSolver(merged(blocks), self.prefix, {**LU, "mat_mumps_icntl_10": -2})
        state, adjoint = product(problem.coupling, given), 0 * problem.load
        step = inactive * _tested(controls, load)
        split(solve(join(state, adjoint, step)), state, adjoint, step)
        self.iterations.append(1)
        return given + inactive * step, problem.on_control(adjoint)


def _tested(controls: ControlSet, load: PETSc.Vec) -> PETSc.Vec:
    """The clipped scheme has the last row times lump(M) M⁻¹."""
    return controls.lumped * controls.clipping.inverse_mass(load) if controls.clipping else load


class _ReducedHessian:
    """The Schur complement, as a PETSc shell matrix. An exception must not pass through PETSc."""

    def __init__(self, problem: BoundedProblem, inactive: PETSc.Vec, mass: PETSc.Mat) -> None:
        self.problem, self.inactive, self.mass = problem, inactive, mass
        self.failure: Exception | None = None

    def mult(self, _: PETSc.Mat, direction: PETSc.Vec, result: PETSc.Vec) -> None:
        try:
            curvature = _tested(
                self.problem.controls, self.problem.curvature(self.inactive * direction)
            )
            (product(self.mass, direction) + self.inactive * curvature).copy(result)
        except (ConvergenceError, InputError) as error:
            self.failure = error
            result.set(float("nan"))
        PETSc.garbage_cleanup(result.comm)
