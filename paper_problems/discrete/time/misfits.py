"""Observations in time as matrices, like those of `paper_problems.discrete.misfits`."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from forms.jit import compile_form
from paper_problems.discrete.misfits import IntegralMisfit
from paper_problems.discrete.time.evolution import Evolution
from paper_problems.model.logs import Log
from paper_problems.model.observation import FinalTarget, Integral
from paper_problems.solvers.assembly import from_rows, integrate
from paper_problems.solvers.blocks import like, transposed_product
from paper_problems.solvers.space_time import Blocks, assembled, repeated, stacked


class IntegratedMisfit:
    """An `Integral`'s, integrated over time.

    Args:
        around: The values of the state, if the observation's own forms depend on that.
    """

    def __init__(
        self, evolution: Evolution, observation: Integral, around: NDArray | None = None
    ) -> None:
        self._evolution = evolution
        self._observation = observation
        self._around = around
        self._bilinear = observation.bilinear(evolution.states.space)
        self._weights = evolution.grid.weights

    @cached_property
    def matrix(self) -> PETSc.Mat:
        evolution = self._evolution
        form = self._bilinear
        matrices = evolution.each([form], lambda: evolution.unknowns.matrix(form), self._around)
        return assembled(Blocks(matrices, sparse.diags_array(self._weights)))

    @cached_property
    def vector(self) -> PETSc.Vec:
        evolution = self._evolution
        linear = self._observation.linear(evolution.states.space)
        loads = evolution.loads([linear], self._around)
        if (lift := evolution.unknowns.lift) is not None:
            loads -= evolution.loads([ufl.action(self._bilinear, lift)], self._around)
        return stacked(evolution.comm, self._weights[:, None] * loads)

    def squared_misfit(self, values: NDArray) -> float:
        total = 0.0
        for stage in self._evolution.stages(values):
            total += self._weights[stage] * fem.assemble_scalar(self._square)
        return float(self._evolution.comm.allreduce(total))

    @cached_property
    def _square(self) -> fem.Form:
        return compile_form(self._observation.squared_misfit(self._evolution.function))


class FinalMisfit:
    """Its target is read at the very end, and not just before it as a step's data are."""

    def __init__(self, evolution: Evolution, target: FinalTarget) -> None:
        self._evolution = evolution
        self._square = target.squared_misfit(evolution.function)
        evolution.clock.set(evolution.grid.duration)
        at_end = IntegralMisfit(evolution.unknowns, target)
        is_last = np.zeros(evolution.grid.stages)
        is_last[-1] = 1
        self.matrix = repeated(at_end.matrix, is_last)
        self.vector = stacked(evolution.comm, np.outer(is_last, at_end.vector.array_r))

    def squared_misfit(self, values: NDArray) -> float:
        evolution = self._evolution
        evolution.clock.set(evolution.grid.duration)
        evolution.function.x.array[:] = values[-1]
        return integrate(self._square)


class LogMisfit:
    """A reading is compared with the state between the two steps around it, which is linear."""

    def __init__(self, evolution: Evolution, log: Log) -> None:
        points = log.points
        self.log = log
        self.readings = log.readings
        self._comm = evolution.comm
        self._dofs = evolution.states.space.dofmap.list[points.cells[:, None], points.corners]
        places = np.full(len(log.names), -1)
        places[points.held] = np.arange(len(points.held))
        self._held = np.flatnonzero(places[log.sensors] >= 0)
        own_places = places[log.sensors[self._held]]
        times, shares = evolution.grid.interpolation(log.times[self._held])
        # These have the axes (reading, time, corner).
        self._indices = times[:, :, None], self._dofs[own_places, None, :]
        self._weights = shares[:, :, None] * points.weights[own_places, None, :]

        scale = len(log.readings) ** -0.5
        reader = self._reader(evolution, scale)
        wanted = scale * (log.readings[self._held] - self._own_values(evolution.known))
        self.matrix = reader.transposeMatMult(reader)
        self.vector = transposed_product(reader, like(reader.createVecLeft(), wanted))

    def fitted(self, values: NDArray) -> NDArray:
        """What would be read from a state with these values, on all ranks."""
        fitted = np.zeros(len(self.readings))
        fitted[self._held] = self._own_values(values)
        return self._comm.allreduce(fitted)

    def at_sensors(self, values: NDArray) -> NDArray:
        """Each row of these values at each sensor, on all ranks."""
        points = self.log.points
        found = np.zeros((len(values), len(self.log.names)))
        found[:, points.held] = np.sum(values[:, self._dofs] * points.weights, axis=2)
        return self._comm.allreduce(found)

    def squared_misfit(self, values: NDArray) -> float:
        return float(np.mean((self.fitted(values) - self.readings) ** 2))

    def _own_values(self, values: NDArray) -> NDArray:
        return np.sum(values[self._indices] * self._weights, axis=(1, 2))

    def _reader(self, evolution: Evolution, scale: float) -> PETSc.Mat:
        count = evolution.grid.stages
        times, dofs = self._indices
        numbers = evolution.unknowns.numbers[dofs].astype(np.int64)
        is_unknown = (times > 0) & (numbers >= 0) & (self._weights != 0)
        rows, _, _ = np.nonzero(is_unknown)
        columns = (count * numbers + times - 1)[is_unknown]
        local, size = (count * each for each in evolution.unknowns.sizes)
        entries = scale * self._weights[is_unknown], (rows, columns)
        matrix = sparse.csr_array(entries, (len(self._held), size))
        matrix.sort_indices()
        return from_rows(self._comm, matrix, (local, size))


type MisfitInTime = IntegratedMisfit | FinalMisfit | LogMisfit


def misfit_in_time(evolution: Evolution, observation: Integral | Log) -> MisfitInTime:
    if isinstance(observation, Log):
        return LogMisfit(evolution, observation)
    if isinstance(observation, FinalTarget):
        return FinalMisfit(evolution, observation)
    return IntegratedMisfit(evolution, observation)
