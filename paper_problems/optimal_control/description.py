"""The keywords of `OptimalControl`, as a description."""

import copy
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from meshes import Domain
from paper_problems.core import keywords as kinds
from paper_problems.errors import AccuracyWarning, InputError, naming
from paper_problems.model import coefficients
from paper_problems.model.binding import StateBinding, TableInUse
from paper_problems.model.boundary import KINDS, Dirichlet, Part, named_parts, require_free
from paper_problems.model.bounds import Bounds
from paper_problems.model.cell_functions import cellwise
from paper_problems.model.clock import Clock, clock_in
from paper_problems.model.control import Actuators, Control
from paper_problems.model.data import DEGREE, is_number
from paper_problems.model.description import Description
from paper_problems.model.equation import Equation
from paper_problems.model.formulas import parse
from paper_problems.model.kinks import Kinks
from paper_problems.model.logs import Log, Names
from paper_problems.model.observation import FinalTarget, Observation, Readings, Target
from paper_problems.model.places import (
    Extent,
    cell_measure,
    data_by_part,
    is_in_parts,
    target_part,
)
from paper_problems.model.terms import Capacity
from paper_problems.model.time_binding import with_time
from paper_problems.model.time_grid import TimeGrid
from paper_problems.model.types import Datum
from paper_problems.optimal_control.amplitudes import by_actuator
from paper_problems.optimal_control.keywords import Arguments

PREFIX = "optimal_control_"
_DATA = (kinds.DATUM, kinds.BOUND, kinds.BY_PART, kinds.ROBIN, kinds.TARGETS_BY_PART)

#: Observations by the keyword that has made them. `boundary_target` makes one for each part.
type Observations = list[tuple[str, Observation | Log]]


class Described(NamedTuple):
    """A description, with the keyword of each of its observations, and its coefficients' shapes."""

    description: Description[Any]
    keys: list[str]
    tables: list[TableInUse]
    kinks: Kinks
    guess: Datum | None
    clock: Clock | None

    @property
    def is_changing(self) -> bool:
        """Whether the equation's matrices change, with the state or in time."""
        equation = self.description.equation
        control = self.description.control
        data = [equation.diffusion, equation.convection, equation.reaction]
        data += [flux.transfer for flux in equation.fluxes]
        data += [control.shapes] if isinstance(control, Actuators) else []
        return equation.state is not None or clock_in(data) is not None


def describe(domain: Domain, data: Arguments, sensor_names: Names) -> Described:
    clock = _clock(domain, data)
    data = _with_time(data, clock)
    controlled = _is_in(domain, data, "control_boundary")
    steered = _is_in(domain, data, "control_dirichlet")
    capacity = initial = None
    if clock is not None:
        capacity = Capacity.of(1 if data.capacity is None else data.capacity, domain, DEGREE, clock)
        initial = 0 if data.initial is None else data.initial
    binding = StateBinding(domain)
    keywords = _with_state(binding, data)
    equation = Equation.of(domain, keywords, DEGREE, controlled, steered, capacity)
    control: Control | Actuators
    if data.actuators is not None:
        control = _actuators(domain, data, data.actuators, clock)
    else:
        control = _control(domain, data, steered if controlled is None else controlled)
    named = _observations(equation, data, sensor_names)
    observations = tuple(observation for _, observation in named)
    state_bounds = Bounds(data.state_lower, data.state_upper, "state_")
    description = Description[Any](equation, observations, control, state_bounds, initial)
    keys = [key for key, _ in named]
    return Described(description, keys, binding.tables, binding.kinks, data.guess, clock)


def _clock(domain: Domain, data: Arguments) -> Clock | None:
    if data.duration is None or data.steps is None:
        return None
    return Clock(domain.mesh, TimeGrid.of(data.duration, data.steps, data.time_scheme))


def _with_time(data: Arguments, clock: Clock | None) -> Arguments:
    """A copy whose data follow the clock. Actuators' data must first be told from their names."""
    kinds_of_data = _DATA if data.actuators is not None else (*_DATA, kinds.CONTROL_DATUM)
    bound = copy.copy(data)
    for key, datum in data.given().items():
        if data.declared()[key].kind in kinds_of_data:
            setattr(bound, key, with_time(key, datum, clock))
    return bound


def _with_state(binding: StateBinding, data: Arguments) -> dict[str, Any]:
    """The keywords, with UFL for the data that depend on the state."""

    def of_condition(key: str, datum: Any) -> Any:
        if key == "robin" and isinstance(datum, Mapping):  # its pair is no table by region
            return {name: binding.datum(key, part) for name, part in datum.items()}
        return binding.datum(key, datum)

    keywords = data.given()
    for key in data.OF_THE_STATE:
        if key in keywords and key in KINDS:
            keywords[key] = {part: of_condition(key, each) for part, each in keywords[key].items()}
        elif key in keywords:
            keywords[key] = binding.datum(key, keywords[key])
    return keywords


def _is_in(domain: Domain, data: Arguments, key: str) -> NDArray | None:
    """Which of `Domain.part_facets` a keyword names, if it is given."""
    parts = getattr(data, key)
    if parts is None:
        return None
    if not parts:
        raise InputError(f"{key}: names no part")
    return is_in_parts(key, parts, domain, [part for _, part in named_parts(data.given())])


def _control(domain: Domain, data: Arguments, is_controlled: NDArray | None) -> Control:
    if is_controlled is None:
        extent = Extent.of_region("control_region", data.control_region, domain)
    else:
        extent = Extent.of_facets(domain.part_facets[is_controlled])
    target = None
    if not is_number(data.control_target, 0):
        target = _target(domain, "control_target", data.control_target, extent)
    return Control(
        element=(data.control_space or "P0") if extent.facets is None else "P1",
        cells=extent.cells,
        bounds=Bounds(data.control_lower, data.control_upper, "control_"),
        facets=extent.facets,
        sets_values=data.control_dirichlet is not None,
        target=target,
        sparsity=data.sparsity,
        region=extent.region,
    )


def _actuators(
    domain: Domain, data: Arguments, shapes: Mapping[str, Datum], clock: Clock | None
) -> Actuators:
    lower = by_actuator("control_lower", data.control_lower, shapes, -math.inf, clock)
    upper = by_actuator("control_upper", data.control_upper, shapes, math.inf, clock)
    if (lower > upper).any():
        name = list(shapes)[np.argmax(lower > upper) % len(shapes)]
        raise InputError(f"control_lower: exceeds control_upper for '{name}'")
    target = by_actuator("control_target", data.control_target, shapes, 0, clock)
    resolved = {
        name: with_time(f"actuators: '{name}'", _shape(domain, name, shape), clock)
        for name, shape in shapes.items()
    }
    return Actuators(resolved, lower, upper, target, data.sparsity)


def _shape(domain: Domain, name: str, shape: Any) -> Datum:
    """A region's name, or a list of regions, stands for 1 there and 0 elsewhere."""
    regions = domain.region_names
    is_name = isinstance(shape, str) and shape.casefold() in map(str.casefold, regions)
    with naming(f"actuators: '{name}'"):
        if is_name and shape.isdigit():
            raise InputError(f"write [{shape}] for that region, or {shape} unquoted for a constant")
        if is_name or isinstance(shape, list | tuple):
            is_inside = np.zeros(domain.num_owned_cells)
            is_inside[domain.cells_in(shape)] = 1
            return cellwise(domain, is_inside)
        try:
            return parse(shape) if isinstance(shape, str) else shape
        except InputError as error:
            words = [region for region in regions if not region.isdigit()]
            hint = f" The mesh's regions are {', '.join(words)}." if words else ""
            raise InputError(f"{str(error).rstrip('.')}.{hint}") from None


def _observations(equation: Equation, data: Arguments, sensor_names: Names) -> Observations:
    domain = equation.domain
    extent = Extent.of_region("target_region", data.target_region, domain)
    observations: Observations = []
    if data.target is not None:
        observations.append(("target", _target(domain, "target", data.target, extent)))
    if data.flux_target is not None:
        flux = coefficients.field("flux_target", data.flux_target, domain, DEGREE, (domain.dim,))
        dx = cell_measure(domain, extent.cells)(degree=DEGREE)
        target = Target(flux, dx, equation.flux, data.flux_target, extent)
        observations.append(("flux_target", target))
    if data.boundary_target is not None:
        observations += _boundary_targets(equation, data.boundary_target)
    if data.final_target is not None:
        final = _target(domain, "final_target", data.final_target, extent)
        observations.append(("final_target", FinalTarget(final.values, final.measure)))
    if data.sensors is not None:
        table = np.asarray(data.sensors)
        if data.duration is None:
            observations.append(("sensors", Readings.of_sensors(domain, table)))
        else:
            observations.append(("sensors", Log.of(domain, table, data.duration, sensor_names)))
    return observations


def _boundary_targets(equation: Equation, value: Any) -> Observations:
    key = "boundary_target"
    domain = equation.domain
    is_given = Part(domain, equation.facets_with(Dirichlet)).is_among
    table = data_by_part(value, domain)
    if not table:
        raise InputError(f"{key}: names no part")
    named = [target_part(part, domain) for parts in table for part in parts or ()]
    whole = Part(domain, domain.part_facets)
    targets: Observations = []
    taken: dict[str, NDArray] = {}
    for parts, datum in table.items():
        name = ", ".join(map(str, parts or ["rest"]))
        own_names = [target_part(part, domain) for part in parts or ()]
        is_inside = is_in_parts(key, own_names or [None], domain, named)
        require_free(whole, f"{key}: '{name}'", is_inside, taken, "target")
        taken[f"'{name}'"] = is_inside
        if domain.comm.allreduce(int((is_inside & ~is_given).sum())) == 0 and domain.comm.rank == 0:
            remark = f"{key}: has no effect on '{name}', where the state's values are given"
            warnings.warn(remark, AccuracyWarning, stacklevel=2)
        extent = Extent.of_facets(whole.facets[is_inside])
        targets.append((key, _target(domain, key, datum, extent)))
    return targets


def _target(domain: Domain, key: str, datum: Datum, extent: Extent) -> Target:
    if extent.facets is not None:
        part = Part(domain, extent.facets)
        return Target(part.field(key, datum), part.ds, datum=datum, extent=extent)
    values = coefficients.field(key, datum, domain, DEGREE)
    dx = cell_measure(domain, extent.cells)(degree=DEGREE)
    return Target(values, dx, datum=datum, extent=extent)
