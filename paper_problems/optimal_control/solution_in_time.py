"""The optimum of an `OptimalControl` in time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from meshes.parallel import extrema
from paper_problems.optimal_control.solution import OptimalSolution
from paper_problems.output import time_figures
from paper_problems.output.courses import Courses
from paper_problems.output.fields import View
from paper_problems.output.figures import Figure
from paper_problems.output.series import Series
from paper_problems.output.tables import Columns


@dataclass(frozen=True)
class ActuatorInTime:
    """One row of the table of actuators.

    Attributes:
        min, max: Those of its amplitudes.
        energy: The integral of amplitude × shape, over space and time.
        on_bound: The number of steps in which it rests on a bound.
    """

    name: str
    min: float
    max: float
    energy: float
    on_bound: int


@dataclass(kw_only=True, eq=False, repr=False)
class SolutionInTime(OptimalSolution):
    """The optimum of an `OptimalControl` with a `duration`.

    Its functions, `inflow`, `carried` and `balance` are those of the end. `contact_vertices` adds
    up all steps. Each of the `actuators` has its `min`, `max`, `energy` and steps `on_bound`.

    Attributes:
        times: 0, and the end of each step. The control is constant from one to the next.
        fitted: With `sensors`, what the state gives for each reading that is not NaN.
    """

    times: NDArray
    fitted: NDArray | None
    _series: dict[str, Series]
    _courses: Courses
    _control_integral: float

    def state_at(self, step: int) -> fem.Function:
        """The state at `times[step]`. That of step 0 is the initial one."""
        return self._series["state"].at(step)

    def control_at(self, step: int) -> fem.Function:
        """The control in the step that ends at `times[step]`. Step 0 has that of step 1."""
        return self._series["control"].at(step)

    def adjoint_at(self, step: int) -> fem.Function:
        """Likewise the adjoint."""
        return self._series["adjoint"].at(step)

    @property
    def amplitudes(self) -> dict[str, Any]:
        """By name, a list with each actuator's amplitude in the steps from 1 on."""
        courses = self._courses.controls if self.actuators else []
        return {course.name: course.values[1:].tolist() for course in courses}

    def series(self) -> dict[str, Series]:
        return self._series

    def tables(self) -> dict[str, Columns]:
        return self._courses.tables()

    def details(self) -> dict[str, Any]:
        details = super().details()
        low, high = extrema(self.domain.comm, self._series["state"].values)
        details["state"] |= {"min": low, "max": high}
        details["control"]["integral"] = self._control_integral
        in_time = {"duration": float(self.times[-1]), "steps": len(self.times) - 1}
        return details | in_time | {"times": self.times.tolist()}

    def figures(self) -> dict[str, Figure]:
        view = View(self.domain)
        title = "State" if self.converged else "State (NOT CONVERGED)"
        series = self._series
        state = time_figures.of_state(title, view, series["state"], series.get("contact"))
        support = self._support
        control = []
        if not self.actuators:
            control = time_figures.of_control(
                view, series["control"], support.cells, support.facets
            )
        figures: dict[str, Figure] = {"solution": state + control}
        if self.domain.dim > 1 and control:  # its panels may have another shape
            figures = {"solution": state, "control": control}
        return figures | {"series": self._courses.plots()} | self._weight_figure()

    def _accuracy(self) -> str:
        return "a problem in time has no error estimate; compare with a finer mesh and more steps"

    def _control_values(self) -> NDArray:
        if self.actuators:
            return np.ravel(self._series["control"].values)
        return self._support.values.array_r
