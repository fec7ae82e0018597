"""Bounds at the nodes. Where cells disagree about a node, the tighter value holds."""

from numbers import Real

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from meshes import Domain
from meshes.geometry import chunks
from meshes.parallel import combined, extrema
from paper_problems.errors import InputError
from paper_problems.model.boundary import some_point
from paper_problems.model.bounds import Bound, Bounds
from paper_problems.model.data import sampler
from paper_problems.model.types import Datum
from paper_problems.solvers.assembly import Unknowns

#: A bound may pass the boundary values by this share of its size nearby, which is rounding.
_SLACK = 1e-7


def nodal_bounds(
    bounds: Bounds, domain: Domain, unknowns: Unknowns, cells: NDArray | None = None
) -> tuple[NDArray, NDArray]:
    """The lower and upper bounds that these cells set at this rank's unknowns, or infinity."""
    lower = np.full(len(unknowns.owned), -np.inf)
    upper = np.full(len(unknowns.owned), np.inf)
    cells = domain.cells_in(None) if cells is None else cells
    for bound in bounds.given:
        values = upper if bound.side > 0 else lower
        values[:] = _at_dofs(bound, domain, unknowns.space, cells)[unknowns.owned]
        can_be_met = bound.side * values > -np.inf
        if domain.comm.allreduce(int((~can_be_met).sum())):
            raise InputError(f"{bound.key}: is NaN or infinite somewhere in the domain")
    if crossed := domain.comm.allreduce(int((lower > upper).sum())):
        where = f"at {crossed} of {unknowns.sizes[1]} nodes"
        raise InputError(f"{bounds.prefix}lower: exceeds {bounds.prefix}upper {where}")
    return lower, upper


def nodal_values(
    key: str, datum: Datum, domain: Domain, unknowns: Unknowns, cells: NDArray
) -> NDArray:
    """A datum at this rank's unknowns. Where these cells disagree, it is their middle."""
    largest, smallest = (
        _at_dofs(Bound(key, datum, side), domain, unknowns.space, cells)[unknowns.owned]
        for side in (-1, 1)
    )
    if domain.comm.allreduce(int((~np.isfinite([smallest, largest])).sum())):
        raise InputError(f"{key}: is NaN or infinite somewhere")
    return (smallest + largest) / 2


def admit_zero(domain: Domain, lower: NDArray, upper: NDArray) -> bool:
    """Whether zero lies within these nodal bounds on all ranks."""
    return domain.comm.allreduce(int(((lower > 0) | (upper < 0)).sum())) == 0


def require_feasible(bounds: Bounds, domain: Domain, states: Unknowns) -> None:
    """Refuse bounds on a P1 state that its Dirichlet values break."""
    fixed = np.zeros(len(states.numbers)) if states.lift is None else states.lift.x.array
    for bound in bounds.given:
        values = _at_dofs(bound, domain, states.space, domain.cells_in(None))
        excess = np.where(states.numbers < 0, bound.excess(fixed, values), -np.inf)
        if not domain.comm.allreduce(int((excess > 0).sum())):
            continue
        sizes = np.abs(np.nan_to_num(values, posinf=0, neginf=0)) + np.abs(fixed)
        is_broken = excess > _SLACK * _largest_nearby(domain, states.space, sizes)
        points = domain.points[domain.cell_nodes[is_broken[domain.cell_dofs(states.space)]]]
        if domain.comm.allreduce(len(points)):
            where = "below" if bound.side > 0 else "above"
            what = "zero" if states.lift is None else "the Dirichlet data"
            _, miss = extrema(domain.comm, excess)
            raise InputError(
                f"{bound.key}: is {where} {what} on the boundary, where the state is fixed, for "
                f"example at {some_point(domain, points)}. It is infeasible by {miss:.3g}"
            )


def require_within(
    key: str, values: NDArray, size: float, bounds: Bounds, domain: Domain, states: Unknowns
) -> None:
    """Refuse a P1 state of this size, whose local dofs have these values, beyond its bounds."""
    for bound in bounds.given:
        excess = bound.excess(values, _at_dofs(bound, domain, states.space, domain.cells_in(None)))
        _, miss = extrema(domain.comm, np.nan_to_num(excess))
        if miss > _SLACK * size:
            is_worst = (excess == miss)[domain.cell_dofs(states.space)]
            point = some_point(domain, domain.points[domain.cell_nodes[is_worst]])
            where = "above" if bound.side > 0 else "below"
            raise InputError(
                f"{key}: lies {where} {bound.key} by {miss:.3g}, at {point}. That is infeasible, "
                "since the state's bounds hold from t = 0 on"
            )


def _largest_nearby(domain: Domain, space: fem.FunctionSpace, sizes: NDArray) -> NDArray:
    """Within two cells of each dof, since a corner's own cells may touch no inner vertex."""
    dofs = domain.cell_dofs(space)
    for _ in range(2):
        by_cell = np.broadcast_to(sizes[dofs].max(axis=1, keepdims=True), dofs.shape)
        sizes = combined(domain.comm, space.dofmap.index_map, dofs, by_cell, np.maximum, 0)
    return sizes


def _at_dofs(bound: Bound, domain: Domain, space: fem.FunctionSpace, cells: NDArray) -> NDArray:
    index_map = space.dofmap.index_map
    if isinstance(bound.datum, Real):
        return np.full(index_map.size_local + index_map.num_ghosts, float(bound.datum))
    at_nodes = sampler(bound.key, bound.datum, domain, space.element.interpolation_points)
    # The empty part gives a rank without cells an array of the right shape.
    values = np.concatenate([at_nodes(cells[part]) for part in (slice(0), *chunks(len(cells)))])
    dofs = space.dofmap.list[cells]
    with np.errstate(invalid="ignore"):
        return combined(domain.comm, index_map, dofs, values, bound.tighter, bound.side * np.inf)
