"""The keywords of `ControlConstrained`, as a description for either discretisation."""

import numpy as np

from meshes import Domain
from paper_problems.hou2014.keywords import Arguments
from paper_problems.model import coefficients
from paper_problems.model.boundary import named_parts
from paper_problems.model.bounds import Bounds
from paper_problems.model.control import Control, Element
from paper_problems.model.description import Description
from paper_problems.model.equation import Equation
from paper_problems.model.observation import Observation, Readings, Target
from paper_problems.model.places import cell_measure, is_in_parts, region_cells

PREFIX = "control_constrained_"


def describe(
    domain: Domain, data: Arguments, degree: int, element: Element
) -> Description[Control]:
    """With the data sampled for a rule of this degree. `element` is for a control in the cells."""
    bounds = Bounds(data.lower, data.upper)
    is_clipped = data.scheme == "clipped"
    if data.control_boundary is None:
        is_controlled = None
        cells = region_cells("control_region", data.control_region, domain)
        control = Control(element, cells, bounds, is_clipped=is_clipped)
    else:
        named = [part for _, part in named_parts(data.given())]
        is_controlled = is_in_parts("control_boundary", data.control_boundary, domain, named)
        facets = domain.part_facets[is_controlled]
        control = Control("P1", facets[:, 0], bounds, facets, is_clipped)
    equation = Equation.of(domain, data.given(), degree, is_controlled)
    return Description(equation, _observations(equation, data, degree), control)


def flux_target(observations: tuple[Observation, ...], equation: Equation) -> Target | None:
    """The one that sees the equation's flux, if there is one."""
    targets = (each for each in observations if isinstance(each, Target))
    return next((target for target in targets if target.seen == equation.flux), None)


def _observations(equation: Equation, data: Arguments, degree: int) -> tuple[Observation, ...]:
    domain = equation.domain
    cells = region_cells("target_region", data.target_region, domain)
    dx = cell_measure(domain, cells)(degree=degree)
    observations: list[Observation] = []
    if data.target is not None:
        observations.append(Target(coefficients.field("target", data.target, domain, degree), dx))
    if data.sensors is not None:
        observations.append(Readings.of_sensors(domain, np.asarray(data.sensors)))
    if data.flux_target is not None:
        flux = coefficients.field("flux_target", data.flux_target, domain, degree, (domain.dim,))
        observations.append(Target(flux, dx, seen=equation.flux))
    return tuple(observations)
