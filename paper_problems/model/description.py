"""A whole problem, before any discretisation."""

from dataclasses import dataclass

from paper_problems.model.bounds import Bounds
from paper_problems.model.control import Actuators, Control, FreeControl
from paper_problems.model.equation import Equation
from paper_problems.model.observation import Observation


@dataclass(frozen=True)
class Description[C: (Control, FreeControl, Actuators)]:
    """Minimise half the observations' squared misfits, plus weight/2 times the control's cost.

    The weight is left to the optimiser, since one description may be solved for many.
    """

    equation: Equation
    observations: tuple[Observation, ...]
    control: C
    state_bounds: Bounds = Bounds()
