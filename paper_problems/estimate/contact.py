"""What it costs to keep the state's bounds between the vertices too.

The solver keeps them at the vertices, with a force at each. Near that vertex the true state may
pass the bound, and the force is the price for each unit by which it must be pressed back.
"""

from functools import cache
from itertools import product

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from meshes.parallel import combined, multiplicity
from paper_problems.errors import InputError
from paper_problems.estimate.batches import Cells
from paper_problems.estimate.rules import Rule
from paper_problems.estimate.samples import Samples
from paper_problems.model.bounds import Bound
from paper_problems.model.places import Extent

#: A cell is searched at the nodes of a lattice with so many steps along each edge.
_STEPS = 4
#: They are moved this share of the way to its midpoint, since a bound may jump on a facet.
_INSET = 1e-4


def contact_costs(
    bound: Bound, multiplier: fem.Function, cells: Cells, state_bubbles: NDArray
) -> NDArray:
    """For each owned cell. Collective."""
    domain = cells.domain
    space = multiplier.function_space
    forces = np.maximum(bound.side * cells.values(multiplier), 0)
    touching = np.flatnonzero(forces.any(axis=0)).astype(np.int32)
    excess = np.zeros(domain.num_owned_cells)
    rule = _lattice(domain.dim)
    read = Samples.of(bound.key, bound.datum, domain).reader(rule)
    for batch in cells.batches(Extent(touching), rule):
        state = batch.state + batch.bubbles(state_bubbles)
        try:
            excess[batch.cells] = np.fmax.reduce(bound.excess(state, read(batch)), initial=0)
        except InputError:  # a function that refuses these points must not cost the solution
            excess[batch.cells] = np.nan

    dofs = domain.cell_dofs(space)[touching]
    index_map = space.dofmap.index_map
    by_corner = np.broadcast_to(excess[touching, None], dofs.shape)
    largest = combined(domain.comm, index_map, dofs, by_corner, np.maximum, 0)
    counts = multiplicity(index_map, dofs)
    costs = np.zeros(domain.num_owned_cells)
    costs[touching] = np.sum(forces.T[touching] * largest[dofs] / counts[dofs], axis=1)
    return costs


@cache
def _lattice(dim: int) -> Rule:
    nodes = [each for each in product(range(_STEPS + 1), repeat=dim + 1) if sum(each) == _STEPS]
    points = (1 - _INSET) * np.array(nodes) / _STEPS + _INSET / (dim + 1)
    weights = np.full(len(points), 1 / len(points))
    return Rule(points, weights, weights)
