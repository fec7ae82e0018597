"""A semismooth Newton method for `BoundedProblem`, driven by PETSc's SNES.

SNES solves R(w) = w − project(−s(w)/ν) = 0. With full steps that is the primal-dual active set
method, which can cycle for small ν. But its step is also Newton's for the dual problem, whose
cost is convex and differentiable, with the derivative (Hδ)·R(w) along δ. A line search on that
cost makes the method converge from anywhere, and solves no PDE, because s is affine.
"""

import math

from petsc4py import PETSc

from paper_problems.errors import ConvergenceError
from paper_problems.solvers.blocks import product
from paper_problems.solvers.bounded import BoundedProblem, Optimum
from paper_problems.solvers.inactive_system import InactiveSystem
from paper_problems.solvers.linear import snes_outcome
from paper_problems.solvers.options import petsc_options

_REASON = PETSc.SNES.ConvergedReason
_DEFAULTS = {"snes_max_it": 200, "snes_linesearch_type": "basic", "snes_max_funcs": 10_000}
#: Below this share of ‖H‖, the weight is approached from above, in factors of ten.
_SMALL_WEIGHT = 1e-4
#: While the active set still moves, a step need only cut the residual by this factor.
_FORCING = 1e-3


class Newton:
    """`method` is `fieldsplit`, `direct`, or None for the first as long as CG is fast.

    This object is also SNES's inverse Jacobian, as a PC of type `python`.
    """

    def __init__(self, problem: BoundedProblem, method: str | None, prefix: str) -> None:
        self.problem, self.prefix = problem, prefix
        self.system = InactiveSystem(problem, method, prefix)
        self.weight, self.control = math.inf, 0 * problem.lumped
        # s is updated along the steps, which saves solves and keeps their rounding out of R.
        self.slope, self.slope_point = problem.slope_at_zero.copy(), self.control.copy()
        self.projected, self.step_curvature = self.control.copy(), self.control.copy()
        self.inactive = 0 * self.control - 1
        self.failure: str | None = None

    def start_at(self, control: PETSc.Vec, weight: float) -> None:
        """Take this control for the solution at this weight."""
        self.control, self.weight = control, weight

    def solve(self, weight: float, tolerance: float) -> Optimum:
        """From the solution for the previous weight, or from zero. The counts add up."""
        for larger in self._weights_down_to(weight):
            self._run(larger, 1e-2)  # only a start: a failure here decides nothing
        failure, counts = self._run(weight, tolerance), list(self.system.iterations)
        control = self.problem.clip(self.control.copy())
        return Optimum(control, self.system.method, len(counts), counts, failure)

    def _weights_down_to(self, weight: float) -> list[float]:
        if not self.problem.is_bounded:
            return []
        small = min(_SMALL_WEIGHT * self.problem.typical_curvature, self.weight / 10)
        count = math.ceil(math.log10(small / weight)) if small > weight else 0
        return [weight * 10.0**power for power in range(count, 0, -1)]

    def _run(self, weight: float, tolerance: float) -> str | None:
        self.weight, self.tolerance, self.failure = weight, tolerance, None
        comm = self.control.comm
        snes = PETSc.SNES().create(comm)
        snes.setOptionsPrefix(self.prefix)
        snes.setFunction(self._residual, self.control.duplicate())
        snes.setJacobian(lambda *_: None, self.problem.mass)  # `apply` needs no matrix
        snes.ksp.setOptionsPrefix(self.prefix + "snes_")
        snes.ksp.setType("preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(self)
        snes.setLineSearchPreCheck(self._damp)
        snes.setConvergenceTest(lambda snes, step, _: self._test(snes, step))
        with petsc_options(_DEFAULTS, self.prefix):
            snes.setFromOptions()
        snes.solve(None, self.control)
        _, failure = snes_outcome(snes)
        return failure and (self.failure or failure)

    def _residual(self, _: PETSc.SNES, control: PETSc.Vec, residual: PETSc.Vec) -> None:
        if (control - self.slope_point).norm() > 1e-14 * control.norm():  # another line search
            self.slope, self.slope_point = self.problem.slope(control), control.copy()
        self.projected = self.problem.project(self.slope / -self.weight)
        residual.waxpy(-1, self.projected, control)

    def _test(self, snes: PETSc.SNES, step: int) -> int:
        PETSc.garbage_cleanup(snes.comm)
        defect = self.problem.norm(self.slope_point - self.projected)
        if self.problem.is_solved(defect, self.slope_point, self.weight, self.tolerance):
            return _REASON.CONVERGED_FNORM_RELATIVE
        if self.failure:
            return _REASON.DIVERGED_LINEAR_SOLVE
        return _REASON.DIVERGED_MAX_IT if step >= snes.max_it else _REASON.CONVERGED_ITERATING

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, step: PETSc.Vec) -> None:
        """δ = R on the active set, and ((νM + H) δ − νM R) = 0 on the rest."""
        problem, values = self.problem, self.projected.array_r
        inactive = residual.duplicate()
        inactive.array[:] = (values > problem.lower) & (values < problem.upper)
        is_settled = not problem.is_bounded or inactive.equal(self.inactive)
        enough = 0.1 * self.tolerance * problem.norm(self.slope_point)
        if not is_settled:
            self.inactive, enough = inactive, max(enough, _FORCING * problem.norm(residual))
        on_active = residual - inactive * residual
        try:
            curvature = problem.curvature(on_active)
            load = self.weight * product(problem.mass, inactive * residual) - curvature
            on_inactive, more_curvature = self.system.solve(inactive, self.weight, load, enough)
        except ConvergenceError as error:  # it must not pass through PETSc
            self.failure = str(error)
            step.zeroEntries()
            self.step_curvature.zeroEntries()
            return
        step.waxpy(1, on_active, on_inactive)
        self.step_curvature = curvature + more_curvature

    def _damp(self, control: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Shorten the step, which SNES subtracts, to near the minimum of the dual cost."""

        def descent(length: float) -> float:
            slope = self.slope - length * self.step_curvature
            projected = self.problem.project(slope / -self.weight)
            return self.step_curvature.dot(control - length * step - projected)

        length, initial = 1.0, self.step_curvature.dot(control - self.projected)
        # The descent falls with the length, so the full step gains at least the mean of these two.
        if initial > 0 and (final := descent(1)) < 0 and descent(0.5) + final < 1e-4 * initial:
            short, long = 0.0, 1.0
            while long - short > 0.1 * long and long > 1e-12:
                middle = (short + long) / 2
                short, long = (middle, long) if descent(middle) > 0 else (short, middle)
            length = short or long
        step.scale(length)
        self.slope.axpy(-length, self.step_curvature)
        self.slope_point = control - step
        return True
