"""The `LinearQuadraticProblem` of a description in time."""

from functools import cached_property
from typing import Any

from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.discrete.discretisation import discretise
from paper_problems.discrete.misfits import summed
from paper_problems.discrete.time.bounds import bounds_by_stage
from paper_problems.discrete.time.controls import AmplitudesInTime, FieldInTime
from paper_problems.discrete.time.evolution import Evolution
from paper_problems.discrete.time.misfits import MisfitInTime, misfit_in_time
from paper_problems.model.control import Actuators
from paper_problems.model.description import Description
from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.solvers.space_time import flattened


class DiscretisationInTime:
    """Like a `Discretisation`, for the unknowns of all times. All methods are collective.

    Attributes:
        stage: That of one stage, whose forms follow the clock.
    """

    def __init__(self, description: Description[Any], prefix: str) -> None:
        assert description.initial is not None
        self.stage = stage = discretise(description, prefix)
        self._observations = description.observations
        self.states = stage.states
        self.state_bounds = description.state_bounds
        self.evolution = evolution = Evolution(stage.states, description.initial)
        self.controls: AmplitudesInTime | FieldInTime
        if isinstance(description.control, Actuators):
            self.controls = AmplitudesInTime(stage.controls, description.control, evolution)
        else:
            self.controls = FieldInTime(stage.controls, evolution)

    @cached_property
    def problem(self) -> LinearQuadraticProblem:
        state_bounds = self.nodal_state_bounds  # their errors should not wait for the assembly
        evolution = self.evolution
        misfit_matrix, misfit_vector = summed(0 * evolution.origin, self.misfits)
        return LinearQuadraticProblem(
            operator=evolution.operator,
            origin=evolution.origin,
            load=evolution.load,
            controls=self.controls.admissible,
            coupling=self.controls.coupling,
            misfit_matrix=misfit_matrix,
            misfit_vector=misfit_vector,
            state_bounds=state_bounds,
        )

    @cached_property
    def misfits(self) -> list[MisfitInTime]:
        return [misfit_in_time(self.evolution, each) for each in self._observations]

    @cached_property
    def nodal_state_bounds(self) -> tuple[NDArray, NDArray] | None:
        if not self.state_bounds.given:
            return None
        lower, upper = bounds_by_stage(self.evolution, self.state_bounds)
        return flattened(lower), flattened(upper)

    def squared_misfits(self, state: PETSc.Vec) -> list[float]:
        """That of each observation."""
        values = self.evolution.values(state)
        return [misfit.squared_misfit(values) for misfit in self.misfits]

    def squared_misfit(self, state: PETSc.Vec) -> float:
        return sum(self.squared_misfits(state))
