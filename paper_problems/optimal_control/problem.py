"""`OptimalControl`: any stationary problem."""

import logging
import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from paper_problems.core.problem import Problem
from paper_problems.discrete.actuators import ActuatorSpace
from paper_problems.discrete.bounds import nodal_values
from paper_problems.errors import AccuracyWarning, InputError
from paper_problems.model.observation import point_table
from paper_problems.model.types import Datum
from paper_problems.optimal_control.cost import Cost
from paper_problems.optimal_control.description import PREFIX, by_actuator, describe
from paper_problems.optimal_control.discretised import Linear, Nonlinear, discretised
from paper_problems.optimal_control.keywords import Arguments
from paper_problems.optimal_control.result import solution_of
from paper_problems.optimal_control.solution import OptimalSolution
from paper_problems.optimal_control.statement import statement
from paper_problems.optimise.interior.method import Infeasible
from paper_problems.optimise.nonlinear.restarts import NonlinearOptimiser
from paper_problems.optimise.optimiser import Optimiser, Settings
from paper_problems.optimise.step_choice import p1_bytes_per_cell
from paper_problems.optimise.weight import Trial, WeightChoice, choose_weight
from paper_problems.solvers import memory, policy
from paper_problems.solvers.options import petsc_options

log = logging.getLogger(__name__)

#: The tolerance for a trial weight.
_ROUGH = 1e-3
_DOUBT = "The noise may be larger, a sensor faulty, or the equation or the bounds wrong"
#: The peak memory for one actuator at one vertex: its entries of B and of the response.
_ACTUATOR_BYTES = 50


class OptimalControl(Arguments, Problem[OptimalSolution]):
    """Steer a state y with a control u, within bounds on either or both.

    Minimise the misfits of all targets and sensors that are given, each as half its square, plus
    (weight/2)‖u − control_target‖² + sparsity ‖u‖₁, subject to
    −div(diffusion ∇y) + convection·∇y + reaction y = source + u and the boundary conditions.
    The diffusion, reaction, source and fluxes may depend on the state, as in
    `source="-state^3"` or `lambda x, state: ...`. The optimum is then a local one.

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
        if self.sensors is not None:
            self.sensors = point_table("sensors", self.sensors, self.domain.dim)

    def objective(self, control: Datum) -> float:
        """The cost of a control of your own, whether or not it keeps the bounds.

        Args:
            control: A datum, such as a solution's `control`. It is taken at the control's nodes:
                the cells' midpoints for P0, and else the vertices. For `actuators`, it is their
                amplitudes: by name, in their order, or one for all.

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
            amplitude: an array if they came as a list or an array, and else a dict by name.

        Raises:
            InputError, ConvergenceError: As for `objective`.
        """
        with petsc_options(self.petsc_options or {}):
            equation, cost, unknowns, weight = self._cost_at(control)
            state = equation.state(unknowns)
            derivatives = equation.linearised(state).derivatives(unknowns, state, weight)
            equation.warn_of(state)
            space = cost.p1.controls
            if not isinstance(space, ActuatorSpace):
                gradient = space.function(space.represented(derivatives))
                gradient.name = "gradient"
                return gradient
        by_amplitude = space.amplitudes(derivatives)
        if isinstance(control, list | tuple | np.ndarray):
            return by_amplitude
        return dict(zip(space.names, by_amplitude.tolist(), strict=True))

    def _cost_at(self, control: Datum) -> tuple[Linear | Nonlinear, Cost, PETSc.Vec, float]:
        self._take_changes(stacklevel=4)
        if self.weight == "auto":
            raise InputError("weight: the cost needs a number; take a solution's weight for 'auto'")
        equation, cost = self._discretised()
        space = cost.p1.controls
        if isinstance(space, ActuatorSpace):
            unknowns = space.vector(by_actuator("control", control, space.names, None))
        else:
            values = nodal_values("control", control, self.domain, space.unknowns, space.cells)
            unknowns = space.admissible.constant(values)
        return equation, cost, unknowns, self.weight

    def _discretised(self) -> tuple[Linear | Nonlinear, Cost]:
        PETSc.garbage_cleanup(self.domain.comm)
        described = describe(self.domain, self)
        equation = discretised(described, self.guess)
        return equation, Cost(equation.p1, described.keys, self.sparsity)

    def _solve(self) -> OptimalSolution:
        self._require_room()
        equation, cost = self._discretised()
        optimiser = equation.optimiser(self._settings(cost))
        try:
            choice = self._choose_weight(cost, optimiser)
            optimum = optimiser.solve(choice.weight, self.tolerance)
        except Infeasible as error:
            raise _infeasible(cost, error.miss, equation.is_affine) from None
        remarks = list(choice.remarks)
        if ambiguity := optimiser.ambiguity(optimum, choice.weight):
            remarks.append(ambiguity)
        if self.domain.comm.rank == 0:
            for remark in (*(f"weight: {each}" for each in remarks), *optimum.remarks):
                warnings.warn(remark, AccuracyWarning, stacklevel=4)
        equation.assume(optimum.state)
        equation.warn_of(optimum.state, is_solved=not optimum.failure)
        lines = statement(self, cost.p1.states.equation, choice.weight)
        method = optimiser.settings.method
        return solution_of(cost, optimum, method, choice, lines, is_affine=equation.is_affine)

    def _settings(self, cost: Cost) -> Settings:
        if self.weight == 0 and self.actuators is None and not cost.p1.controls.admissible.is_boxed:
            raise InputError(
                "weight: 0 needs both control_lower and control_upper, or actuators. Otherwise an "
                "ever stronger control may come ever closer, and no optimum need exist"
            )
        domain = self.domain
        for_factors = domain.num_cells * p1_bytes_per_cell(domain.dim, domain.num_cells, "direct")
        factors_fit = not memory.shortage(domain.comm, domain.num_cells, for_factors)
        return Settings(self._first_method, self.method is not None, factors_fit, PREFIX)

    def _require_room(self) -> None:
        """A case file's mesh was checked before it was made, but only for the leanest problem."""
        domain = self.domain
        if self.actuators is None:
            key = "mesh"
            needed = self.estimate_memory(domain.dim, domain.num_cells, method=self._first_method)
        else:
            key = "actuators"
            count = len(self.actuators)
            needed = self.estimate_memory(domain.dim, domain.num_cells)
            needed += _ACTUATOR_BYTES * count * (domain.num_vertices + count * domain.comm.size)
        if reason := memory.shortage(domain.comm, domain.num_cells, needed):
            raise InputError(f"{key}: the problem is too large: {reason}")

    def _choose_weight(self, cost: Cost, optimiser: Optimiser | NonlinearOptimiser) -> WeightChoice:
        if self.weight != "auto":
            return WeightChoice(self.weight)
        controls = cost.p1.controls.admissible
        failures = []

        def attempt(weight: float) -> Trial:
            optimum = optimiser.solve(weight, max(self.tolerance, _ROUGH))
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
        """Fitted to the peaks of the benchmarks `steps` and `general`."""
        for_active_sets = p1_bytes_per_cell(dim, cells, None)
        if method != "interior-point":
            return for_active_sets
        if policy.factorises("coupled", cells / math.factorial(dim), dim):
            return for_active_sets + memory.factorised(dim, cells, plane=160, space=130)
        return for_active_sets + 1100


def _infeasible(cost: Cost, miss: float, is_affine: bool) -> InputError:
    keys = " and ".join(bound.key for bound in cost.p1.state_bounds.given)
    if is_affine:
        return InputError(
            f"{keys}: infeasible: no admissible control keeps the state within its bounds. The "
            f"best one misses them by {miss:.3g}"
        )
    return InputError(
        f"{keys}: infeasible: no admissible control was found that keeps the state within its "
        f"bounds. The best one misses them by about {miss:.2g}. If the equation has other "
        "solutions, a `guess` may lead to one"
    )
