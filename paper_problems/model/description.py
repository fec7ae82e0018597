"""A whole problem, before any discretisation."""

from dataclasses import dataclass
from typing import Any

from paper_problems.model.bounds import Bounds
from paper_problems.model.control import Actuators, Control, FreeControl
from paper_problems.model.equation import Equation
from paper_problems.model.types import Datum


@dataclass(frozen=True)
class Description[C: (Control, FreeControl, Actuators)]:
    """Minimise half the observations' squared misfits, plus weight/2 times the control's cost.

    The weight is left to the optimiser, since one description may be solved for many.

    Attributes:
        observations: Each is an `Observation`, or in time perhaps a `Log`.
        initial: The state at t = 0, if the equation has a capacity.
    """

    equation: Equation
    observations: tuple[Any, ...]
    control: C
    state_bounds: Bounds = Bounds()
    initial: Datum | None = None
