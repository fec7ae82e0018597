"""A `DiscretisationInTime` whose equation depends on the state, as a `NonlinearProblem`."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from paper_problems.discrete.linearisation import NonlinearDiscretisation
from paper_problems.discrete.misfits import summed
from paper_problems.discrete.time.discretisation import DiscretisationInTime
from paper_problems.discrete.time.misfits import IntegratedMisfit
from paper_problems.errors import ConvergenceError
from paper_problems.model.kinks import Kinks
from paper_problems.optimise import thresholds
from paper_problems.optimise.controls import ControlSet
from paper_problems.optimise.nonlinear.newton import StateSolver
from paper_problems.optimise.nonlinear.problem import Linearisation, OutsideDomain
from paper_problems.optimise.problem import LinearQuadraticProblem, Operator, state_range
from paper_problems.solvers.blocks import product
from paper_problems.solvers.space_time import Blocks, assembled, by_time, stacked
from paper_problems.solvers.sweep import Sweep

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Stage:
    """A stage's equation, with the control's term B u in place of the control."""

    problem: NonlinearDiscretisation

    def residual(self, state: PETSc.Vec, control: PETSc.Vec) -> PETSc.Vec:
        return self.problem.without_control(state) - control

    def operator(self, state: PETSc.Vec) -> Operator:
        return self.problem.operator(state)


class NonlinearEvolution:
    """It asks one `stage` for its part at each time. All methods are collective."""

    def __init__(self, p1: DiscretisationInTime, kinks: Kinks) -> None:
        self.stage = NonlinearDiscretisation(p1.stage, kinks)
        self.has_kinks = self.stage.has_kinks
        self.may_jump = self.stage.may_jump
        self._p1 = p1
        self._evolution = p1.evolution
        self._count = p1.evolution.grid.stages
        self._anchors = np.broadcast_to(p1.evolution.initial, p1.evolution.known.shape)

    @property
    def controls(self) -> ControlSet:
        return self._p1.controls.admissible

    @property
    def state_bounds(self) -> tuple[NDArray, NDArray] | None:
        return self._p1.nodal_state_bounds

    @property
    def width(self) -> float:
        return self.stage.width

    @width.setter
    def width(self, width: float) -> None:
        self.stage.width = width

    @property
    def is_affine(self) -> bool:
        return self.stage.is_affine

    def anchor(self, state: PETSc.Vec) -> None:
        self._anchors = self._evolution.values(state)

    def squared_misfit(self, state: PETSc.Vec) -> float:
        return self._p1.squared_misfit(state)

    def residual(self, state: PETSc.Vec, control: PETSc.Vec) -> PETSc.Vec:
        return self._without_control(state) - product(self.coupling, control)

    def operator(self, state: PETSc.Vec) -> Sweep:
        with self._evolution.unknowns.sharing_pattern():
            return self._evolution.sweep(list(map(self.stage.derivative, self._stages(state))))

    def spans_jump(self, state: PETSc.Vec) -> bool:
        if not self.may_jump:
            return False
        sides = np.any(list(map(self.stage.sides_taken, self._stages(state))), axis=0)
        return bool(sides.all(axis=1).any())

    def variation(self, state: PETSc.Vec, is_counted: PETSc.Vec) -> float:
        """Across a cell or a stage, whichever is more. A jump must be resolved by both."""
        evolution = self._evolution
        values = evolution.values(state)
        counted = evolution.spread(is_counted)
        domain = evolution.states.equation.domain
        dofs = domain.cell_dofs(evolution.states.space)
        sums = np.zeros(2)
        for stage in range(1, self._count + 1):
            near = dofs[counted[stage, dofs].any(axis=1)]
            in_time = np.abs(values[stage, near] - values[stage - 1, near]).max(axis=1)
            changes = np.maximum(np.ptp(values[stage, near], axis=1), in_time)
            sums += changes.sum(), len(changes)
        total, count = domain.comm.allreduce(sums)
        return float(total / (count or 1))

    def is_stable(self, state: PETSc.Vec) -> bool:
        """No other start would change the way from a given initial state."""
        return True

    def linearised(self, state: PETSc.Vec) -> Linearisation:
        derivative = self.operator(state)
        evolution = self._evolution
        stage = self.stage
        pairs = zip(self._p1.stage.observations, self._p1.misfits, strict=True)
        misfits = [misfit for observation, misfit in pairs if stage.is_linear(observation)]
        for target in stage.linearised_targets:
            misfits.append(IntegratedMisfit(evolution, target, evolution.values(state)))
        misfit_matrix, misfit_vector = summed(0 * state, misfits)
        problem = LinearQuadraticProblem(
            operator=derivative,
            origin=state,
            load=-self._without_control(state),
            coupling=self.coupling,
            misfit_matrix=misfit_matrix,
            misfit_vector=misfit_vector,
            controls=self.controls,
            state_bounds=self.state_bounds,
        )
        return Linearisation(state, problem, self.squared_misfit(state))

    def curvature(self, state: PETSc.Vec, adjoint: PETSc.Vec) -> PETSc.Mat | None:
        if self.is_affine:
            return None
        unknowns = self._evolution.unknowns
        weights = self._evolution.grid.weights
        # A stage's misfits count with its weight, and its equation does not.
        adjoints = by_time(adjoint, self._count) / weights[:, None]
        with unknowns.sharing_pattern():
            pairs = zip(self._stages(state), map(unknowns.like, adjoints), strict=True)
            matrices = [self.stage.curvature(*pair) for pair in pairs]
        if any(matrix is None for matrix in matrices):
            return None
        return assembled(Blocks(matrices, sparse.diags_array(weights)))

    @cached_property
    def coupling(self) -> PETSc.Mat:
        """The first derivative sets the size of the rows that a Dirichlet control steers."""
        evolution = self._evolution
        if evolution.states.is_steered is not None:
            self.stage.derivative(next(self._stages(evolution.origin)))
        return self._p1.controls.coupling

    def marched(self, control: PETSc.Vec) -> PETSc.Vec:
        """The state of a control, by Newton's method in each stage from the one before."""
        return self._marched(product(self.coupling, control))

    def reached_instead(self, state: PETSc.Vec) -> PETSc.Vec | None:
        """A stage may have further solutions, as radiation has one below absolute zero."""
        if self.is_affine:
            return None
        try:
            reached = self._marched(self._without_control(state))
        except ConvergenceError:
            return None
        distance = (reached - state).norm(PETSc.NormType.INFINITY)
        return reached if distance > thresholds.OTHER_BRANCH * state_range(state) else None

    def _marched(self, supply: PETSc.Vec) -> PETSc.Vec:
        evolution = self._evolution
        unknowns = evolution.unknowns
        supplies = by_time(supply, self._count)
        values = evolution.known.copy()
        with unknowns.sharing_pattern():
            for stage in evolution.stages(values):
                time = evolution.clock.now
                log.debug("solving the equation at t = %.4g", time)
                state = unknowns.restrict(values[stage])
                self.stage.anchor(state)
                own = unknowns.like(supplies[stage])
                try:
                    solver = StateSolver(_Stage(self.stage), own, thresholds.MANY_TRIALS)
                    self.stage.assume(solver.solve(state))
                except ConvergenceError as error:
                    raise ConvergenceError(f"{error} at t = {time:.4g}") from None
                values[stage + 1] = evolution.function.x.array
        return evolution.vector(values)

    def _without_control(self, state: PETSc.Vec) -> PETSc.Vec:
        try:
            rows = [self.stage.without_control(each).array_r.copy() for each in self._stages(state)]
        except OutsideDomain as error:
            raise OutsideDomain(f"{error} at t = {self._evolution.clock.now:.4g}") from None
        return stacked(self._evolution.comm, np.array(rows))

    def _stages(self, state: PETSc.Vec) -> Iterator[PETSc.Vec]:
        """Enter each, and give its unknowns."""
        evolution = self._evolution
        values = evolution.values(state)
        for stage in evolution.stages(values):
            log.debug("the equation at t = %.4g", evolution.clock.now)
            self.stage.anchor(self._anchors[stage + 1])
            yield evolution.unknowns.restrict(values[stage + 1])
