"""`OptimalControl`: any problem, stationary or in time."""

import logging
import math
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from petsc4py import PETSc

from meshes import Domain
from paper_problems.core.adaptivity import AdaptiveProblem, theta_for_share
from paper_problems.core.shared_keywords import Limits
from paper_problems.errors import OWN_FILES, AccuracyWarning, InputError, Interrupted
from paper_problems.model.logs import Names, log_table, stationary_table
from paper_problems.model.types import Datum
from paper_problems.optimal_control import room
from paper_problems.optimal_control.coarse_optimum import CoarseOptimum
from paper_problems.optimal_control.cost import Cost
from paper_problems.optimal_control.description import PREFIX, describe
from paper_problems.optimal_control.discretised import Linear, Nonlinear, discretised
from paper_problems.optimal_control.keywords import Arguments
from paper_problems.optimal_control.own_controls import gradient_like, unknowns_of
from paper_problems.optimal_control.result import solution_of
from paper_problems.optimal_control.solution import OptimalSolution
from paper_problems.optimal_control.statement import statement
from paper_problems.optimise.interior.method import Infeasible
from paper_problems.optimise.nonlinear.restarts import NonlinearOptimiser
from paper_problems.optimise.optimiser import Optimiser, Settings
from paper_problems.optimise.problem import Optimum
from paper_problems.optimise.weight import Trial, WeightChoice, choose_weight
from paper_problems.solvers import interruption
from paper_problems.solvers.options import petsc_options

log = logging.getLogger(__name__)

#: The tolerance for a trial weight.
_ROUGH = 1e-3
#: `adapt` refines the cells with this share of the indicators. A plane mesh then about doubles.
_MARKED_SHARE = 0.5
_DOUBT = "The noise may be larger, a sensor faulty, or the equation or the bounds wrong"


class OptimalControl(Arguments, AdaptiveProblem[OptimalSolution, CoarseOptimum]):
    """Steer a state y with a control u, within bounds on either or both.

    Minimise the misfits of all targets and sensors that are given, each as half its square, plus
    (weight/2)‖u − control_target‖² + sparsity ‖u‖₁, subject to
    −div(diffusion ∇y) + convection·∇y + reaction y = source + u and the boundary conditions.
    The diffusion, reaction, source and fluxes may depend on the state, as in
    `source="-state^3"` or `lambda x, state: ...`. The optimum is then a local one.

    With a `duration` and `steps`, the equation also has capacity ∂y/∂t, and starts from `initial`.
    All data and the control may then depend on t, as in `target="t * x"` or `lambda x, t: ...`, and
    the norms are integrated over time.

    A stationary solution has an `error_estimate`, by which `adapt` refines the mesh.

    `help` describes each keyword.

    Example:
        problem = OptimalControl(
            meshes.square(16), target=1, weight=1e-3, convection=[2, 0],
            dirichlet={"xmin": 0}, neumann=0, control_upper=8, state_upper=1,
        )
        print(problem.solve())
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        dim = self.domain.dim
        names = None
        if self.sensors is not None and self.duration is None:
            self.sensors = stationary_table("sensors", self.sensors, dim)
        elif self.sensors is not None:
            self.sensors, names = log_table("sensors", self.sensors, dim)
        self._sensor_names: Names = names or getattr(self, "_sensor_names", {})

    def objective(self, control: Datum) -> float:
        """The cost of a control of your own, whether or not it keeps the bounds.

        Args:
            control: A datum, such as a solution's `control`. It is taken at the control's nodes:
                the cells' midpoints for P0, and else the vertices. For `actuators`, it is their
                amplitudes: by name, in their order, or one for all. In time, the datum or each
                amplitude may depend on t, or be a list with one entry for each step.

        Returns:
            The same sum as a solution's `objective`.

        Raises:
            InputError: For data that make no sense, or if the weight is `auto`.
            ConvergenceError: If a nonlinear equation seems to have no solution for this control.
        """
        with petsc_options(self.petsc_options or {}):
            equation, cost, unknowns, weight = self._cost_at(control)
            state = equation.state(unknowns)
            equation.assume(state)
            equation.warn_of(state)
            return sum(cost.terms(unknowns, state, weight).values())

    def gradient(self, control: Datum) -> Any:
        """The exact derivative of `objective`. That of the L¹ norm counts as 0 where u is 0.

        Args:
            control: As for `objective`.

        Returns:
            A Function g like a solution's `control`. The derivative in a direction d is the
            integral of g d where the control acts. For `actuators`, it is the derivative by each
            amplitude: an array if they came as a list or an array, and else a dict by name. In
            time, there is a sequence with one for each step, and the integral is over time too.

        Raises:
            InputError, ConvergenceError: As for `objective`.
        """
        with petsc_options(self.petsc_options or {}):
            equation, cost, unknowns, weight = self._cost_at(control)
            state = equation.state(unknowns)
            derivatives = equation.linearised(state).derivatives(unknowns, state, weight)
            equation.warn_of(state)
            return gradient_like(control, derivatives, cost.p1.controls)

    @classmethod
    def estimate_memory(
        cls,
        dim: int,
        cells: float,
        *,
        method: str | None = None,
        discretisation: str | None = None,
        steps: int = 0,
    ) -> float:
        """Estimate the memory that a solve needs.

        Args:
            dim, cells: The dimension and the size of the mesh.
            method, discretisation: The keywords of these names. If they are left out, the estimate
                is for the leanest choice that the class would make itself.
            steps: In time, their number. Those of `sdirk2` count twice. The estimate is for a
                linear equation with a control in all cells.

        Returns:
            The bytes of all ranks together at their peak, without the libraries.
        """
        if steps:
            parts = ["source", "coupled"] if method == "interior-point" else ["source"]
            return room.in_time(dim, cells, steps, parts)
        return super().estimate_memory(dim, cells, method=method)

    def _cost_at(self, control: Datum) -> tuple[Linear | Nonlinear, Cost, PETSc.Vec, float]:
        self._take_changes(stacklevel=4)
        if self.weight == "auto":
            raise InputError("weight: the cost needs a number; take a solution's weight for 'auto'")
        equation, cost = self._discretised()
        return equation, cost, unknowns_of(control, cost.p1.controls), self.weight

    def _discretised(self, start: CoarseOptimum | None = None) -> tuple[Linear | Nonlinear, Cost]:
        PETSc.garbage_cleanup(self.domain.comm)
        room.require(self, self.domain)
        described = describe(self.domain, self, self._sensor_names)
        if described.is_changing:
            room.require(self, self.domain, is_changing=True)
        equation = discretised(described, start)
        return equation, Cost(equation.p1, described.keys, self.sparsity)

    def _require_adaptable(self) -> None:
        if self.duration is not None:
            raise InputError("adapt: a problem in time has no error estimate to refine by")

    def _theta(self, solution: OptimalSolution, limits: Limits) -> float:
        return theta_for_share(solution, _MARKED_SHARE) if limits.theta is None else limits.theta

    def _memory_on(self, fine: Domain) -> float:
        return room.stationary(self, fine)

    def _start_from(self, coarse: OptimalSolution) -> CoarseOptimum:
        return CoarseOptimum.of(coarse, self.domain)

    def _solve_from(self, start: CoarseOptimum | None) -> OptimalSolution:
        equation, cost = self._discretised(start)
        optimiser = equation.optimiser(self._settings(cost))
        try:
            choice, optimum = self._minimised(cost, optimiser)
        except Infeasible as error:
            refusal = _infeasible(cost, error.miss, equation.is_affine)
            raise InputError(refusal + self._may_overshoot()) from None
        optimum = replace(optimum, failure=optimum.failure or equation.flaw(optimum.state))
        remarks = list(choice.remarks)
        if not optimum.failure and (ambiguity := optimiser.ambiguity(optimum, choice.weight)):
            remarks.append(ambiguity)
        if self.domain.comm.rank == 0:
            for remark in (*(f"weight: {each}" for each in remarks), *optimum.remarks):
                warnings.warn(remark, AccuracyWarning, skip_file_prefixes=OWN_FILES)
        equation.assume(optimum.state)
        equation.warn_of(optimum.state, is_solved=not optimum.failure)
        lines = statement(self, cost.p1.states.equation, choice.weight)
        method = optimiser.settings.method
        del optimiser  # the error estimate can use its memory
        return solution_of(cost, optimum, method, choice, lines, is_affine=equation.is_affine)

    def _minimised(
        self, cost: Cost, optimiser: Optimiser | NonlinearOptimiser
    ) -> tuple[WeightChoice, Optimum]:
        """In time, Ctrl-C leaves the last iterate."""
        weights = [] if self.weight == "auto" else [self.weight]

        def solve(weight: float, tolerance: float) -> Optimum:
            weights.append(weight)
            return optimiser.solve(weight, tolerance)

        try:
            with nullcontext() if self.duration is None else interruption.deferred():
                choice = self._choose_weight(cost, optimiser, solve)
                return choice, solve(choice.weight, self.tolerance)
        except Interrupted:
            if not weights:
                raise KeyboardInterrupt from None
            return WeightChoice(weights[-1]), optimiser.last_iterate(weights[-1])

    def _may_overshoot(self) -> str:
        """A hint that the scheme, and not the equation, may be what passes a bound."""
        if self.time_scheme == "sdirk2":
            return ". 'sdirk2' overshoots after a sudden change, so try more steps, or 'euler'"
        if self.duration is not None and self.convection is not None:
            return ". A front that the flow carries overshoots, so try a finer mesh"
        return ""

    def _settings(self, cost: Cost) -> Settings:
        are_few = self.actuators is not None and self.duration is None
        if self.weight == 0 and not are_few and not cost.p1.controls.admissible.is_boxed:
            otherwise = ", or actuators" if self.duration is None else ""
            raise InputError(
                f"weight: 0 needs both control_lower and control_upper{otherwise}. Otherwise an "
                "ever stronger control may come ever closer, and no optimum need exist"
            )
        factors_fit = room.factors_fit(self, self.domain)
        return Settings(self._first_method, self.method is not None, factors_fit, PREFIX)

    def _choose_weight(
        self,
        cost: Cost,
        optimiser: Optimiser | NonlinearOptimiser,
        solve: Callable[[float, float], Optimum],
    ) -> WeightChoice:
        if self.weight != "auto":
            return WeightChoice(self.weight)
        controls = cost.p1.controls.admissible
        failures = []

        def attempt(weight: float) -> Trial:
            optimum = solve(weight, max(self.tolerance, _ROUGH))
            if optimum.failure:
                failures.append(f"at the trial weight {weight:.3g}, {optimum.failure}")
            misfit = cost.relative_misfit(optimum.state)
            assert misfit is not None
            log.info("weight %.3g: misfit %.3g", weight, misfit)
            deviation = controls.deviation(optimum.control)
            return Trial(weight, misfit, math.sqrt(controls.square(deviation)))

        if not optimiser.hessian_size > 0:
            raise InputError("weight: 'auto' has nothing to fit, since no sensor feels the control")
        choice = choose_weight(attempt, optimiser.hessian_size, self.noise, _DOUBT)
        return replace(choice, remarks=[*failures, *choice.remarks])

    @staticmethod
    def _bytes_per_cell(
        dim: int, cells: float, method: str | None, discretisation: str | None
    ) -> float:
        return room.bytes_per_cell(dim, cells, method)


def _infeasible(cost: Cost, miss: float, is_affine: bool) -> str:
    keys = " and ".join(bound.key for bound in cost.p1.state_bounds.given)
    if is_affine:
        return (
            f"{keys}: infeasible: no admissible control keeps the state within its bounds. The "
            f"best one misses them by {miss:.3g}"
        )
    return (
        f"{keys}: infeasible: no admissible control was found that keeps the state within its "
        f"bounds. The best one misses them by about {miss:.2g}. If the equation has other "
        "solutions, a `guess` may lead to one"
    )
