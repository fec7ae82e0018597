"""A description in P1, with the solvers that suit its equation. All methods are collective."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain

from petsc4py import PETSc

from paper_problems.discrete import doubts
from paper_problems.discrete.discretisation import discretise
from paper_problems.discrete.inlets import check_inlets
from paper_problems.discrete.linearisation import NonlinearDiscretisation
from paper_problems.discrete.starts import Starts
from paper_problems.errors import AccuracyWarning, ConvergenceError
from paper_problems.model.types import Datum
from paper_problems.optimal_control.description import PREFIX, Described
from paper_problems.optimise import thresholds
from paper_problems.optimise.nonlinear.newton import StateSolver
from paper_problems.optimise.nonlinear.problem import Start
from paper_problems.optimise.nonlinear.restarts import NonlinearOptimiser
from paper_problems.optimise.nonlinear.widths import narrowed
from paper_problems.optimise.optimiser import Optimiser, Settings
from paper_problems.optimise.problem import LinearQuadraticProblem


class Linear:
    """Its problem is its own linearisation."""

    is_affine = True

    def __init__(self, described: Described) -> None:
        self.p1 = discretise(described.description, PREFIX)
        if self.p1.states.equation.convection is not None:
            check_inlets(self.p1.states, self.p1.states.operator)

    def optimiser(self, settings: Settings) -> Optimiser:
        return Optimiser(self.p1.problem, self.p1.squared_misfit, settings)

    def state(self, control: PETSc.Vec) -> PETSc.Vec:
        return self.p1.problem.state(control)

    def linearised(self, state: PETSc.Vec) -> LinearQuadraticProblem:
        return self.p1.problem

    def assume(self, state: PETSc.Vec) -> None:
        """No coefficient depends on it."""

    def warn_of(self, state: PETSc.Vec, is_solved: bool = True) -> None:
        """All was checked before the solve."""


class Nonlinear:
    """Its equation is upwinded for the first start, so that the discrete problem stays the same."""

    def __init__(self, described: Described, guess: Datum | None) -> None:
        description = described.description
        self._tables = described.tables
        self._kinks = described.kinks
        self._guess = guess
        self.p1 = discretise(description, PREFIX)
        self._problem = NonlinearDiscretisation(self.p1, self._kinks)
        starts = self._new_starts()
        first = next(starts)
        self.assume(first.state)
        equation = description.equation.around_state()
        if equation.convection is not None:
            self.p1 = discretise(replace(description, equation=equation), PREFIX)
            self._problem = NonlinearDiscretisation(self.p1, self._kinks)
            check_inlets(self.p1.states, self._problem.operator(first.state))
            starts = self._new_starts()
            first = next(starts)
        self._starts = chain([first], starts)

    @property
    def is_affine(self) -> bool:
        return self._problem.is_affine

    def optimiser(self, settings: Settings) -> NonlinearOptimiser:
        return NonlinearOptimiser(self._problem, self._starts, settings)

    def state(self, control: PETSc.Vec) -> PETSc.Vec:
        """The first solution that Newton's method finds, if need be with rounded kinks."""
        problem = self._problem

        def solve(start: Start) -> Start:
            solver = StateSolver(problem, control, thresholds.MANY_TRIALS)
            return Start(solver.solve(start.state), control)

        for start in self._starts:
            problem.anchor(start.state)
            sharp = None
            with suppress(ConvergenceError):
                sharp = solve(start)
            # A jump must be rounded for the gradient to see it.
            if sharp and not problem.spans_jump(sharp.state):
                return sharp.state
            if problem.has_kinks and (rounded := narrowed(problem, sharp or start, solve)):
                return rounded.state
        raise ConvergenceError(
            "the equation seems to have no solution for this control. If it has one, give a "
            "`guess` near that"
        )

    def linearised(self, state: PETSc.Vec) -> LinearQuadraticProblem:
        return self._problem.linearised(state).problem

    def assume(self, state: PETSc.Vec) -> None:
        """Have the equation's coefficients hold at this state."""
        self._problem.assume(state)

    def warn_of(self, state: PETSc.Vec, is_solved: bool = True) -> None:
        """Of what makes a state doubtful. If it solves no equation, that may tell why."""
        states = self.p1.states
        remarks = [
            doubts.instability(self._problem, state) if is_solved else None,
            doubts.rounded(self._kinks),
            doubts.weak_upwinding(states.equation),
            *(doubts.beyond_table(states.equation, table) for table in self._tables),
        ]
        if states.equation.domain.comm.rank == 0:
            for remark in filter(None, remarks):
                warnings.warn(remark, AccuracyWarning, stacklevel=5)

    def _new_starts(self) -> Iterator[Start]:
        levels = [level for each in self._tables for level in each.table.levels]
        starts = Starts(self.p1, self._problem, levels)
        return iter(starts if self._guess is None else [starts.given(self._guess)])


def discretised(described: Described, guess: Datum | None) -> Linear | Nonlinear:
    if described.description.equation.state is not None:
        return Nonlinear(described, guess)
    if guess is not None and described.description.equation.domain.comm.rank == 0:
        remark = "guess: has no effect, since no coefficient depends on the state"
        warnings.warn(remark, AccuracyWarning, stacklevel=2)
    return Linear(described)
