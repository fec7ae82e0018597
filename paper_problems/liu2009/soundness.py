"""Where the Morley method can be trusted. Each function says why not, or returns None."""

import numpy as np
from dolfinx import fem

from meshes import Domain
from meshes.geometry import diameters
from meshes.outline import convex_polygon
from meshes.parallel import extrema
from paper_problems.core.choice import LEEWAY, stretched, untested
from paper_problems.liu2009.keywords import Arguments
from paper_problems.model.bounds import Bounds
from paper_problems.model.data import sampler

#: The keywords that the method has been tested with. `control_target` is not among them, since
#: the terms of the cost then cancel only up to O(h²).
_TESTED = ("target", "lower", "upper", "algorithm", "stopping")
#: In degrees, with room for rounded coordinates. At a wider corner the state is not in H³: the
#: method loses its order, and the control there stays 5% to 12% off however fine the mesh.
_WIDEST_CORNER = 90.5
#: Over the domain's width. The state errs by up to twice its square; 8 × 8 squares have 0.177.
_LONGEST_EDGE = 0.18
#: The share of the state's size by which it may bulge past a bound between the vertices.
_BULGE = 0.01


def objection_before(domain: Domain, data: Arguments) -> str | None:
    polygon = convex_polygon(domain)
    if polygon is None:
        return "finds the wrong state on a curved or non-convex domain"
    if polygon.widest_corner > _WIDEST_CORNER:
        return f"is inaccurate at a corner of {polygon.widest_corner:.0f}°"
    if objection := untested(data, _TESTED):
        return objection
    _, longest = extrema(domain.comm, diameters(domain))
    if LEEWAY * data.weight < longest**4:
        return "oscillates between the vertices with a weight below h⁴, for the longest edge h"
    if objection := stretched(domain):
        return objection
    if longest > _LONGEST_EDGE * polygon.width:
        return f"is inaccurate with an edge of {longest / polygon.width:.0%} of the domain's width"
    return None


def objection_after(domain: Domain, bounds: Bounds, state: fem.Function) -> str | None:
    space = state.function_space
    values = state.x.array[domain.cell_dofs(space)]
    _, size = extrema(domain.comm, np.abs(values))
    for key, datum, side in bounds.given:
        at_nodes = sampler(key, datum, domain, space.element.interpolation_points)
        loosest = (side * at_nodes(domain.cells_in(None))).max(axis=1)
        _, bulge = extrema(domain.comm, (side * values).max(axis=1) - loosest)
        if bulge > _BULGE * size:
            return f"passes the {key} bound by {bulge:.2g} between the vertices"
    return None
