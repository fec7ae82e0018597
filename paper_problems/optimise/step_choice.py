"""Take active-set steps by CG as long as that is fast, and then in the way of the `policy`."""

import warnings
from functools import cached_property

from petsc4py import PETSc

from paper_problems.errors import AccuracyWarning, ConvergenceError, InputError
from paper_problems.optimise.direct_step import DirectStep
from paper_problems.optimise.multigrid_step import MultigridStep, has_multigrid
from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.optimise.reduced_step import reduced_step
from paper_problems.optimise.step import Step, StepEquation
from paper_problems.solvers import elliptic, memory, policy


class StepChoice:
    """A `StepSolver` whose `method` is `direct`, `multigrid` or `fieldsplit`.

    The last is the users' name for CG on the control, after PETSc's elimination of fields.

    Args:
        method: The user's choice. Only the option `pc_type` overrides it.
        factors_fit: Whether there is memory for `direct`.
    """

    def __init__(
        self, problem: LinearQuadraticProblem, method: str | None, prefix: str, factors_fit: bool
    ) -> None:
        if asks_for_direct(prefix):
            if method not in (None, "direct") and problem.load.comm.rank == 0:
                remark = f"method: has no effect beside {prefix}pc_type, which chooses 'direct'"
                warnings.warn(remark, AccuracyWarning, stacklevel=2)
            method = "direct"
        if method == "multigrid" and not has_multigrid(problem):
            raise InputError("method: 'multigrid' needs a P1 state in one band, and a P0 control")
        self.method = method or "fieldsplit"
        self._problem = problem
        self._prefix = prefix
        after_cg = policy.after_cg(
            is_iterative=problem.operator.is_iterative,
            has_multigrid=has_multigrid(problem),
            factors_fit=factors_fit,
        )
        self._after_cg = None if method else after_cg

    def __call__(self, equation: StepEquation) -> Step:
        if self._problem.hessian_size > policy.CG_CONDITION * equation.weight:
            self.give_up_cg()
        if self.method == "fieldsplit":
            try:
                return reduced_step(self._problem, equation, self._prefix, self._max_iterations())
            except ConvergenceError:
                if not self._after_cg:
                    raise
                self.give_up_cg()
        return self._whole_system(equation)

    def give_up_cg(self) -> None:
        """If there is another way, and the user has left the choice open."""
        self.method = self._after_cg or self.method

    @cached_property
    def _whole_system(self) -> DirectStep | MultigridStep:
        solver = DirectStep if self.method == "direct" else MultigridStep
        return solver(self._problem, self._prefix)

    def _max_iterations(self) -> int:
        """The iterations that CG may take in one step."""
        operator = self._problem.operator
        has_fallen_back = (
            isinstance(operator, elliptic.EllipticOperator) and operator.has_fallen_back
        )
        if self._after_cg and has_fallen_back:  # multigrid for both fields would give way too
            return policy.MAX_CG_ITERATIONS["direct"]
        return policy.MAX_CG_ITERATIONS[self._after_cg]


def asks_for_direct(prefix: str) -> bool:
    """Whether the user has set the option `pc_type`, which is for the whole system's matrix."""
    return PETSc.Options(prefix).getString("pc_type", "fieldsplit") != "fieldsplit"


def p1_bytes_per_cell(dim: int, cells: float, method: str | None) -> float:
    """The measured peak memory of the active-set method, with a P1 state."""
    if method == "direct":
        return 600 + memory.factorised(dim, cells, plane=230, space=190)
    matrices = 950 if method == "fieldsplit" else 1200
    return matrices + elliptic.bytes_per_cell(dim, cells)
