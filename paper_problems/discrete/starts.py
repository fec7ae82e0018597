"""First states for a nonlinear equation, from the problem's own data.

The first is what the observations ask for, made smooth. The next solves the equation for a simple
control, from a level that the data suggest. All have the Dirichlet values.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from forms import common as forms
from meshes.geometry import bounding_box
from meshes.parallel import extrema
from paper_problems.discrete.bounds import nodal_values
from paper_problems.discrete.discretisation import Discretisation
from paper_problems.discrete.linearisation import NonlinearDiscretisation
from paper_problems.errors import ConvergenceError, InputError
from paper_problems.model.equation import without_unique_solution
from paper_problems.model.observation import Target
from paper_problems.model.types import Datum
from paper_problems.optimise import thresholds
from paper_problems.optimise.nonlinear.newton import StateSolver
from paper_problems.optimise.nonlinear.problem import OutsideDomain, Start
from paper_problems.optimise.problem import largest_violation
from paper_problems.solvers.assembly import integrate
from paper_problems.solvers.blocks import like, scaled
from paper_problems.solvers.symmetry import mark_symmetry

#: A start is smooth over this share of the mesh's diameter.
_SMOOTHING = 0.05
#: Far from all observations, it tends to their mean with this share of their strength.
_BACKGROUND = 1e-3
#: A solution below this share of its start is taken for zero.
_COLLAPSED = 1e-3
#: The equation is solved from at most so many levels, since it may have no solution at all.
_MOST_LEVELS = 4
#: Where the data suggest no usable level, these are tried: most equations are scaled, or in kelvin.
_LEVELS = (1, 300, 0.1, -1, 10, 1000, 0)


class Starts:
    """Those of a discretisation and its nonlinear `problem`. All methods are collective.

    Args:
        levels: Values of the state that the coefficients' data suggest.
    """

    def __init__(
        self, p1: Discretisation[Any], problem: NonlinearDiscretisation, levels: Sequence[float]
    ) -> None:
        self._p1 = p1
        self._unknowns = p1.states.unknowns
        self._problem = problem
        self._levels = levels

    def given(self, guess: Datum) -> Start:
        """The user's own start, as it is."""
        domain = self._p1.states.equation.domain
        values = nodal_values("guess", guess, domain, self._unknowns, domain.cells_in(None))
        state = like(self._unknowns.zeros(), values)
        if flaw := self._pole_or_flaw(state):
            raise InputError(f"guess: at this state, {flaw}")
        return Start(state, self._problem.controls.cheapest())

    def near(self, state: PETSc.Vec, control: PETSc.Vec) -> list[Start]:
        """A coarser mesh's optimum, unless no step can begin there."""
        state = self._within_bounds(state)
        return [] if self._flaw_at(state) else [Start(state, control, is_near=True)]

    def __iter__(self) -> Iterator[Start]:
        """A few usable starts. Raises `InputError` if there is none."""
        flaws = []
        if (wanted := self._wanted()) is not None:
            flaws.append(self._pole_or_flaw(wanted))
        has_wanted = flaws == [None]
        if has_wanted:
            yield Start(wanted, self._problem.controls.cheapest())
        first = None
        for level in islice(self._usable_levels(flaws), _MOST_LEVELS):
            first = first or level
            if solved := self._solved(level):
                # A solution of the equation is the better start, unless it is beyond the bounds.
                is_beyond = largest_violation(self._problem.state_bounds, solved.state) > 0
                starts = [level, solved] if is_beyond else [solved, level]
                yield from [solved] if has_wanted else starts
                return
        if first:
            yield first
        elif not has_wanted:
            raise InputError(f"guess: found no start. At every state that was tried, {flaws[0]}")

    def _usable_levels(self, flaws: list[str | None]) -> Iterator[Start]:
        """Nearly constant states. The others' `flaws` are added to that list."""
        for level in dict.fromkeys((*self._boundary_levels(), *self._levels, *_LEVELS)):
            state = self._within_bounds(self._smoothed(level))
            flaws.append(self._pole_or_flaw(state))
            if not flaws[-1]:
                yield Start(state, self._problem.controls.cheapest())

    def _pole_or_flaw(self, state: PETSc.Vec) -> str | None:
        """Between its own level and the Dirichlet values, a start may also span a pole."""
        values = self._p1.states.function(state).x.array
        self._problem.anchor(float(sum(extrema(self._unknowns.comm, values))) / 2)
        try:
            self._problem.residual(state, self._problem.controls.cheapest())
        except OutsideDomain as error:
            return str(error)
        return self._flaw_at(state)

    def _flaw_at(self, state: PETSc.Vec) -> str | None:
        """Why no step can begin there. The problem is anchored there afterwards."""
        problem = self._problem
        problem.anchor(state)
        try:
            problem.residual(state, problem.controls.cheapest())
            if piece := self._p1.states.equation.floating_piece():
                return without_unique_solution(piece)
            problem.operator(state)
        except OutsideDomain as error:
            return str(error)
        return None

    def _wanted(self) -> PETSc.Vec | None:
        """The observations of the state's values, if there are any."""
        p1 = self._p1
        pairs = zip(p1.observations, p1.misfits, strict=True)
        misfits = [misfit for each, misfit in pairs if not (isinstance(each, Target) and each.seen)]
        strength = sum(misfit.matrix.getRowSum().sum() for misfit in misfits)
        if not strength > 0:
            return None
        mean = sum(misfit.vector.sum() for misfit in misfits) / strength
        matrix, load = self._smoothing(mean, _BACKGROUND)
        for misfit in misfits:
            matrix = matrix + scaled(self._volume / strength, misfit.matrix)
            load += self._volume / strength * misfit.vector
        return self._within_bounds(self._solution(matrix, load))

    def _smoothed(self, level: float) -> PETSc.Vec:
        """A constant, but for the Dirichlet values."""
        if self._unknowns.sizes[1] == self._p1.states.space.dofmap.index_map.size_global:
            return self._unknowns.zeros() + level
        return self._solution(*self._smoothing(level, 1))

    def _smoothing(self, level: float, strength: float) -> tuple[PETSc.Mat, PETSc.Vec]:
        """The system for −length² Δy + strength (y − level) = 0.

        Its mass is lumped, so that the solution stays between the data.
        """
        states = self._p1.states
        mesh = states.space.mesh
        diameter = np.linalg.norm(np.ptp(bounding_box(states.equation.domain), axis=0))
        stiffness = forms.stiffness(states.space, fem.Constant(mesh, (_SMOOTHING * diameter) ** 2))
        pull = strength * self._unknowns.vector(ufl.TestFunction(states.space) * ufl.dx(mesh))
        matrix = self._unknowns.matrix(stiffness)
        matrix.setDiagonal(pull, PETSc.InsertMode.ADD_VALUES)
        return matrix, level * pull + self._unknowns.vector([], stiffness)

    def _solution(self, matrix: PETSc.Mat, load: PETSc.Vec) -> PETSc.Vec:
        mark_symmetry(matrix)
        return self._p1.states.operator_of(matrix)(load)

    def _within_bounds(self, state: PETSc.Vec) -> PETSc.Vec:
        if bounds := self._p1.nodal_state_bounds:
            np.clip(state.array_r, *bounds, out=state.array)
        return state

    def _boundary_levels(self) -> list[float]:
        """The middle of the Dirichlet values, and the mean of the surroundings' values."""
        states = self._p1.states
        levels = []
        if (lift := self._unknowns.lift) is not None:
            given = lift.x.array[self._unknowns.numbers < 0]
            levels.append(sum(extrema(self._unknowns.comm, given)) / 2)
        for flux in states.equation.fluxes:
            if flux.surroundings is not None:
                area = integrate(fem.Constant(states.space.mesh, 1.0) * flux.ds)
                levels.append(integrate(flux.surroundings * flux.ds) / area)
        return [level for level in levels if np.isfinite(level)]

    def _solved(self, level: Start) -> Start | None:
        """A stable state of the cheapest control, or else of none, or of one on its bounds."""
        controls = self._problem.controls
        on_bounds = [
            like(level.control, np.where(np.isfinite(bound), bound, level.control.array_r))
            for bound in (controls.lower, controls.upper)
        ]
        candidates = [controls.clip(0 * level.control), *on_bounds]
        others = [control for control in candidates if not control.equal(level.control)]
        for control in (level.control, *others):
            with suppress(ConvergenceError):
                solver = StateSolver(self._problem, control, thresholds.MANY_TRIALS)
                state = solver.solve(level.state)
                # Without heating, a radiating body ends near 0, where its derivative is singular.
                has_collapsed = state.norm() < _COLLAPSED * level.state.norm()
                if not (has_collapsed or self._flaw_at(state)) and self._problem.is_stable(state):
                    return Start(state, control)
        return None

    @cached_property
    def _volume(self) -> float:
        mesh = self._p1.states.space.mesh
        return integrate(fem.Constant(mesh, 1.0) * ufl.dx(mesh))
