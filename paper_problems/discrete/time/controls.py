"""A control that is constant on each step in time. Its norms are integrals over the steps."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.discrete.actuators import ActuatorSpace, Assembled, require_effect
from paper_problems.discrete.controls import ControlSpace, SteeringSpace
from paper_problems.discrete.time.evolution import Evolution
from paper_problems.model.clock import clock_in
from paper_problems.model.control import Actuators
from paper_problems.optimise.controls import ControlSet
from paper_problems.solvers.blocks import diagonal_matrix, like
from paper_problems.solvers.space_time import (
    Blocks,
    assembled,
    by_time,
    flattened,
    repeated,
    stacked,
)


class FieldInTime:
    """One of the `space`'s controls for each step. All methods are collective."""

    def __init__(self, space: ControlSpace, evolution: Evolution) -> None:
        self.space = space
        self.clock = evolution.clock
        self._evolution = evolution
        self._grid = evolution.grid

    @cached_property
    def coupling(self) -> PETSc.Mat:
        space = self.space
        if isinstance(space, SteeringSpace):
            matrices = [space.coupling] * self._grid.stages
        else:
            matrices = self._evolution.each([space.pairing], space.assemble_coupling)
        return assembled(Blocks(matrices, self._grid.step_of_stage))

    @cached_property
    def admissible(self) -> ControlSet:
        space = self.space
        control = space.description
        grid = self._grid
        bounds = self._each((control.bounds.lower, control.bounds.upper), space.bounds)
        lower, upper = (flattened(np.array(side)) for side in zip(*bounds, strict=True))
        first = space.admissible
        lengths = np.full(grid.steps, grid.step_length)
        target = sparsity = None
        if first.target is not None:
            data = space.unknowns.lift, control.target and control.target.values
            targets = self._each(data, lambda: space.target().array_r.copy())
            target = stacked(self._evolution.comm, np.array(targets))
        if first.sparsity is not None:
            sparsity = flattened(np.outer(lengths, first.sparsity))
        cells = np.arange(len(lower))[:, None] if first.is_diagonal else None
        mass = repeated(first.mass, lengths)
        return ControlSet(mass, lower, upper, cells, target=target, sparsity=sparsity)

    def steps(self, control: PETSc.Vec) -> Iterator[PETSc.Vec]:
        """Each step's part of it, with the clock at that step."""
        rows = by_time(control, self._grid.steps)
        zeros = self.space.unknowns.zeros()
        for step in self.clock.through(self._grid.control_times):
            yield like(zeros, rows[step])

    def squared_distance(self, control: PETSc.Vec) -> float:
        return self._grid.step_length * sum(map(self.space.squared_distance, self.steps(control)))

    def absolute_sum(self, control: PETSc.Vec) -> float:
        return self._grid.step_length * sum(map(self.space.absolute_sum, self.steps(control)))

    def _each[T](self, data: object, compute: Callable[[], T]) -> list[T]:
        """What is computed from these data in each step."""
        if clock := clock_in(data):
            return [compute() for _ in clock.through(self._grid.control_times)]
        return [compute()] * self._grid.steps


class AmplitudesInTime:
    """Rank 0 owns them all. All methods are collective."""

    def __init__(self, space: ActuatorSpace, actuators: Actuators, evolution: Evolution) -> None:
        self.space = space
        self.names = space.names
        self.actuators = actuators
        self.clock = evolution.clock
        self._evolution = evolution
        self._grid = evolution.grid
        self._owned = slice(None if evolution.comm.rank == 0 else 0)

    @cached_property
    def by_stage(self) -> list[Assembled]:
        space = self.space
        clock = clock_in(self.actuators.shapes, space.load_form)
        if clock is None:
            by_stage = [space.assemble()] * self._grid.stages
        else:
            by_stage = [space.assemble() for _ in clock.stages()]
        require_effect(space.names, np.sum([each.sizes for each in by_stage], axis=0))
        return by_stage

    @cached_property
    def coupling(self) -> PETSc.Mat:
        matrices = [each.coupling for each in self.by_stage]
        return assembled(Blocks(matrices, self._grid.step_of_stage))

    @cached_property
    def admissible(self) -> ControlSet:
        actuators = self.actuators
        lengths = self.vector(np.full(actuators.lower.shape, self._grid.step_length))
        return ControlSet(
            diagonal_matrix(lengths),
            flattened(actuators.lower)[self._owned],
            flattened(actuators.upper)[self._owned],
            np.arange(lengths.local_size)[:, None],
            target=self.vector(actuators.target) if actuators.target.any() else None,
            sparsity=actuators.sparsity * lengths.array_r if actuators.sparsity else None,
            are_amplitudes=True,
        )

    def vector(self, amplitudes: NDArray) -> PETSc.Vec:
        """From an array (step, actuator)."""
        return stacked(self._evolution.comm, amplitudes[:, self._owned])

    def amplitudes(self, control: PETSc.Vec) -> NDArray:
        """That array, on all ranks."""
        return self._evolution.comm.bcast(by_time(control, self._grid.steps))

    def squared_distance(self, control: PETSc.Vec) -> float:
        squares = (self.amplitudes(control) - self.actuators.target) ** 2
        return self._grid.step_length * float(squares.sum())

    def absolute_sum(self, control: PETSc.Vec) -> float:
        return self._grid.step_length * float(np.abs(self.amplitudes(control)).sum())
