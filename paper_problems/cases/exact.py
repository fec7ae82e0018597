"""A case's exact solution, and the distance of the computed one from it."""

import math
from typing import Any

import ufl

from meshes import Domain
from paper_problems.cases.building import with_files
from paper_problems.cases.casefile import Case
from paper_problems.core.keywords import DATUM
from paper_problems.core.solution import Solution
from paper_problems.errors import naming
from paper_problems.model import coefficients
from paper_problems.model.clock import Clock
from paper_problems.model.time_binding import with_time
from paper_problems.model.time_grid import TimeGrid
from paper_problems.output.series import Series
from paper_problems.solvers.assembly import integrate, norm

#: The quadrature degree for L² errors. It is far above that of the elements, so as to add none.
_DEGREE = 8


def exact_fields(case: Case, domain: Domain) -> tuple[dict[str, Any], Clock | None]:
    """Those under [exact], and in time the clock that they follow."""
    clock = None
    if {"duration", "steps"} <= case.data.keys():
        grid = TimeGrid.of(
            case.data["duration"], case.data["steps"], case.solver.get("time_scheme")
        )
        clock = Clock(domain.mesh, grid)
    fields = {}
    for name, value in case.exact.items():
        with naming(name):
            datum = with_files(value, DATUM, case, domain)
        fields[name] = coefficients.field(name, with_time(name, datum, clock), domain, _DEGREE)
    return fields, clock


def errors(case: Case, solution: Solution) -> dict[str, float]:
    """The L² error of each field, in time over that too. The control's is taken where it acts."""
    fields, clock = exact_fields(case, solution.domain)
    found = {}
    for name, exact in fields.items():
        measure = solution.control_measure if name == "control" else ufl.dx(solution.domain.mesh)
        if clock is None:
            found[name] = norm(getattr(solution, name) - exact, measure(degree=_DEGREE))
        else:
            found[name] = _in_time(solution.series()[name], exact, measure(degree=_DEGREE), clock)
    return found


def _in_time(series: Series, exact: Any, measure: ufl.Measure, clock: Clock) -> float:
    """By one value for each step: the state's at its end, and the control's at its own time."""
    grid = clock.grid
    times = grid.times[1:] if series.name == "state" else grid.control_times
    function = series.at(0)
    square = (function - exact) ** 2 * measure
    total = 0.0
    for step in clock.through(times):
        function.x.array[:] = series.values[step + 1]
        total += grid.step_length * integrate(square)
    return math.sqrt(total)
