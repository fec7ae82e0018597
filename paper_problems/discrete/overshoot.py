"""Measure how far a discontinuous field overshoots.

The exact fields are continuous, and a discontinuous approximation passes their extremes where they
are not smooth. So it is compared with the continuous field that has its means at the nodes.

Arrays of values are (cell, node). All functions but `by_cell` are collective.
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
    """The function's values at the nodes of each owned cell."""
    return function.x.array[domain.cell_dofs(function.function_space)]


def largest(domain: Domain, values: NDArray) -> float:
    """The largest absolute value on any rank, or 0 if there are no values."""
    _, maximum = extrema(domain.comm, np.abs(values))
    return max(maximum, 0)


def nodal_means(domain: Domain, space: fem.FunctionSpace, values: NDArray) -> NDArray:
    """The mean at each local dof of a continuous space that has the same nodes."""
    index_map = space.dofmap.index_map
    dofs = domain.cell_dofs(space)
    counts = combined(domain.comm, index_map, dofs, np.ones(values.shape), np.add, 0)
    sums = combined(domain.comm, index_map, dofs, values, np.add, 0)
    return sums / counts


def continuous(domain: Domain, nodes: Unknowns, values: NDArray, *, lifted: bool) -> NDArray:
    """The continuous field that has the means of `values` at the unknowns.

    At the other nodes it has the boundary values if `lifted`, and otherwise zero.
    """
    means = nodes.restrict(nodal_means(domain, nodes.space, values))
    return by_cell(domain, nodes.function(means, "means", lifted=lifted))


@dataclass(frozen=True)
class Overshoot:
    """How the extremes of a field differ from those of a reference.

    Attributes:
        amount: By how much the field passes the reference's range, at the worse end.
        shortfall: By how much it stays inside that range, at the worse end.
        span: The length of that range.
    """

    amount: float
    shortfall: float
    span: float

    @classmethod
    def of(cls, domain: Domain, values: NDArray, reference: NDArray) -> Self:
        low, high = extrema(domain.comm, reference)
        minimum, maximum = extrema(domain.comm, values)
        below = low - minimum
        above = maximum - high
        return cls(amount=max(below, above), shortfall=-min(below, above), span=high - low)
