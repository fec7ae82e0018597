"""The state equation at all stages in time."""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.discrete.state import StateEquation
from paper_problems.discrete.time.initial import initial_values
from paper_problems.model.clock import clock_in
from paper_problems.model.state import state_in
from paper_problems.model.types import Datum
from paper_problems.solvers import interruption
from paper_problems.solvers.assembly import from_rows, rows_of
from paper_problems.solvers.space_time import by_time, stacked
from paper_problems.solvers.sweep import Sweep

log = logging.getLogger(__name__)


class Evolution:
    """`operator` (y − `origin`) = `load` + the control's term, for the unknowns of all stages.

    A state's `values` are an array (time, local dof) with the Dirichlet values. Its first row is
    the initial state, and the others are the stages. All methods are collective.

    Args:
        states: The equation of one stage, which has a capacity.

    Attributes:
        function: The state in the stage that was entered last.
    """

    def __init__(self, states: StateEquation, initial: Datum) -> None:
        equation = states.equation
        assert equation.capacity is not None
        self.states = states
        self.unknowns = states.unknowns
        self.comm = equation.domain.comm
        self._capacity = equation.capacity
        self.clock = self._capacity.before.clock
        self.grid = self.clock.grid
        self.function = fem.Function(states.space) if equation.state is None else equation.state
        self.initial = initial_values(equation, initial)

    def values(self, state: PETSc.Vec) -> NDArray:
        return self.known + self.spread(state)

    def spread(self, vector: PETSc.Vec) -> NDArray:
        """Its unknowns in the layout of `values`, among zeros."""
        count = self.grid.stages
        spread = la.vector(self.states.space.dofmap.index_map, count + 1)
        by_dof = spread.array.reshape(-1, count + 1)
        by_dof[self.unknowns.owned, 1:] = by_time(vector, count).T
        spread.scatter_forward()
        return by_dof.T.copy()

    def vector(self, values: NDArray) -> PETSc.Vec:
        """The unknowns among these values."""
        return stacked(self.comm, values[1:, self.unknowns.owned])

    @cached_property
    def known(self) -> NDArray:
        """The values of a state whose unknowns are zero."""
        known = np.zeros((self.grid.stages + 1, len(self.initial)))
        known[0] = self.initial
        if (lift := self.unknowns.lift) is not None:
            for stage in self.clock.stages() if clock_in(lift) else range(self.grid.stages):
                known[stage + 1] = lift.x.array
        return known

    def enter(self, stage: int, values: NDArray) -> None:
        """Have all forms hold in this stage of a state."""
        self.clock.set(self.grid.stage_times[stage])
        before = self.grid.before
        own = slice(*before.indptr[stage : stage + 2])
        self._capacity.before.x.array[:] = before.data[own] @ values[before.indices[own]]
        self.function.x.array[:] = values[stage + 1]

    def stages(self, values: NDArray) -> Iterator[int]:
        """Enter one after the other."""
        interruption.check(self.comm)
        PETSc.garbage_cleanup(self.comm)
        for stage in range(self.grid.stages):
            self.enter(stage, values)
            yield stage

    def each[T](
        self, forms: Sequence[ufl.Form], assemble: Callable[[], T], values: NDArray | None = None
    ) -> list[T]:
        """What is assembled from these forms in each stage. If they do not change, it is one."""
        if clock_in(*forms) is None and state_in(*forms) is None:
            return [assemble()] * self.grid.stages
        results = []
        with self.unknowns.sharing_pattern():
            for stage in self.stages(self.known if values is None else values):
                log.debug("assembling at t = %.4g", self.grid.stage_times[stage])
                results.append(assemble())
        return results

    def loads(self, forms: Sequence[ufl.Form], values: NDArray | None = None) -> NDArray:
        """The sum of these linear forms, as (stage, unknown)."""
        loads = np.zeros((self.grid.stages, self.unknowns.sizes[0]))
        for form in forms:
            loads += np.array(self.each([form], partial(self.unknowns.array, form), values))
        return loads

    @cached_property
    def origin(self) -> PETSc.Vec:
        """The initial state, at all times."""
        return self.vector(np.broadcast_to(self.initial, self.known.shape))

    @cached_property
    def load(self) -> PETSc.Vec:
        """Minus the residual of the `origin`. Unlike a matrix's, its rounding creates no heat."""
        states = self.states
        equation = states.equation
        values = self.values(self.origin)
        resting = fem.Function(states.space)
        resting.x.array[:] = values[-1]
        if clock_in(self.unknowns.lift):
            resting = self.clock.replayed(states.space, list(values[1:]))
        actions = [ufl.action(form, resting) for form in equation.bilinear(states.space)]
        loads = self.loads(equation.linear(states.space), values) - self.loads(actions, values)
        if states.is_steered is not None:
            steered = states.steering.array_r * self.initial[self.unknowns.owned]
            loads = (1 - states.is_steered.array_r) * loads - steered
        return stacked(self.comm, loads)

    @cached_property
    def operator(self) -> Sweep:
        states = self.states
        forms = states.equation.bilinear(states.space)
        return self.sweep(self.each(forms, lambda: states.matrix_of(forms)))

    def uniform_warming(self) -> PETSc.Vec:
        """The load that would raise the state by 1 in each stage, if nothing were lost."""
        return stacked(
            self.comm, np.array([mass.getRowSum().array_r.copy() for mass in self._masses])
        )

    def sweep(self, matrices: Sequence[PETSc.Mat]) -> Sweep:
        """The operator with these matrices of the stages."""
        grid = self.grid
        before = grid.before[:, 1:]
        return Sweep(matrices, self._masses, before, grid.stages_per_step, self.states.operator_of)

    @cached_property
    def _masses(self) -> list[PETSc.Mat]:
        states = self.states
        forms = self._capacity.bilinear(states.space)

        def mass() -> PETSc.Mat:
            matrix = self.unknowns.matrix(forms)
            if states.is_steered is not None:
                matrix.diagonalScale(L=1 - states.is_steered)
            rows = rows_of(matrix)
            rows.eliminate_zeros()  # without convection, that leaves the diagonal
            return from_rows(self.comm, rows, self.unknowns.sizes)

        return self.each(forms, mass)
