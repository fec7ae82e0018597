"""The outer loop: linearise at the latest iterate, solve that problem, and search along the way."""

import logging
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from petsc4py import PETSc

from paper_problems.errors import ConvergenceError
from paper_problems.optimise import thresholds
from paper_problems.optimise.interior.method import Infeasible
from paper_problems.optimise.nonlinear import progress
from paper_problems.optimise.nonlinear.merit import Iterate, LineSearch, Prices
from paper_problems.optimise.nonlinear.models import Kind, Model, models
from paper_problems.optimise.nonlinear.problem import Linearisation, NonlinearProblem, Start
from paper_problems.optimise.nonlinear.saddles import beside_saddle
from paper_problems.optimise.optimiser import Optimiser, Settings
from paper_problems.optimise.problem import (
    INTERRUPTED,
    Optimum,
    OuterStep,
    largest_violation,
    state_range,
)
from paper_problems.solvers.blocks import product

log = logging.getLogger(__name__)


class _Step(NamedTuple):
    """What led to an iterate: a share `length` of the way to a linearised problem's `optimum`.

    Attributes:
        kind: That of the problem, if it had a curvature.
        miss: By how much that problem's bounds on the state were infeasible, or 0.
    """

    kind: Kind | None
    optimum: Optimum
    length: float
    change: float
    miss: float


@dataclass
class _Run:
    """What one solve has found out so far. `solved` is its latest iterate on the equation."""

    weight: float
    tolerance: float
    steps: list[OuterStep]
    inner_iterations: list[int]
    prices: Prices | None = None
    obstacle: str | None = None
    inner_failure: str | None = None
    solved: Iterate | None = None
    misses: list[float] = field(default_factory=list)


class SequentialQuadratic:
    """Minimises a problem at one weight after another. Each solve starts from the last.

    Attributes:
        settings: Those of the linearised problems' optimiser, with the method that ran last.
    """

    def __init__(self, problem: NonlinearProblem, start: Start, settings: Settings) -> None:
        self.settings = settings
        self._problem = problem
        problem.anchor(start.state)
        self._iterate = Iterate(problem, start.state, start.control)
        self._near = start.control if start.is_near else None
        self._least_size = thresholds.RANGE_OFFSET * _size(self._iterate.linearisation)
        self._adjoint: PETSc.Vec | None = None
        self._latest: _Step | None = None
        self._run = _Run(0, 0, [], [])
        self._max_steps = PETSc.Options(settings.prefix).getInt(
            "outer_max_it", thresholds.MAX_OUTER_STEPS
        )

    @property
    def hessian_size(self) -> float:
        return self._optimiser(self._iterate.linearisation).hessian_size

    def ambiguity(self, optimum: Optimum, weight: float) -> str | None:
        return self._optimiser(self._iterate.linearisation).ambiguity(optimum, weight)

    def cost(self, weight: float) -> float:
        """That of the last iterate."""
        return self._iterate.cost(weight)

    def beside_saddle(self, optimum: Optimum, weight: float) -> Start | None:
        """A better start than this last result, if that is no minimum."""
        curvature = self._problem.curvature(optimum.state, optimum.adjoint)
        if curvature is None:
            return None
        return beside_saddle(self._iterate.linearisation.problem, curvature, optimum, weight)

    def start_again(self, start: Start | None = None) -> None:
        """The problem has changed. By default the next solve starts from the last iterate."""
        point = start or self._iterate
        self._iterate = Iterate(self._problem, point.state, point.control)

    def solve(self, weight: float, tolerance: float) -> Optimum:
        """A local optimum, or the last iterate with a `failure`.

        Raises:
            Infeasible: If no control near the last one keeps the state's bounds.
        """
        tolerance = max(tolerance, thresholds.TIGHTEST_INTERIOR)
        self._run = run = _Run(weight, tolerance, [], [])
        self._latest = None
        self._problem.anchor(self._iterate.state)
        while len(run.steps) < self._max_steps:
            earlier = self._latest
            if self._is_solved():
                run.solved = self._iterate
            if not self._advance(run):
                return self._failed(run, "its steps lead no further")
            optimum = self._assessed(run)
            self._record(run, optimum)
            if self._has_converged(run):
                return self._result(run, optimum)
            self._require_feasible(run, earlier)
            if progress.is_stuck(run.steps, self._problem.has_kinks):
                return self._failed(run, "its steps make no progress")
        return self._failed(run, f"its {len(run.steps)} outer steps have not converged")

    def last_iterate(self, weight: float) -> Optimum:
        """After an interrupted solve."""
        run = replace(self._run, weight=weight)
        if run.solved and not self._is_solved():
            self._iterate = run.solved
        return self._result(run, self._assessed(run), INTERRUPTED)

    def _advance(self, run: _Run) -> bool:
        """Take a step if any model gives one."""
        iterate = self._iterate
        latest = self._latest
        curvature = None
        if self._adjoint is not None:
            curvature = self._problem.curvature(iterate.state, self._adjoint)
        reached = latest.optimum if latest and latest.length == 1 else None
        miss = 0.0
        for model in models(iterate.linearisation, curvature, latest and latest.kind, reached):
            PETSc.garbage_cleanup(iterate.state.comm)
            log.debug("solving the %s linearisation", model.kind.name.lower())
            try:
                optimum, miss = self._minimised(run, model, reached, miss)
            except ConvergenceError as error:
                run.inner_failure = str(error)
                continue
            run.inner_iterations += optimum.inner_iterations
            run.inner_failure = optimum.failure
            # A convex problem's last iterate may still lead downhill.
            is_usable = not optimum.failure or model.kind is Kind.CONVEX
            if is_usable and (length := self._search(run, model, optimum, miss)):
                change = (self._iterate.state - iterate.state).norm(PETSc.NormType.INFINITY)
                kind = None if curvature is None else model.kind
                self._latest = _Step(kind, optimum, length, change, miss)
                return True
        return False

    def _minimised(
        self, run: _Run, model: Model, reached: Optimum | None, miss: float
    ) -> tuple[Optimum, float]:
        """Its optimum, and by how much it misses the state's bounds. They are then widened.

        That it misses them proves nothing yet, since it is only a linearisation.
        """
        widened = model.linearisation.widened(thresholds.WIDENING * miss)
        near = self._near if reached is None else reached.control
        if self.settings.method != "active-set":  # the models change too much for a barrier
            near = None
        optimiser = self._optimiser(widened, near, may_fail=model.kind is not Kind.CONVEX)
        try:
            optimum = optimiser.solve(run.weight, run.tolerance)
        except Infeasible as error:
            if miss or model.kind is Kind.HELD:
                raise ConvergenceError(str(error)) from None
            return self._minimised(run, model, reached, error.miss)
        self.settings = replace(self.settings, method=optimiser.settings.method)
        return optimum, miss

    def _search(self, run: _Run, model: Model, optimum: Optimum, miss: float) -> float:
        """Move towards the model's optimum. Returns the share of the way, which may be 0."""
        prices = Prices.of(optimum, run.prices, may_fall=progress.has_improved(run.steps))
        widened = model.linearisation.widened(thresholds.WIDENING * miss)
        search = LineSearch(self._iterate, widened, optimum, prices, run.weight, run.tolerance)
        # A model that is not convex may point far away, and the convex one then does better.
        is_last = model.kind is Kind.CONVEX
        found = search.step(thresholds.SHORTEST_STEP if is_last else thresholds.STUCK_LENGTH)
        run.obstacle = search.obstacle
        if found is None:
            return 0
        self._iterate, length = found
        adjoint = 0 * optimum.adjoint if self._adjoint is None else self._adjoint
        self._adjoint = adjoint + length * (optimum.adjoint - adjoint)
        run.prices = prices
        return length

    def _optimiser(
        self, model: Linearisation, start: PETSc.Vec | None = None, may_fail: bool = False
    ) -> Optimiser:
        settings = self.settings
        if may_fail:
            settings = replace(settings, is_fixed=True, max_steps=thresholds.MAX_TRIAL_STEPS)
        return Optimiser(model.problem, model.squared_misfit, settings, start)

    def _assessed(self, run: _Run) -> Optimum:
        """The iterate, with the latest multipliers and the optimality that they give it."""
        iterate = self._iterate
        model = iterate.linearisation
        zeros = 0 * iterate.state
        optimum = Optimum(iterate.control, iterate.state, zeros, "none", 0, [], None)
        if self._latest is not None:
            optimum = replace(self._latest.optimum, control=iterate.control, state=iterate.state)
        return self._optimiser(model).assessed(optimum, run.weight)

    def _record(self, run: _Run, optimum: Optimum) -> None:
        latest = self._latest
        assert latest is not None and optimum.optimality is not None
        step = OuterStep(
            length=latest.length,
            change=self._relative(latest.change),
            residual=self._relative(self._iterate.error),
            optimality=optimum.optimality,
        )
        run.steps.append(step)
        log.info(
            "outer step %d: change %.2g, residual %.2g, optimality %.2g",
            len(run.steps),
            step.change,
            step.residual,
            step.optimality,
        )

    def _relative(self, change: float) -> float:
        if change == 0:
            return 0
        size = state_range(self._iterate.state, self._least_size)
        return change / size if size else math.inf

    def _has_converged(self, run: _Run) -> bool:
        if self._latest is None or self._latest.miss:
            return False
        return progress.has_converged(run.steps, run.tolerance, self._problem.is_affine)

    def _require_feasible(self, run: _Run, earlier: _Step | None) -> None:
        """The bounds cannot hold if the steps have settled, and still miss them alike."""
        latest = self._latest
        run.misses.append(latest.miss if latest and latest.length == 1 else 0)
        if progress.keeps_missing(run.misses):
            raise Infeasible(min(run.misses[-thresholds.MISSING_STEPS :]))
        if earlier is None or latest is None or latest.miss == 0:
            return
        step = run.steps[-1]
        has_settled = max(step.change, step.residual) <= thresholds.SETTLED and step.length == 1
        if has_settled and abs(latest.miss - earlier.miss) <= thresholds.SETTLED * latest.miss:
            raise Infeasible(latest.miss)

    def _is_solved(self) -> bool:
        return self._relative(self._iterate.error) <= thresholds.STALLED_OPTIMALITY

    def _result(self, run: _Run, optimum: Optimum, failure: str | None = None) -> Optimum:
        return replace(
            optimum,
            iterations=len(run.inner_iterations),
            inner_iterations=run.inner_iterations,
            failure=failure,
            history=run.steps,
            residual=self._relative(self._iterate.error),
        )

    def _failed(self, run: _Run, failure: str) -> Optimum:
        """With the last iterate that solves the equation, if there was one."""
        failure = self._explained(failure, run)
        if run.solved and not self._is_solved():
            self._iterate = run.solved
        return self._result(run, self._assessed(run), failure)

    def _explained(self, failure: str, run: _Run) -> str:
        if run.obstacle:
            return f"{failure}. A longer one leaves the equation's domain: {run.obstacle} there"
        iterate = self._iterate
        miss = largest_violation(self._problem.state_bounds, iterate.state)
        if run.solved and self._relative(miss) > thresholds.SETTLED:
            return f"{failure}, and miss the state's bounds by {miss:.2g}. Those may be infeasible"
        if self._is_solved():
            return f"{failure}: {run.inner_failure}" if run.inner_failure else failure
        problem = iterate.linearisation.problem
        terms = abs(problem.load) + abs(product(problem.coupling, iterate.control))
        is_small = abs(iterate.residual).sum() <= thresholds.STALLED_OPTIMALITY * terms.sum()
        if is_small or run.solved:
            return (
                f"{failure}. They lead to where the equation's derivative is singular, as at the "
                "edge of a thermal runaway"
            )
        cause = "as in a thermal runaway"
        if problem.state_bounds is not None:
            cause = "within the state's bounds, which may be infeasible"
        return (
            f"the equation seems to have no solution for any admissible control, {cause}. If it "
            "has one, give a `guess` near that"
        )


def _size(start: Linearisation) -> float:
    """That of the state, or if it is zero, about that of the targets."""
    strength = start.problem.misfit_matrix.getDiagonal().sum()
    of_targets = math.sqrt(start.squared_misfit_there / strength) if strength > 0 else 0
    return start.state.norm(PETSc.NormType.INFINITY) or of_targets
