"""The one P1 discretisation, which turns a `Description` into a `LinearQuadraticProblem`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, overload

from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.discrete.actuators import ActuatorSpace
from paper_problems.discrete.bounds import nodal_bounds, require_feasible
from paper_problems.discrete.controls import ControlSpace, FreeControlSpace, SteeringSpace
from paper_problems.discrete.misfits import Misfit, misfit_of, summed
from paper_problems.discrete.state import StateEquation
from paper_problems.model.bounds import Bounds
from paper_problems.model.control import Actuators, Control, FreeControl
from paper_problems.model.description import Description
from paper_problems.model.observation import Observation
from paper_problems.optimise.problem import LinearQuadraticProblem


@dataclass(frozen=True)
class Discretisation[C: (ControlSpace, FreeControlSpace, ActuatorSpace)]:
    """The parts of a problem, each assembled on first use. All methods are collective.

    A copy by `dataclasses.replace` shares the matrices of the parts that it keeps.
    """

    states: StateEquation
    controls: C
    observations: tuple[Observation, ...]
    state_bounds: Bounds

    @cached_property
    def problem(self) -> LinearQuadraticProblem:
        with self.states.unknowns.sharing_pattern():
            misfit_matrix, misfit_vector = summed(self.states.unknowns.zeros(), self.misfits)
            return LinearQuadraticProblem(
                controls=self.controls.admissible,
                coupling=self.controls.coupling,
                operator=self.states.operator,
                load=self.controls.load(self.states.load),
                misfit_matrix=misfit_matrix,
                misfit_vector=misfit_vector,
                state_bounds=self.nodal_state_bounds,
            )

    @cached_property
    def misfits(self) -> list[Misfit]:
        return [misfit_of(self.states.unknowns, observation) for observation in self.observations]

    @cached_property
    def nodal_state_bounds(self) -> tuple[NDArray, NDArray] | None:
        if not self.state_bounds.given:
            return None
        domain = self.states.equation.domain
        require_feasible(self.state_bounds, domain, self.states.unknowns)
        return nodal_bounds(self.state_bounds, domain, self.states.unknowns)

    def forget_solvers(self) -> None:
        """Free the equation's matrix and its factors or levels. They are made anew if needed."""
        vars(self).pop("problem", None)
        self.states.forget_solver()

    def squared_misfit(self, state: PETSc.Vec) -> float:
        """The sum over the observations. Unlike yᵀQ y − 2 qᵀy, it loses no digits near zero."""
        return sum(self.squared_misfits(state))

    def squared_misfits(self, state: PETSc.Vec) -> list[float]:
        function = self.states.function(state)
        return [misfit.squared_misfit(function) for misfit in self.misfits]


@overload
def discretise(
    description: Description[Control], prefix: str, states: StateEquation | None = None
) -> Discretisation[ControlSpace]: ...


@overload
def discretise(
    description: Description[FreeControl], prefix: str, states: StateEquation | None = None
) -> Discretisation[FreeControlSpace]: ...


@overload
def discretise(
    description: Description[Actuators], prefix: str, states: StateEquation | None = None
) -> Discretisation[ActuatorSpace]: ...


def discretise(
    description: Description, prefix: str, states: StateEquation | None = None
) -> Discretisation:
    """Number the unknowns of the state and of the control.

    Args:
        prefix: The problem's options prefix. The state's solver has it with `state_`.
        states: The description's equation in P1, if the caller has that already.
    """
    states = states or StateEquation(description.equation, prefix + "state_")
    controls = _control_space(description.control, states, prefix)
    return Discretisation(states, controls, description.observations, description.state_bounds)


def _control_space(
    control: Control | FreeControl | Actuators, states: StateEquation, prefix: str
) -> Any:
    equation = states.equation
    match control:
        case FreeControl():
            return FreeControlSpace(control, states.unknowns)
        case Actuators():
            return ActuatorSpace(control, states)
        case Control(sets_values=True):
            return SteeringSpace(control, states, prefix)
    return ControlSpace(control, equation.domain, states.unknowns, prefix, equation.upwinding)
