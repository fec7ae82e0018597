"""A description in P1, with the solvers that suit its equation. All methods are collective."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any

from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.discrete import doubts
from paper_problems.discrete.discretisation import Discretisation, discretise
from paper_problems.discrete.inlets import check_inlets
from paper_problems.discrete.linearisation import NonlinearDiscretisation
from paper_problems.discrete.starts import Starts
from paper_problems.discrete.time.discretisation import DiscretisationInTime
from paper_problems.discrete.time.doubts import Growth, overshoot
from paper_problems.discrete.time.linearisation import NonlinearEvolution
from paper_problems.discrete.time.starts import StartsInTime
from paper_problems.errors import OWN_FILES, AccuracyWarning, ConvergenceError, InputError
from paper_problems.model.description import Description
from paper_problems.optimal_control.coarse_optimum import CoarseOptimum
from paper_problems.optimal_control.description import PREFIX, Described
from paper_problems.optimise import thresholds
from paper_problems.optimise.nonlinear.newton import StateSolver
from paper_problems.optimise.nonlinear.problem import NonlinearProblem, Start
from paper_problems.optimise.nonlinear.restarts import NonlinearOptimiser
from paper_problems.optimise.nonlinear.widths import narrowed
from paper_problems.optimise.optimiser import Optimiser, Settings
from paper_problems.optimise.problem import LinearQuadraticProblem

type P1 = Discretisation[Any] | DiscretisationInTime


class Linear:
    """Its problem is its own linearisation."""

    is_affine = True

    def __init__(self, p1: P1, coarse: CoarseOptimum | None = None) -> None:
        self.p1 = p1
        self._coarse = coarse

    def optimiser(self, settings: Settings) -> Optimiser:
        start = self._coarse and self._coarse.control_in(self.p1)
        return Optimiser(self.p1.problem, self.p1.squared_misfit, settings, start)

    def state(self, control: PETSc.Vec) -> PETSc.Vec:
        return self.p1.problem.state(control)

    def linearised(self, state: PETSc.Vec) -> LinearQuadraticProblem:
        return self.p1.problem

    def assume(self, state: PETSc.Vec) -> None:
        """No coefficient depends on it."""

    def flaw(self, state: PETSc.Vec) -> str | None:
        """All was checked before the solve."""
        return None

    def warn_of(self, state: PETSc.Vec, is_solved: bool = True) -> None:
        _warn(self.p1, [_overshoot(self.p1, state)])


class Nonlinear(ABC):
    """Its equation is upwinded for the first start, so that the discrete problem stays the same."""

    p1: P1
    _problem: NonlinearProblem

    def __init__(self, described: Described) -> None:
        description = described.description
        self._described = described
        starts = self._discretise(description)
        first = next(starts)
        self.assume(first.state)
        equation = description.equation.around_state()
        if equation.convection is not None:
            starts = self._discretise(replace(description, equation=equation))
            first = next(starts)
        self._first = first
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

        for start in self._starts_for(control):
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

    def warn_of(self, state: PETSc.Vec, is_solved: bool = True) -> None:
        """Of what makes a state doubtful. If it solves no equation, that may tell why."""
        equation = self.p1.states.equation
        values = self._values(state)
        remarks = [
            self._instability(state) if is_solved else None,
            _overshoot(self.p1, state),
            doubts.rounded(self._described.kinks),
            doubts.weak_upwinding(equation),
            *(doubts.beyond_table(equation, table, values) for table in self._described.tables),
        ]
        _warn(self.p1, remarks)

    def flaw(self, state: PETSc.Vec) -> str | None:
        """Why an optimum with this state cannot be trusted, whatever the optimiser says."""
        return None

    @abstractmethod
    def _instability(self, state: PETSc.Vec) -> str | None: ...

    @abstractmethod
    def assume(self, state: PETSc.Vec) -> None:
        """Have the equation's coefficients hold at this state."""

    @abstractmethod
    def _discretise(self, description: Description[Any]) -> Iterator[Start]:
        """Set `p1` and the problem, and return their starts."""

    @abstractmethod
    def _values(self, state: PETSc.Vec) -> NDArray: ...

    def _starts_for(self, control: PETSc.Vec) -> Iterator[Start]:
        return self._starts

    def _chosen(self, starts: Starts | StartsInTime) -> Iterator[Start]:
        guess = self._described.guess
        if guess is None:
            yield from starts
        else:
            yield starts.given(guess)


class _Stationary(Nonlinear):
    p1: Discretisation[Any]
    _problem: NonlinearDiscretisation

    def __init__(self, described: Described, coarse: CoarseOptimum | None) -> None:
        self._coarse = coarse
        super().__init__(described)
        if self.p1.states.equation.convection is not None:
            check_inlets(self.p1.states, self._problem.operator(self._first.state))

    def assume(self, state: PETSc.Vec) -> None:
        self._problem.assume(state)

    def _discretise(self, description: Description[Any]) -> Iterator[Start]:
        self.p1 = discretise(description, PREFIX)
        self._problem = NonlinearDiscretisation(self.p1, self._described.kinks)
        levels = [level for each in self._described.tables for level in each.table.levels]
        starts = Starts(self.p1, self._problem, levels)
        near = []
        if coarse := self._coarse:
            near = starts.near(coarse.state_in(self.p1), coarse.control_in(self.p1))
        return chain(near, self._chosen(starts))

    def _values(self, state: PETSc.Vec) -> NDArray:
        return self.p1.states.function(state).x.array

    def _instability(self, state: PETSc.Vec) -> str | None:
        return doubts.instability(self._problem, state)


class _InTime(Nonlinear):
    p1: DiscretisationInTime
    _problem: NonlinearEvolution

    def __init__(self, described: Described) -> None:
        super().__init__(described)
        self._latest_growth: tuple[PETSc.Vec, Growth] | None = None
        if self.is_affine and (flaw := self.flaw(self._first.state)):  # all states have it
            raise InputError(flaw)

    def flaw(self, state: PETSc.Vec) -> str | None:
        if self._problem.reached_instead(state) is not None:
            return (
                "steps: are so long that each has several solutions, and the optimum is not on the "
                "one that the state would take. Take more, or bound the state"
            )
        return self._growth(state).failure

    def assume(self, state: PETSc.Vec) -> None:
        """At the end."""
        evolution = self.p1.evolution
        evolution.enter(evolution.grid.stages - 1, self._values(state))

    def _discretise(self, description: Description[Any]) -> Iterator[Start]:
        self.p1 = DiscretisationInTime(description, PREFIX)
        self._problem = NonlinearEvolution(self.p1, self._described.kinks)
        _ = self.p1.nodal_state_bounds  # their errors should not wait for a solve
        return self._chosen(StartsInTime(self.p1, self._problem))

    def _values(self, state: PETSc.Vec) -> NDArray:
        return self.p1.evolution.values(state)

    def _instability(self, state: PETSc.Vec) -> str | None:
        growth = self._growth(state)
        return growth.failure or growth.doubt

    def _growth(self, state: PETSc.Vec) -> Growth:
        if self._latest_growth is None or self._latest_growth[0] is not state:
            growth = Growth.of(self.p1.evolution, self._problem.operator(state))
            self._latest_growth = state, growth
        return self._latest_growth[1]

    def _starts_for(self, control: PETSc.Vec) -> Iterator[Start]:
        with suppress(ConvergenceError):
            yield Start(self._problem.marched(control), control)
        yield from self._starts


def _overshoot(p1: P1, state: PETSc.Vec) -> str | None:
    if isinstance(p1, Discretisation):
        return None
    return overshoot(p1.evolution, p1.evolution.values(state))


def _warn(p1: P1, remarks: list[str | None]) -> None:
    if p1.states.equation.domain.comm.rank == 0:
        for remark in filter(None, remarks):
            warnings.warn(remark, AccuracyWarning, skip_file_prefixes=OWN_FILES)


def discretised(described: Described, coarse: CoarseOptimum | None = None) -> Linear | Nonlinear:
    description = described.description
    equation = description.equation
    if equation.state is not None:
        return _Stationary(described, coarse) if described.clock is None else _InTime(described)
    if described.guess is not None and equation.domain.comm.rank == 0:
        remark = "guess: has no effect, since no coefficient depends on the state"
        warnings.warn(remark, AccuracyWarning, stacklevel=2)
    if described.clock is not None:
        return Linear(DiscretisationInTime(description, PREFIX))
    p1 = discretise(description, PREFIX)
    if equation.convection is not None:
        check_inlets(p1.states, p1.states.operator)
    return Linear(p1, coarse)
