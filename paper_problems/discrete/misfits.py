"""Observations as matrices.

For the state's unknowns y, the squared misfit is yᵀ `matrix` y − 2 `vector`ᵀy + a constant.
"""

import operator
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.core.expr import Expr

from paper_problems.model.observation import Integral, Observation, Readings, Target
from paper_problems.solvers.assembly import Unknowns, from_entries, integrate
from paper_problems.solvers.blocks import diagonal_matrix, like, transposed_product


class IntegralMisfit:
    def __init__(self, states: Unknowns, observation: Integral) -> None:
        self._states = states
        self._observation = observation
        self._bilinear = observation.bilinear(states.space)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        return self._states.matrix(self._bilinear)

    @cached_property
    def vector(self) -> PETSc.Vec:
        return self.vector_around(self._states.lift)

    def vector_around(self, state: fem.Function | None) -> PETSc.Vec:
        """`vector`, for unknowns that are the change from this state. None stands for zero."""
        if state is None:
            return self._load
        return self._load - self._states.vector(ufl.action(self._bilinear, state))

    @cached_property
    def _load(self) -> PETSc.Vec:
        return self._states.vector(self._observation.linear(self._states.space))

    def squared_misfit(self, state: fem.Function) -> float:
        return integrate(self._observation.squared_misfit(state))


class Distance(IntegralMisfit):
    """The misfit of a `Target`, from that target's parts. Version 0.2.0 has released this name."""

    def __init__(
        self,
        states: Unknowns,
        target: Expr,
        measure: ufl.Measure,
        seen: Callable[[Expr], Expr] | None = None,
    ) -> None:
        super().__init__(states, Target(target, measure, seen))


class PointMisfit:
    """The squared misfit of `Readings` is ‖`reader` y − `wanted`‖².

    The rows of those two are each rank's `held` readings.
    """

    def __init__(self, states: Unknowns, observation: Readings) -> None:
        self.held = observation.held
        self.readings = np.nan_to_num(observation.readings)
        scales = len(self.readings) ** -0.5 if observation.scales is None else observation.scales
        self.scales = np.where(np.isnan(observation.readings), 0, scales)
        self._comm = states.comm
        self._dofs = states.space.dofmap.list[observation.cells[:, None], observation.corners]
        self._weights = observation.weights

        own_scales = self.scales[self.held]
        columns = states.numbers[self._dofs]
        self.reader = from_entries(columns, self._weights * own_scales[:, None], states)
        fixed = 0 if states.lift is None else self._values(states.lift)
        wanted = own_scales * (self.readings[self.held] - fixed)
        self.wanted = like(self.reader.createVecLeft(), wanted)
        self.matrix = self.reader.transposeMatMult(self.reader)
        self.vector = transposed_product(self.reader, self.wanted)

    def fitted(self, state: fem.Function) -> NDArray:
        """What would be read from this state, on all ranks."""
        values = np.zeros(len(self.readings))
        values[self.held] = self._values(state)
        return self._comm.allreduce(values)

    def squared_misfit(self, state: fem.Function) -> float:
        return float(np.sum((self.scales * (self.fitted(state) - self.readings)) ** 2))

    def _values(self, state: fem.Function) -> NDArray:
        return np.sum(state.x.array[self._dofs] * self._weights, axis=1)


type Misfit = IntegralMisfit | PointMisfit


def misfit_of(states: Unknowns, observation: Observation) -> Misfit:
    if isinstance(observation, Readings):
        return PointMisfit(states, observation)
    return IntegralMisfit(states, observation)


def summed(zeros: PETSc.Vec, misfits: Sequence[Any]) -> tuple[PETSc.Mat, PETSc.Vec]:
    """The matrix and the vector of all of them together. There may be none."""
    matrices = [misfit.matrix for misfit in misfits] or [diagonal_matrix(zeros)]
    return reduce(operator.add, matrices), sum((misfit.vector for misfit in misfits), start=zeros)
