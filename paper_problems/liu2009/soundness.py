"""Where the Morley method can be trusted. Each function says why not, or returns None."""

import numpy as np
from dolfinx import fem

from meshes import Domain
from meshes.geometry import diameters
from meshes.outline import is_convex_polygon
from meshes.parallel import extrema
from paper_problems.liu2009.keywords import Arguments
from paper_problems.model.bounds import given_bounds
from paper_problems.model.choice import stretched
from paper_problems.model.data import is_number, sampler

#: The share of the state's size by which it may bulge past a bound between the vertices.
_BULGE = 0.01


def objection_before(domain: Domain, data: Arguments) -> str | None:
    if not is_convex_polygon(domain):
        return "finds the wrong state on a curved or non-convex domain"
    if not is_number(data.control_target, 0):
        return "is inaccurate in the cost with a control_target"
    if data.weight < extrema(domain.comm, diameters(domain))[1] ** 4:
        return "oscillates between the vertices with a weight below h⁴, for the longest edge h"
    return stretched(domain)


def objection_after(domain: Domain, data: Arguments, state: fem.Function) -> str | None:
    values, nodes = (
        state.x.array[domain.cell_dofs(state.function_space)],
        state.function_space.element.interpolation_points,
    )
    size = extrema(domain.comm, np.abs(values))[1]
    for key, bound, side in given_bounds(data):
        loosest = (side * sampler(key, bound, domain, nodes)(domain.cells_in(None))).max(axis=1)
        bulge = extrema(domain.comm, (side * values).max(axis=1) - loosest)[1]
        if bulge > _BULGE * size:
            return f"passes the {key} bound by {bulge:.2g} between the vertices"
    return None
