"""The keywords of `OptimalControl`, as a description."""

import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from meshes import Domain
from paper_problems.errors import AccuracyWarning, InputError, naming, suggestion
from paper_problems.model import coefficients
from paper_problems.model.binding import StateBinding, TableInUse
from paper_problems.model.boundary import KINDS, Dirichlet, Part, named_parts, require_free
from paper_problems.model.bounds import Bounds
from paper_problems.model.cell_functions import cellwise
from paper_problems.model.control import Actuators, Control
from paper_problems.model.data import is_number
from paper_problems.model.description import Description
from paper_problems.model.equation import Equation
from paper_problems.model.formulas import parse
from paper_problems.model.kinks import Kinks
from paper_problems.model.observation import Observation, Readings, Target
from paper_problems.model.places import (
    cell_measure,
    comparisons_among,
    data_by_part,
    is_in_parts,
    region_cells,
)
from paper_problems.model.selection import with_selections
from paper_problems.model.types import Datum
from paper_problems.optimal_control.keywords import Arguments

PREFIX = "optimal_control_"
#: The degree of the quadrature rule for the data.
_DEGREE = 6

#: Observations by the keyword that has made them. `boundary_target` makes one for each part.
type Observations = list[tuple[str, Observation]]


class Described(NamedTuple):
    """A description, with the keyword of each of its observations, and its coefficients' shapes."""

    description: Description[Any]
    keys: list[str]
    tables: list[TableInUse]
    kinks: Kinks


def describe(domain: Domain, data: Arguments) -> Described:
    controlled = _is_in(domain, data, "control_boundary")
    steered = _is_in(domain, data, "control_dirichlet")
    binding = StateBinding(domain)
    equation = Equation.of(domain, _with_state(binding, data), _DEGREE, controlled, steered)
    control: Control | Actuators
    if data.actuators is not None:
        control = _actuators(domain, data, data.actuators)
    else:
        control = _control(domain, data, steered if controlled is None else controlled)
    named = _observations(equation, data)
    observations = tuple(observation for _, observation in named)
    state_bounds = Bounds(data.state_lower, data.state_upper, "state_")
    description = Description[Any](equation, observations, control, state_bounds)
    return Described(description, [key for key, _ in named], binding.tables, binding.kinks)


def by_actuator(key: str, value: Any, names: Collection[str], missing: float | None) -> NDArray:
    """A number for each actuator: from one for all, a list, or a table by name.

    Args:
        missing: The number for those that a table leaves out, or None if it must have all.
    """
    if isinstance(value, Mapping):
        table = {str(name): number for name, number in value.items()}
        if unknown := [name for name in table if name not in names]:
            hint = suggestion(unknown[0], names)
            raise InputError(f"{key}: there is no actuator '{unknown[0]}'.{hint}")
        if missing is None and (absent := [name for name in names if name not in table]):
            raise InputError(f"{key}: has no amplitude for '{absent[0]}'")
        values = [table.get(name, missing) for name in names]
    elif isinstance(value, list | tuple | np.ndarray):
        values = list(value)
    else:
        values = [missing if value is None else value] * len(names)
    with naming(key):
        values = [parse(each) if isinstance(each, str) else each for each in values]
    if len(values) != len(names) or not all(isinstance(each, Real) for each in values):
        raise InputError(f"{key}: with actuators, must be one number, or a number for each by name")
    numbers = np.array(values, float)
    if (~np.isfinite(numbers) & (numbers != missing)).any():
        raise InputError(f"{key}: is NaN or infinite")
    return numbers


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
    facets = None if is_controlled is None else domain.part_facets[is_controlled]
    if facets is None:
        cells = region_cells("control_region", data.control_region, domain)
    else:
        cells = facets[:, 0]
    target = None
    if not is_number(data.control_target, 0):
        target = _target(domain, "control_target", data.control_target, cells, facets)
    return Control(
        element=(data.control_space or "P0") if facets is None else "P1",
        cells=cells,
        bounds=Bounds(data.control_lower, data.control_upper, "control_"),
        facets=facets,
        sets_values=data.control_dirichlet is not None,
        target=target,
        sparsity=data.sparsity,
    )


def _actuators(domain: Domain, data: Arguments, shapes: Mapping[str, Datum]) -> Actuators:
    lower = by_actuator("control_lower", data.control_lower, shapes, -math.inf)
    upper = by_actuator("control_upper", data.control_upper, shapes, math.inf)
    if (lower > upper).any():
        name = list(shapes)[np.argmax(lower > upper)]
        raise InputError(f"control_lower: exceeds control_upper for '{name}'")
    target = by_actuator("control_target", data.control_target, shapes, 0)
    resolved = {name: _shape(domain, name, shape) for name, shape in shapes.items()}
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


def _observations(equation: Equation, data: Arguments) -> Observations:
    domain = equation.domain
    cells = region_cells("target_region", data.target_region, domain)
    observations: Observations = []
    if data.target is not None:
        observations.append(("target", _target(domain, "target", data.target, cells)))
    if data.flux_target is not None:
        flux = coefficients.field("flux_target", data.flux_target, domain, _DEGREE, (domain.dim,))
        dx = cell_measure(domain, cells)(degree=_DEGREE)
        observations.append(("flux_target", Target(flux, dx, seen=equation.flux)))
    if data.boundary_target is not None:
        observations += _boundary_targets(equation, data.boundary_target)
    if data.sensors is not None:
        observations.append(("sensors", Readings.of_sensors(domain, np.asarray(data.sensors))))
    return observations


def _boundary_targets(equation: Equation, value: Any) -> Observations:
    """Their comparisons are selected apart, so that they take no facet from a condition's."""
    key = "boundary_target"
    domain = equation.domain
    is_given = Part(domain, equation.facets_with(Dirichlet)).is_among
    table = data_by_part(value, domain)
    if not table:
        raise InputError(f"{key}: names no part")
    named: Sequence[Any] = [part for parts in table for part in parts or ()]
    selected = with_selections(domain, comparisons_among([(key, part) for part in named], domain))
    whole = Part(domain, domain.part_facets)
    targets: Observations = []
    taken: dict[str, NDArray] = {}
    for parts, datum in table.items():
        name = ", ".join(map(str, parts or ["rest"]))
        is_inside = is_in_parts(key, parts or [None], selected, named)
        require_free(whole, f"{key}: '{name}'", is_inside, taken, "target")
        taken[f"'{name}'"] = is_inside
        if domain.comm.allreduce(int((is_inside & ~is_given).sum())) == 0 and domain.comm.rank == 0:
            remark = f"{key}: has no effect on '{name}', where the state's values are given"
            warnings.warn(remark, AccuracyWarning, stacklevel=2)
        part = whole.where(is_inside)
        targets.append((key, Target(part.field(key, datum), part.ds)))
    return targets


def _target(
    domain: Domain, key: str, datum: Datum, cells: NDArray, facets: NDArray | None = None
) -> Target:
    if facets is not None:
        part = Part(domain, facets)
        return Target(part.field(key, datum), part.ds)
    values = coefficients.field(key, datum, domain, _DEGREE)
    return Target(values, cell_measure(domain, cells)(degree=_DEGREE))
