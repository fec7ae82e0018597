"""From an optimiser's vectors to the series and numbers of a `SolutionInTime`."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from numpy.typing import NDArray

from meshes.parallel import extrema_by_row
from paper_problems.core.bounded_solution import Support
from paper_problems.discrete.controls import SteeringSpace
from paper_problems.discrete.flows import Supply, flows_of
from paper_problems.discrete.time.controls import AmplitudesInTime, FieldInTime
from paper_problems.discrete.time.discretisation import DiscretisationInTime
from paper_problems.discrete.time.evolution import Evolution
from paper_problems.discrete.time.misfits import LogMisfit
from paper_problems.model.cell_functions import cellwise
from paper_problems.optimal_control.solution_in_time import ActuatorInTime
from paper_problems.optimise.problem import Optimum
from paper_problems.output.courses import MOST_SENSORS, Comparison, Course, Courses
from paper_problems.output.series import Series
from paper_problems.solvers.assembly import integrate
from paper_problems.solvers.space_time import by_time


def attributes_in_time(p1: DiscretisationInTime, optimum: Optimum) -> dict[str, Any]:
    """Those that a stationary solution finds in another way, or lacks. Collective."""
    evolution = p1.evolution
    grid = evolution.grid
    values = evolution.values(optimum.state)
    series = _series_of_state(p1, optimum, values)
    control: _Amplitudes | _Field
    if isinstance(p1.controls, AmplitudesInTime):
        control = _Amplitudes(p1.controls, evolution, optimum)
    else:
        control = _Field(p1.controls, evolution, optimum)
    series = {"control": control.series, **series}
    sensors, comparison = _of_sensors(p1, values)
    states = _extremes("state", series["state"], ufl.dx(evolution.states.space.mesh))
    if p1.nodal_state_bounds is not None:
        bounds = [side.reshape(-1, grid.stages).T[grid.ends] for side in p1.nodal_state_bounds]
        states = _with_bounds(states, bounds, evolution.comm)

    evolution.enter(grid.stages - 1, values)
    at_end = {name: each.at(-1) for name, each in series.items()}
    contacts = 0
    if "contact" in series:
        contacts = int(np.count_nonzero(series["contact"].values[:, evolution.unknowns.owned]))
    return {
        "contact": None,
        "multiplier": None,
        **at_end,
        "flows": flows_of(p1.states, at_end["state"], control.last_supply()),
        "contact_vertices": evolution.comm.allreduce(contacts),
        "actuators": control.actuators,
        "times": grid.times,
        "fitted": comparison and comparison.fitted,
        "_support": control.support,
        "_series": series,
        "_courses": Courses(grid.times, control.courses, sensors, states, comparison),
        "_control_integral": control.integral,
    }


def _series_of_state(
    p1: DiscretisationInTime, optimum: Optimum, values: NDArray
) -> dict[str, Series]:
    evolution = p1.evolution
    grid = evolution.grid
    ends = slice(None, None, grid.stages_per_step)
    adjoints = evolution.spread(optimum.adjoint)[1:]
    if (is_steered := p1.states.is_steered) is not None:
        adjoints *= 1 - evolution.unknowns.function(is_steered, "steered").x.array
    # A stage's adjoint has its weight in time as a factor.
    by_step = grid.step_of_stage.T @ adjoints / grid.step_length
    rows = {"state": values[ends].copy(), "adjoint": _from_zero(by_step)}
    if p1.nodal_state_bounds is not None and optimum.multiplier is not None:
        multiplier = evolution.spread(optimum.multiplier)[ends]
        rows |= {"contact": np.sign(multiplier), "multiplier": multiplier.copy()}
    return {name: Series(name, p1.states.space, grid.times, rows[name]) for name in rows}


class _Field:
    """What a control that is a field has to show."""

    def __init__(self, controls: FieldInTime, evolution: Evolution, optimum: Optimum) -> None:
        self._space = space = controls.space
        grid = evolution.grid
        rows = []
        for step in controls.steps(optimum.control):
            function = space.function(step, lifted=True)
            rows.append(function.x.array.copy())
        self.series = Series("control", function.function_space, grid.times, _from_zero(rows))
        self.support = Support(space.measure, space.cells, space.facets, optimum.control, None)
        self.actuators: list[ActuatorInTime] = []
        self.integral = grid.step_length * sum(self.series.integrals(space.measure)[1:])
        own = _from_zero(by_time(optimum.control, grid.steps))
        courses = _extremes("control", self.series, space.measure, own)
        admissible = controls.admissible
        bounds = [side.reshape(-1, grid.steps).T for side in (admissible.lower, admissible.upper)]
        self.courses = _with_bounds(courses, bounds, evolution.comm)
        if optimum.control.size == grid.steps:  # it is one number in each step
            self.courses = [Course("control", courses[0].values, _all_bounds(self.courses))]
        for course in self.courses:
            course.values[0] = np.nan

    def last_supply(self) -> Supply | None:
        space = self._space
        if isinstance(space, SteeringSpace):
            return None
        return Supply(self.series.at(-1), space.measure, space.facets)


class _Amplitudes:
    """Likewise for actuators."""

    def __init__(self, controls: AmplitudesInTime, evolution: Evolution, optimum: Optimum) -> None:
        self._space = space = controls.space
        grid = evolution.grid
        self._amplitudes = amplitudes = controls.amplitudes(optimum.control)
        lower, upper = controls.actuators.lower, controls.actuators.upper
        integrals = np.array([each.integrals for each in controls.by_stage])
        energies = grid.weights @ (integrals * (grid.step_of_stage @ amplitudes))
        on_bound = ((amplitudes <= lower) | (amplitudes >= upper)).sum(axis=0)
        self.integral = float(energies.sum())
        self.actuators = []
        self.courses = []
        for number, name in enumerate(space.names):
            own = amplitudes[:, number]
            facts = float(own.min()), float(own.max()), float(energies[number])
            self.actuators.append(ActuatorInTime(name, *facts, int(on_bound[number])))
            bounds = [lower[:, number], upper[:, number]]
            self.courses.append(Course(name, np.append(np.nan, own), bounds))
        self.series = self._cell_means(evolution)
        self.support = Support(
            space.measure, space.domain.cells_in(None), None, optimum.control, None
        )

    def last_supply(self) -> Supply:
        return Supply(self._space.source(self._amplitudes[-1]), self._space.measure)

    def _cell_means(self, evolution: Evolution) -> Series:
        space = self._space
        domain = space.domain
        grid = evolution.grid
        means = np.zeros((grid.steps, domain.num_owned_cells))
        for name, amplitudes in zip(space.names, self._amplitudes.T, strict=True):
            if space.is_constant(name):
                means += np.outer(amplitudes, space.shape_means(name))
                continue
            for step in evolution.clock.through(grid.control_times):
                means[step] += amplitudes[step] * space.shape_means(name)
        function = cellwise(domain, means[0])
        dofs = domain.cell_dofs(function.function_space)[:, 0]
        rows = np.empty((grid.steps + 1, len(function.x.array)))
        for row, in_cells in zip(rows, [means[0], *means], strict=True):
            function.x.array[dofs] = in_cells
            function.x.scatter_forward()
            row[:] = function.x.array
        return Series("control", function.function_space, grid.times, rows)


def _of_sensors(
    p1: DiscretisationInTime, values: NDArray
) -> tuple[list[Course], Comparison | None]:
    misfit = next((each for each in p1.misfits if isinstance(each, LogMisfit)), None)
    if misfit is None:
        return [], None
    log = misfit.log
    comparison = Comparison(log.names, log.times, log.sensors, log.readings, misfit.fitted(values))
    if len(log.names) > MOST_SENSORS:
        return [], comparison
    at_sensors = misfit.at_sensors(values[:: p1.evolution.grid.stages_per_step])
    return list(map(Course, log.names, at_sensors.T)), comparison


def _extremes(
    name: str, series: Series, measure: ufl.Measure, values: NDArray | None = None
) -> list[Course]:
    """The largest, the mean and the smallest at each time. The extremes are those of `values`."""
    mesh = series.space.mesh
    low, high = extrema_by_row(mesh.comm, series.values if values is None else values)
    means = np.array(series.integrals(measure)) / integrate(fem.Constant(mesh, 1.0) * measure)
    return [Course(f"{name} max", high), Course(f"{name} mean", means), Course(f"{name} min", low)]


def _with_bounds(
    extremes: list[Course], bounds: list[NDArray], comm: MPI.Intracomm
) -> list[Course]:
    """A bound (step, dof) can be drawn in the steps in which it is the same everywhere."""
    lower, upper = (
        np.where(low == high, low, np.nan)
        for low, high in (extrema_by_row(comm, side) for side in bounds)
    )
    largest, mean, smallest = extremes
    return [
        Course(largest.name, largest.values, [upper]),
        mean,
        Course(smallest.name, smallest.values, [lower]),
    ]


def _all_bounds(courses: list[Course]) -> list[NDArray]:
    return [bound for course in courses for bound in course.bounds]


def _from_zero(by_step: NDArray | list[NDArray]) -> NDArray:
    """What is constant on each step has the first step's values at t = 0."""
    return np.array([by_step[0], *by_step])
