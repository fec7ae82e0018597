"""First states for a nonlinear equation in time. The best ones solve it, stage by stage."""

import logging
from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from paper_problems.discrete.bounds import nodal_values
from paper_problems.discrete.time.discretisation import DiscretisationInTime
from paper_problems.discrete.time.linearisation import NonlinearEvolution
from paper_problems.errors import ConvergenceError, InputError
from paper_problems.model.types import Datum
from paper_problems.optimise.nonlinear.problem import OutsideDomain, Start
from paper_problems.solvers.space_time import stacked

log = logging.getLogger(__name__)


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
            state = self._problem.marched(control)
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

    def _flaw_at(self, state: PETSc.Vec) -> str | None:
        problem = self._problem
        problem.anchor(state)
        try:
            problem.residual(state, problem.controls.cheapest())
            problem.operator(state)
        except OutsideDomain as error:
            return str(error)
        return None
