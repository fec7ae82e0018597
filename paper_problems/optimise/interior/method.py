"""The interior-point method's loop: when it stops, and what it says if the bounds cannot hold."""

import logging
import math
from collections.abc import Callable
from functools import cached_property

from petsc4py import PETSc

from paper_problems.errors import ConvergenceError, InputError
from paper_problems.optimise import thresholds
from paper_problems.optimise.interior.feasibility import least_violation, without_cost
from paper_problems.optimise.interior.path import CentralPath
from paper_problems.optimise.interior.rounding import Candidate
from paper_problems.optimise.interior.scales import Scales
from paper_problems.optimise.interior.system import NewtonSystem
from paper_problems.optimise.problem import LinearQuadraticProblem, Optimum

log = logging.getLogger(__name__)


class Infeasible(InputError):
    """No control keeps the state's bounds. The best one misses them by `miss`."""

    def __init__(self, miss: float) -> None:
        super().__init__(f"the bounds on the state are infeasible by {miss:.3g}")
        self.miss = miss


class InteriorPoint:
    """Minimises a problem at one weight after another. The weight may be zero.

    Args:
        system_for: Makes the solver of a problem's steps.
    """

    def __init__(
        self,
        problem: LinearQuadraticProblem,
        system_for: Callable[[LinearQuadraticProblem], NewtonSystem],
        prefix: str,
    ) -> None:
        self.problem = problem
        self._system_for = system_for
        self._max_steps = PETSc.Options(prefix).getInt("max_it", thresholds.MAX_INTERIOR_STEPS)
        self._may_be_infeasible = problem.state_bounds is not None

    @cached_property
    def system(self) -> NewtonSystem:
        return self._system_for(self.problem)

    def solve(self, weight: float, tolerance: float) -> Optimum:
        """The optimum, or the best iterate with a `failure`.

        Raises:
            Infeasible: If no control keeps the state's bounds.
        """
        scales = Scales.of(self.problem, weight)
        path = CentralPath(self.problem, weight, scales, self.system)
        first_mu = path.mu
        acceptable = max(tolerance, thresholds.STALLED_OPTIMALITY)
        best = Candidate(self.problem, weight, scales, path.point, first_mu)
        counts: list[int] = []
        history: list[float] = []
        while not (failure := self._advance(path, counts)):
            candidate = Candidate(self.problem, weight, scales, path.point, path.mu)
            log.debug("interior point: step %d, gap %.2g", len(counts), candidate.gap)
            if _is_held_back(path, len(counts), first_mu):
                self._require_feasible(scales, tolerance)
            if not history or candidate.optimality < best.optimality:
                best = candidate
            if candidate.gap > acceptable:  # it is not yet worth the solves of a check
                continue
            history.append(candidate.optimality)
            is_sharp = candidate.gap <= thresholds.GAP_SHARE * tolerance
            if is_sharp and candidate.optimality <= tolerance:
                return self._optimum(candidate, counts, None)
            if _has_stalled(history):
                failure = "rounding has stopped its progress"
                break
        if best.optimality <= acceptable:
            return self._optimum(best, counts, None)
        if not best.violation <= tolerance:
            self._require_feasible(scales, tolerance)
        return self._optimum(best, counts, f"{failure}, at an optimality of {best.optimality:.2g}")

    def _advance(self, path: CentralPath, counts: list[int]) -> str | None:
        """Take a step and count its iterations, or say why there is none."""
        if len(counts) >= self._max_steps:
            return f"it has not converged after {len(counts)} steps"
        try:
            path.step()
        except ConvergenceError as error:
            return str(error)
        PETSc.garbage_cleanup(self.problem.load.comm)
        if not math.isfinite(path.mu + path.length):
            return "a step has no finite length"
        counts.append(self.system.iterations)
        return None

    def _require_feasible(self, scales: Scales, tolerance: float) -> None:
        """The answer is the same for every weight, so it is sought once."""
        if not self._may_be_infeasible:
            return
        self._may_be_infeasible = False
        log.debug("checking whether any control keeps the bounds")
        problem = without_cost(self.problem)
        miss = least_violation(problem, scales, self._system_for(problem), tolerance * scales.state)
        if miss is not None:
            raise Infeasible(miss)

    def _optimum(self, found: Candidate, counts: list[int], failure: str | None) -> Optimum:
        fields = found.control, found.state, found.adjoint
        return Optimum(
            *fields,
            self.system.name,
            len(counts),
            counts,
            failure,
            found.multiplier,
            found.optimality,
        )


def _is_held_back(path: CentralPath, steps: int, first_mu: float) -> bool:
    """Infeasible bounds keep the violation from falling, and make the multipliers grow."""
    is_slow = steps >= thresholds.TRIAL_STEPS and path.length < thresholds.SHORT_STEP
    has_grown = path.mu > thresholds.GROWN_MU * first_mu
    return (is_slow or has_grown) and path.unmet > thresholds.STALLED_OPTIMALITY


def _has_stalled(history: list[float]) -> bool:
    """Whether the latest values of the optimality are hardly better than an earlier one."""
    recent = thresholds.STALLED_STEPS
    if len(history) <= recent:
        return False
    return min(history[-recent:]) > thresholds.STALLED * min(history[:-recent])
