"""Compare a broken field with its continuous neighbour, which has its means at the nodes.

The true fields are continuous. Broken ones pass their extremes where those are not smooth.
All arrays are (cell, node), and all functions collective.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from meshes import Domain
from meshes.parallel import combined, extrema
from paper_problems.solvers.assembly import Unknowns


def by_cell(domain: Domain, function: fem.Function) -> NDArray:
    return function.x.array[domain.cell_dofs(function.function_space)]


def largest(domain: Domain, values: NDArray) -> float:
    return max(extrema(domain.comm, np.abs(values))[1], 0)


def nodal_means(domain: Domain, space: fem.FunctionSpace, values: NDArray) -> NDArray:
    """The mean at each local dof of a continuous space that has the same nodes."""
    listed = domain.comm, space.dofmap.index_map, domain.cell_dofs(space)
    counts = combined(*listed, np.ones(values.shape), np.add, 0)
    return combined(*listed, values, np.add, 0) / counts


def continuous(domain: Domain, nodes: Unknowns, values: NDArray, *, lifted: bool) -> NDArray:
    """The means at the unknowns, and elsewhere the boundary values, or if not `lifted` zero."""
    means = nodes.restrict(nodal_means(domain, nodes.space, values))
    return by_cell(domain, nodes.function(means, "means", lifted=lifted))


@dataclass(frozen=True)
class Overshoot:
    """By how much a field passes the extremes of another, or falls short of them.

    Those lie `span` apart.
    """

    amount: float
    shortfall: float
    span: float

    @classmethod
    def of(cls, domain: Domain, values: NDArray, steady: NDArray) -> Self:
        least, most = extrema(domain.comm, steady)
        lowest, highest = extrema(domain.comm, values)
        beyond = least - lowest, highest - most
        return cls(max(beyond), -min(beyond), most - least)
