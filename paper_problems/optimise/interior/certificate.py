"""How far a control is from the optimum, by weak duality and from fresh solves.

For any multipliers λ ≥ 0 of the state's bounds, the Lagrangian is convex in the control, and lies
above its linearisation plus the control's own cost. That model's minimum within the bounds is found
dof by dof, and no admissible control costs less. So the objective's error is at most

    Σ λ × slack + what the model gains.

None of this depends on how the control was found, nor on its units.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.optimise import thresholds
from paper_problems.optimise.problem import LinearQuadraticProblem, largest_violation, state_range
from paper_problems.solvers.assembly import from_rows, rows_of
from paper_problems.solvers.blocks import like, product, transposed_product

#: On any simplex mesh, a P1 mass matrix is at least this share of its lumped one.
_LEAST_MASS = 1 / 5


@dataclass(frozen=True)
class Baseline:
    """A problem at one weight, seen from its cheapest control. All properties are collective.

    Attributes:
        squared_misfit: That of a state, with the constant that the matrices lack.
    """

    problem: LinearQuadraticProblem
    weight: float
    squared_misfit: Callable[[PETSc.Vec], float]

    @cached_property
    def control(self) -> PETSc.Vec:
        return self.problem.controls.cheapest()

    @cached_property
    def state(self) -> PETSc.Vec:
        return self.problem.state(self.control)

    @cached_property
    def adjoint(self) -> PETSc.Vec:
        return self.problem.adjoint(self.state)

    @cached_property
    def gradient(self) -> PETSc.Vec:
        return self.gradient_at(self.control, self.adjoint)

    @cached_property
    def violation(self) -> float:
        return largest_violation(self.problem.state_bounds, self.state)

    @cached_property
    def state_size(self) -> float:
        return self.state.norm(PETSc.NormType.INFINITY)

    @cached_property
    def objective(self) -> float:
        """It is negative only if Q is not definite."""
        own = self.problem.controls.cost(self.control, self.weight)
        return self.squared_misfit(self.state) / 2 + own

    @cached_property
    def shares(self) -> NDArray:
        """That of each dof in the control's domain. They add up to 1."""
        lumped = self.problem.controls.lumped
        return lumped.array_r / lumped.sum()

    @cached_property
    def effects(self) -> NDArray:
        """About how much a unit of each dof changes the mean of |y|. None is quite zero."""
        problem = self.problem
        coupling = problem.coupling
        mean = like(problem.load, 1 / max(problem.load.size, 1))
        adjoint = problem.operator(mean, transpose=True, rtol=thresholds.SCALE_TOLERANCE)
        sizes = from_rows(coupling.comm, abs(rows_of(coupling)), coupling.sizes[1])
        effects = transposed_product(sizes, abs(adjoint))
        _, largest = effects.max()
        return np.maximum(effects.array_r, thresholds.LEAST_EFFECT * (largest or 1))

    @cached_property
    def noise(self) -> float:
        return self.problem.noise_at(self.state)

    def state_at(self, control: PETSc.Vec) -> PETSc.Vec:
        """As a change from here, since a solve's rounding grows with the state's offset."""
        return self.state + self.problem.response(control - self.control)

    def residual_at(self, control: PETSc.Vec, state: PETSc.Vec) -> PETSc.Vec:
        """A y − f − B u, likewise."""
        problem = self.problem
        supplied = product(problem.coupling, control - self.control)
        return product(problem.operator.matrix, state - self.state) - supplied

    def decided_at(self, control: PETSc.Vec, state: PETSc.Vec) -> float:
        """The part of the cost that a control decides: what it changes, or what is left."""
        change = self.change_at(control, state)
        return min(abs(change), abs(self.objective + change))

    @property
    def least_decided(self) -> float:
        """Less than this is lost in the rounding of the objective."""
        return thresholds.LEAST_DECIDED * abs(self.objective) + self.noise

    def gradient_at(self, control: PETSc.Vec, adjoint: PETSc.Vec) -> PETSc.Vec:
        return self.problem.cost_gradient(control, adjoint, self.weight)

    def change_at(self, control: PETSc.Vec, state: PETSc.Vec) -> float:
        """The objective there, less the one here. The state's offset cancels before any product."""
        problem = self.problem
        change = state - self.state
        midway = product(problem.misfit_matrix, self.state + change / 2) - problem.misfit_vector
        own = [problem.controls.cost(each, self.weight) for each in (self.control, control)]
        return midway.dot(change) + own[1] - own[0]

    def total(self, value: float) -> float:
        """The sum over the ranks."""
        return self.problem.load.comm.tompi4py().allreduce(float(value))


@dataclass(frozen=True)
class Certificate:
    """An admissible control, with its state and adjoint. All properties are collective.

    Attributes:
        on_lower, on_upper: The multipliers of the state's bounds, by this rank's vertices.
        least_range: What the violation is measured against, if the state itself vanishes.
    """

    baseline: Baseline
    control: PETSc.Vec
    on_lower: NDArray | float = 0
    on_upper: NDArray | float = 0
    least_range: float = 0

    @cached_property
    def state(self) -> PETSc.Vec:
        return self.baseline.state_at(self.control)

    @cached_property
    def adjoint(self) -> PETSc.Vec:
        if self.control is self.baseline.control:
            return self.baseline.adjoint
        multiplier = like(self.state, self.on_upper - self.on_lower)
        return self.baseline.problem.adjoint(self.state, multiplier)

    @cached_property
    def state_range(self) -> float:
        return state_range(self.state, self.least_range)

    @cached_property
    def violation(self) -> float:
        """How far the state passes its bounds, relative to its range."""
        violation = largest_violation(self.baseline.problem.state_bounds, self.state)
        if violation == 0:
            return 0
        return _relative(max(violation - self._rounding, 0), self.state_range)

    @cached_property
    def objective(self) -> float:
        return abs(self.baseline.objective + self.baseline.change_at(self.control, self.state))

    @cached_property
    def error(self) -> float:
        """The bound for the objective's error. No cost is negative, so that is one too."""
        gain = self._gain(abs(self.baseline.objective) + self.objective)
        return min(self._complementarity() + gain, self.objective)

    @property
    def gap(self) -> float:
        """That bound, relative to the objective."""
        least = thresholds.LEAST_OBJECTIVE * abs(self.baseline.objective) + self.baseline.noise
        return _relative(self.error, self.objective + least)

    @property
    def optimality(self) -> float:
        return float(np.max([self.gap, self.violation]))

    @cached_property
    def _rounding(self) -> float:
        """How well the state is known. A nearly insulated body's equation loses many digits."""
        baseline = self.baseline
        residual = baseline.residual_at(self.control, self.state)
        error = baseline.problem.operator(residual, rtol=thresholds.SCALE_TOLERANCE)
        measured = thresholds.ROUNDING_SPREAD * error.norm(PETSc.NormType.INFINITY)
        size = self.state.norm(PETSc.NormType.INFINITY)
        widening = 2 * thresholds.STATE_SLACK * baseline.state_size
        return min(measured, thresholds.MOST_ROUNDING * size) + widening

    def _complementarity(self) -> float:
        bounds = self.baseline.problem.state_bounds
        if bounds is None:
            return 0
        state = self.state.array_r
        total = 0.0
        for multiplier, bound in zip((self.on_lower, self.on_upper), bounds, strict=True):
            slack = np.where(np.isfinite(bound), np.abs(state - bound), 0)
            slack = np.maximum(slack - self._rounding, 0)
            total += float(np.sum(multiplier * slack))
        return self.baseline.total(total)

    def _gain(self, cost: float) -> float:
        """What the model gains at its minimum.

        Without a weight it would multiply the gradient's rounding by the width of the bounds. So it
        has at least the curvature at which moving the state far beyond its range has this `cost`.
        """
        if cost == 0:
            return 0
        baseline = self.baseline
        controls = baseline.problem.controls
        mass = controls.lumped.array_r * (1 if controls.is_diagonal else _LEAST_MASS)
        far = thresholds.FAR_STATE * (self.state_range or 1)
        least = cost * (baseline.effects / far) ** 2 / baseline.shares
        curvature = np.maximum(baseline.weight * mass, least)
        sparsity = 0 if controls.sparsity is None else controls.sparsity
        gradient = baseline.gradient_at(self.control, self.adjoint).array_r
        control = self.control.array_r
        # These are the steps for a positive and a negative result. Between them, it is zero.
        upward = -(gradient + sparsity) / curvature
        downward = -(gradient - sparsity) / curvature
        step = np.clip(-control, upward, downward)
        step = np.clip(step, controls.lower - control, controls.upper - control)
        change = gradient * step + curvature * step**2 / 2
        change += sparsity * (np.abs(control + step) - np.abs(control))
        return baseline.total(np.maximum(-change, 0).sum())


def _relative(value: float, size: float) -> float:
    if value == 0:
        return 0
    return value / size if size > 0 else np.inf
