"""The initial state at the vertices."""

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from meshes import Domain
from meshes.geometry import chunks
from meshes.parallel import combined
from paper_problems.errors import InputError
from paper_problems.model.cell_functions import cell_integrals
from paper_problems.model.data import sampler
from paper_problems.model.equation import Equation
from paper_problems.model.types import Datum

#: A jump at a corner is seen from this share of the way to the cell's midpoint.
_INSIDE = 1e-3


def initial_values(equation: Equation, datum: Datum) -> NDArray:
    """For all local dofs. Collective.

    Where the datum jumps, a vertex gets the mean that keeps the heat of the cells around it.
    """
    domain = equation.domain
    capacity = equation.capacity
    assert capacity is not None
    capacity.before.clock.set(0)
    values = _at_corners(domain, datum)
    if domain.comm.allreduce(int((~np.isfinite(values)).sum())):
        raise InputError("initial: is NaN or infinite somewhere")
    capacity.before.clock.set(capacity.before.clock.grid.stage_times[0])
    capacities = cell_integrals(domain, (capacity.coefficient, capacity.dx))
    shares = np.broadcast_to(capacities[:, None], values.shape)
    space = capacity.before.function_space
    heat, total = (_by_dof(domain, space, each, np.add, 0) for each in (shares * values, shares))
    # A mean of equal values would round them.
    low = _by_dof(domain, space, values, np.minimum, np.inf)
    return np.clip(heat / total, low, _by_dof(domain, space, values, np.maximum, -np.inf))


def _at_corners(domain: Domain, datum: Datum) -> NDArray:
    """Each cell's own values, as (cell, corner). On a jump, a formula has only one of the two."""
    corners = basix.geometry(domain.mesh.basix_cell())
    midpoint = corners.mean(axis=0, keepdims=True)
    points = (corners, corners + _INSIDE * (midpoint - corners), midpoint)
    samplers = [sampler("initial", datum, domain, each) for each in points]
    cells = domain.cells_in(None)
    values = np.empty(domain.cell_nodes.shape)
    # The empty part lets a rank without cells find a faulty datum too.
    for part in (slice(0), *chunks(len(cells))):
        at_corners, inside, in_middle = (sample(cells[part]) for sample in samplers)
        with np.errstate(invalid="ignore"):
            jumps = np.abs(at_corners - inside) > np.abs(inside - in_middle)
        values[part] = np.where(jumps & np.isfinite(at_corners), inside, at_corners)
    return values


def _by_dof(
    domain: Domain, space: fem.FunctionSpace, values: NDArray, combine: np.ufunc, neutral: float
) -> NDArray:
    dofs = domain.cell_dofs(space)
    return combined(domain.comm, space.dofmap.index_map, dofs, values, combine, neutral)
