"""The interior-point method's loop: when it stops, and what it says if the bounds cannot hold."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.errors import ConvergenceError, InputError
from paper_problems.optimise import thresholds
from paper_problems.optimise.interior.certificate import Baseline, Certificate
from paper_problems.optimise.interior.feasibility import least_violation
from paper_problems.optimise.interior.path import CentralPath
from paper_problems.optimise.interior.rounding import Rounding
from paper_problems.optimise.interior.scales import Scales
from paper_problems.optimise.interior.system import NewtonSystem
from paper_problems.optimise.problem import LinearQuadraticProblem, Optimum
from paper_problems.solvers import interruption
from paper_problems.solvers.blocks import like

log = logging.getLogger(__name__)

_STALLED = "rounding has stopped its progress"


class Infeasible(InputError):
    """No control keeps the state's bounds. The best one misses them by `miss`."""

    def __init__(self, miss: float) -> None:
        super().__init__(f"the bounds on the state are infeasible by {miss:.3g}")
        self.miss = miss


class InteriorPoint:
    """Minimises a problem at one weight after another. The weight may be zero.

    Args:
        squared_misfit: That of a state.
        system_for: Makes the solver of a problem's steps.
        max_steps: The default of the option `max_it`.

    Attributes:
        latest: The control of the latest step, the counts of all steps, and their solver's name.
    """

    def __init__(
        self,
        problem: LinearQuadraticProblem,
        squared_misfit: Callable[[PETSc.Vec], float],
        system_for: Callable[[LinearQuadraticProblem], NewtonSystem],
        prefix: str,
        max_steps: int,
    ) -> None:
        self.problem = problem
        self._squared_misfit = squared_misfit
        self._system_for = system_for
        self._max_steps = PETSc.Options(prefix).getInt("max_it", max_steps)
        self._may_be_infeasible = problem.state_bounds is not None
        self.latest: tuple[PETSc.Vec, list[int], str] = problem.controls.cheapest(), [], "none"

    @cached_property
    def system(self) -> NewtonSystem:
        return self._system_for(self.problem)

    def solve(self, weight: float, tolerance: float, start: PETSc.Vec | None = None) -> Optimum:
        """The optimum, or the best iterate with a `failure`.

        Args:
            start: A control near the optimum. Without a weight it would only cost steps.

        Raises:
            Infeasible: If no control keeps the state's bounds.
        """
        tolerance = max(tolerance, thresholds.TIGHTEST_INTERIOR)
        baseline = Baseline(self.problem, weight, self._squared_misfit)
        cheapest = Certificate(baseline, baseline.control)
        if cheapest.violation <= tolerance and cheapest.error <= tolerance * baseline.noise:
            return self._optimum(_Result(cheapest, 0 * baseline.state, 0), [], None)

        counts: list[int] = []
        if start is not None and weight > 0:
            best, failure = self._follow_path(baseline, tolerance, counts, start)
            if best.certificate.optimality <= tolerance and failure in (None, _STALLED):
                return self._optimum(best, counts, None)
            log.info("that start has led to no optimum; starting again without it")
            counts = []
        best, failure = self._follow_path(baseline, tolerance, counts)
        has_stalled_early = failure == _STALLED and best.certificate.optimality > tolerance
        if has_stalled_early and self.system.tighten():
            log.info("inexact steps have stalled the method; starting again with tighter ones")
            best, failure = self._follow_path(baseline, tolerance, counts)
        optimality = best.certificate.optimality
        acceptable = tolerance
        if failure == _STALLED:
            acceptable = max(tolerance, thresholds.STALLED_OPTIMALITY)
        if optimality <= acceptable:
            return self._optimum(best, counts, None)
        if not best.certificate.violation <= tolerance:
            self._require_feasible(baseline, tolerance)
        return self._optimum(best, counts, f"{failure}, at an optimality of {optimality:.2g}")

    def assessed(self, optimum: Optimum, weight: float) -> Optimum:
        """Another problem's optimum, with the adjoint and the optimality that it has here."""
        baseline = Baseline(self.problem, weight, self._squared_misfit)
        certificate = Certificate(baseline, optimum.control, *optimum.forces)
        return replace(optimum, adjoint=certificate.adjoint, optimality=certificate.optimality)

    def _follow_path(
        self,
        baseline: Baseline,
        tolerance: float,
        counts: list[int],
        start: PETSc.Vec | None = None,
    ) -> tuple["_Result", str | None]:
        """The best result, and why the steps ended if that was early. `counts` gets theirs."""
        scales = Scales.of(baseline, thresholds.STATE_OFFSET * baseline.state_size)
        path = CentralPath(baseline, scales, self.system, start)
        first_mu = path.mu
        rounding = Rounding(path.point, first_mu, scales)
        best = None
        blurs: list[float] = []
        earlier_steps = len(counts)

        def result(blur: float, reach: NDArray | float) -> _Result:
            barrier = path.point.state_barrier
            on_lower = barrier.by_dof(barrier.multiplier * (barrier.sides < 0))
            on_upper = barrier.by_dof(barrier.multiplier * (barrier.sides > 0))
            control = rounding.control(self.problem.controls, reach)
            certificate = Certificate(baseline, control, on_lower, on_upper, scales.state)
            return _Result(certificate, like(baseline.state, rounding.multiplier()), blur)

        while not (failure := self._advance(path, counts)):
            rounding.follow(path.point, path.mu)
            blur = _blur(baseline, path)
            log.debug("interior point: step %d, μ %.2g", len(counts), blur)
            steps = len(counts) - earlier_steps
            if _is_held_back(path, steps, first_mu):
                self._require_feasible(baseline, tolerance)
            # A first step may be inexact, and a blurred one is not worth the solves of a check.
            if steps == 1 or blur > max(tolerance, thresholds.STALLED_OPTIMALITY):
                continue
            latest = result(blur, math.inf)
            if latest.certificate.optimality > tolerance:
                # A dof that the cost hardly determines may drift towards a bound, yet not reach it.
                latest = result(blur, tolerance * scales.control)
            elif blur <= thresholds.SHARPNESS * tolerance:
                return latest, None
            best = min(best or latest, latest, key=lambda each: each.rank(tolerance))
            blurs.append(max(blur, thresholds.SHARPNESS * thresholds.SHARPNESS * tolerance))
            if _has_stalled(blurs):
                return best, _STALLED
        return best or result(math.inf, 0), failure

    def _advance(self, path: CentralPath, counts: list[int]) -> str | None:
        """Take a step and count its iterations, or say why there is none."""
        if len(counts) >= self._max_steps:
            return f"it has not converged after {len(counts)} steps"
        interruption.check(self.problem.load.comm.tompi4py())
        try:
            path.step()
        except ConvergenceError as error:
            return str(error)
        PETSc.garbage_cleanup(self.problem.load.comm)
        counts.append(self.system.iterations)
        self.latest = path.point.fields.control, counts, self.system.name
        return None

    def _require_feasible(self, baseline: Baseline, tolerance: float) -> None:
        """The answer is the same for every weight, so it is sought once."""
        if not self._may_be_infeasible:
            return
        self._may_be_infeasible = False
        log.debug("checking whether any control keeps the bounds")
        if miss := least_violation(baseline, self._system_for, tolerance):
            raise Infeasible(miss)

    def _optimum(self, result: "_Result", counts: list[int], failure: str | None) -> Optimum:
        certificate = result.certificate
        return Optimum(
            control=certificate.control,
            state=certificate.state,
            adjoint=certificate.adjoint,
            method=self.system.name,
            iterations=len(counts),
            inner_iterations=counts,
            failure=failure,
            multiplier=result.multiplier,
            forces=(certificate.on_lower, certificate.on_upper),
            optimality=certificate.optimality,
            is_weight_lost=_is_weight_lost(certificate),
        )


@dataclass(frozen=True)
class _Result:
    """A rounded iterate. Its `multiplier` is zero where the state's bounds are not active."""

    certificate: Certificate
    multiplier: PETSc.Vec
    blur: float

    def rank(self, tolerance: float) -> tuple[float, float]:
        """The lower the better. Among those that are optimal enough, the sharper wins."""
        return max(self.certificate.optimality, tolerance), self.blur


def _blur(baseline: Baseline, path: CentralPath) -> float:
    """μ, relative to the part of the cost that the control decides.

    The control is off by about its root near the edge of an active set, and by far less elsewhere.
    """
    state, control, _ = path.point.fields
    return path.mu / (baseline.decided_at(control, state) + baseline.least_decided or math.inf)


def _is_weight_lost(certificate: Certificate) -> bool:
    """Whether the control's own cost is too small a part of the rest to have been minimised."""
    baseline = certificate.baseline
    controls = baseline.problem.controls
    square = controls.square(controls.deviation(certificate.control))
    decided = baseline.decided_at(certificate.control, certificate.state)
    return (
        decided > baseline.least_decided
        and baseline.weight * square < thresholds.NEGLIGIBLE_COST * decided
    )


def _is_held_back(path: CentralPath, steps: int, first_mu: float) -> bool:
    """Infeasible bounds keep the violation from falling, and make the multipliers grow."""
    is_slow = steps >= thresholds.TRIAL_STEPS and path.length < thresholds.SHORT_STEP
    has_grown = path.mu > thresholds.GROWN_MU * first_mu
    return (is_slow or has_grown) and path.unmet > thresholds.STALLED_OPTIMALITY


def _has_stalled(history: list[float]) -> bool:
    """Whether the latest values are hardly better than an earlier one."""
    recent = thresholds.STALLED_STEPS
    if len(history) <= recent:
        return False
    return min(history[-recent:]) > thresholds.STALLED * min(history[:-recent])
