"""An interior-point step by CG on the control alone. Each iteration takes two sweeps in time."""

import logging
import math
from typing import Protocol

from petsc4py import PETSc

from paper_problems.optimise import thresholds
from paper_problems.optimise.interior.system import Fields
from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.solvers.blocks import product

log = logging.getLogger(__name__)


class Preconditioner(Protocol):
    """About the inverse of νM + D + Sᵀ(Q + D)S, with S = A⁻¹B. It is positive definite."""

    name: str

    def update(self, weight: float, on_state: PETSc.Vec, on_control: PETSc.Vec) -> None: ...

    def __call__(self, load: PETSc.Vec) -> PETSc.Vec: ...


class OwnCost:
    """The control's own cost and barriers. That is enough unless the state has bounds."""

    name = "fieldsplit"

    def __init__(self, problem: LinearQuadraticProblem) -> None:
        self._lumped = problem.controls.lumped

    def update(self, weight: float, on_state: PETSc.Vec, on_control: PETSc.Vec) -> None:
        self._diagonal = weight * self._lumped + on_control

    def __call__(self, load: PETSc.Vec) -> PETSc.Vec:
        return load / self._diagonal


class ReducedSystem:
    """Eliminates dy and dp, and needs no more of A than its solves."""

    correctors = thresholds.CORRECTORS

    def __init__(self, problem: LinearQuadraticProblem, preconditioner: Preconditioner) -> None:
        self.name = preconditioner.name
        self.iterations = 0
        self._problem = problem
        self._preconditioner = preconditioner
        self._tolerance = thresholds.COUPLED_TOLERANCE

    def update(self, weight: float, on_state: PETSc.Vec, on_control: PETSc.Vec) -> None:
        self._weight = weight
        self._on_state = on_state
        self._on_control = on_control
        self._preconditioner.update(weight, on_state, on_control)
        self.iterations = 0

    def tighten(self) -> bool:
        was_loose = self._tolerance > thresholds.TIGHT_TOLERANCE
        self._tolerance = thresholds.TIGHT_TOLERANCE
        return was_loose

    def __call__(self, loads: Fields) -> Fields:
        problem = self._problem
        state = -problem.operator(loads.adjoint)
        adjoint = problem.operator(self._curved(state) - loads.state, transpose=True)
        fields = Fields(state, 0 * loads.control, adjoint)
        residual = loads.control - problem.on_control(adjoint)
        direction = self._preconditioner(residual)
        square = first_square = residual.dot(direction)
        for count in range(thresholds.MAX_REDUCED_ITERATIONS):
            if not self._tolerance**2 * first_square < square < math.inf:
                break
            log.debug("interior point: CG iteration %d", self.iterations + 1)
            along, image = self._along(direction)
            self.iterations += 1
            curvature = direction.dot(image)
            if not curvature > 0:  # Q is not definite, but the first direction leads downhill
                return fields if count else fields.plus(1, along)
            fields = fields.plus(square / curvature, along)
            residual -= square / curvature * image
            preconditioned = self._preconditioner(residual)
            earlier_square, square = square, residual.dot(preconditioned)
            direction = preconditioned + square / earlier_square * direction
            PETSc.garbage_cleanup(residual.comm)
        return fields

    def _along(self, direction: PETSc.Vec) -> tuple[Fields, PETSc.Vec]:
        """The changes that go with this one of the control, and the matrix times it."""
        problem = self._problem
        state = problem.response(direction)
        adjoint = problem.operator(self._curved(state), transpose=True)
        own = (
            self._weight * product(problem.controls.mass, direction) + self._on_control * direction
        )
        return Fields(state, direction, adjoint), own + problem.on_control(adjoint)

    def _curved(self, state: PETSc.Vec) -> PETSc.Vec:
        """(Q + D) times a state."""
        return product(self._problem.misfit_matrix, state) + self._on_state * state
