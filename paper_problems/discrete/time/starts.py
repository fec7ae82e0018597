"""First states for a nonlinear equation in time. The best ones solve it, stage by stage."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from paper_problems.discrete.bounds import nodal_values
from paper_problems.discrete.linearisation import NonlinearDiscretisation
from paper_problems.discrete.time.discretisation import DiscretisationInTime
from paper_problems.discrete.time.linearisation import NonlinearEvolution
from paper_problems.errors import ConvergenceError, InputError
from paper_problems.model.types import Datum
from paper_problems.optimise import thresholds
from paper_problems.optimise.nonlinear.newton import StateSolver
from paper_problems.optimise.nonlinear.problem import OutsideDomain, Start
from paper_problems.optimise.problem import Operator
from paper_problems.solvers.blocks import product
from paper_problems.solvers.space_time import by_time, stacked

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Stage:
    """A stage's equation, with the control's term B u in place of the control."""

    problem: NonlinearDiscretisation

    def residual(self, state: PETSc.Vec, control: PETSc.Vec) -> PETSc.Vec:
        return self.problem.without_control(state) - control

    def operator(self, state: PETSc.Vec) -> Operator:
        return self.problem.operator(state)


class StartsInTime:
    """Those of a discretisation and its nonlinear `problem`. All methods are collective."""

    def __init__(self, p1: DiscretisationInTime, problem: NonlinearEvolution) -> None:
        self._evolution = p1.evolution
        self._problem = problem

    def given(self, guess: Datum) -> Start:
        """The user's own start, as it is."""
        evolution = self._evolution
        domain = evolution.states.equation.domain
        rows = [
            nodal_values("guess", guess, domain, evolution.unknowns, domain.cells_in(None))
            for _ in evolution.clock.stages()
        ]
        state = stacked(evolution.comm, np.array(rows))
        if flaw := self._flaw_at(state):
            raise InputError(f"guess: at this state, {flaw}")
        return Start(state, self._problem.controls.cheapest())

    def __iter__(self) -> Iterator[Start]:
        """The cheapest control's state, and then the initial one at all times."""
        control = self._problem.controls.cheapest()
        resting = self._evolution.origin
        flaw = self._flaw_at(resting)
        try:
            state = self.marched(control)
        except ConvergenceError as error:
            log.info("%s for the cheapest control", error)
            if flaw:
                raise InputError(f"initial: at this state, {flaw}") from None
        else:
            if not self._flaw_at(state):
                yield Start(state, control)
            elif flaw:
                raise InputError(f"initial: at this state, {flaw}")
        if not flaw:
            yield Start(resting, control)

    def marched(self, control: PETSc.Vec) -> PETSc.Vec:
        """The state of a control, by Newton's method in each stage from the one before."""
        evolution = self._evolution
        unknowns = evolution.unknowns
        stage_problem = self._problem.stage
        supplies = by_time(product(self._problem.coupling, control), evolution.grid.stages)
        values = evolution.known.copy()
        with unknowns.sharing_pattern():
            for stage in evolution.stages(values):
                time = evolution.clock.now
                log.debug("solving the equation at t = %.4g", time)
                state = unknowns.restrict(values[stage])
                stage_problem.anchor(state)
                supply = unknowns.like(supplies[stage])
                try:
                    solver = StateSolver(_Stage(stage_problem), supply, thresholds.MANY_TRIALS)
                    stage_problem.assume(solver.solve(state))
                except ConvergenceError as error:
                    raise ConvergenceError(f"{error} at t = {time:.4g}") from None
                values[stage + 1] = evolution.function.x.array
        return evolution.vector(values)

    def _flaw_at(self, state: PETSc.Vec) -> str | None:
        problem = self._problem
        problem.anchor(state)
        try:
            problem.residual(state, problem.controls.cheapest())
            problem.operator(state)
        except OutsideDomain as error:
            return str(error)
        return None
