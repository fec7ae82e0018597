"""Lower and upper bounds at the nodes. Where cells disagree about a node, the tighter one holds."""

import math
from collections.abc import Iterator
from numbers import Real

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from meshes import Domain
from meshes.geometry import chunks
from meshes.parallel import combined
from paper_problems.core.shared_keywords import Bounds
from paper_problems.errors import InputError
from paper_problems.model.boundary import some_point
from paper_problems.model.data import is_number, sampler
from paper_problems.model.types import Datum
from paper_problems.solvers.assembly import Unknowns

#: A bound may pass the boundary values by this share of its size nearby, which is rounding.
_SLACK = 1e-7


def given_bounds(bounds: Bounds) -> Iterator[tuple[str, Datum, int]]:
    """The key, datum and side of each bound that is there. The side is −1 for the lower one."""
    for key, datum, side in (("lower", bounds.lower, -1), ("upper", bounds.upper, 1)):
        if datum is not None and not is_number(datum, side * math.inf):
            yield key, datum, side


def nodal_bounds(
    bounds: Bounds, domain: Domain, unknowns: Unknowns, cells: NDArray | None = None
) -> tuple[NDArray, NDArray]:
    """The bounds that these cells set at this rank's unknowns. An absent one is infinite."""
    found = {side: np.full(len(unknowns.owned), side * np.inf) for side in (-1, 1)}
    cells = domain.cells_in(None) if cells is None else cells
    for key, datum, side in given_bounds(bounds):
        found[side] = _at_dofs(key, datum, side, domain, unknowns.space, cells)[unknowns.owned]
        if domain.comm.allreduce(int((~(side * found[side] > -np.inf)).sum())):
            raise InputError(f"{key}: is NaN or infinite somewhere in the domain")
    if crossed := domain.comm.allreduce(int((found[-1] > found[1]).sum())):
        raise InputError(f"lower: exceeds upper at {crossed} of {unknowns.sizes[1]} nodes")
    return found[-1], found[1]


def require_feasible(bounds: Bounds, domain: Domain, states: Unknowns) -> None:
    """Refuse bounds on a P1 state that its Dirichlet values break."""
    space, dofs = states.space, domain.cell_dofs(states.space)
    fixed = np.zeros(len(states.numbers)) if states.lift is None else states.lift.x.array
    for key, datum, side in given_bounds(bounds):
        values = _at_dofs(key, datum, side, domain, space, domain.cells_in(None))
        excess = np.where(states.numbers < 0, side * (fixed - values), -np.inf)
        if not domain.comm.allreduce(int((excess > 0).sum())):
            continue
        size = np.abs(np.nan_to_num(values, posinf=0, neginf=0)) + np.abs(fixed)
        for _ in range(2):  # a corner's own cells may have all their vertices on the boundary
            nearby = np.broadcast_to(size[dofs].max(axis=1, keepdims=True), dofs.shape)
            size = combined(domain.comm, space.dofmap.index_map, dofs, nearby, np.maximum, 0)
        points = domain.points[domain.cell_nodes[(excess > _SLACK * size)[dofs]]]
        if domain.comm.allreduce(len(points)):
            what = "zero" if states.lift is None else "the Dirichlet data"
            raise InputError(
                f"{key}: is {'below' if side > 0 else 'above'} {what} on the boundary, where the "
                f"state is fixed, for example at {some_point(domain, points)}"
            )


def _at_dofs(
    key: str, datum: Datum, side: int, domain: Domain, space: fem.FunctionSpace, cells: NDArray
) -> NDArray:
    index_map = space.dofmap.index_map
    if isinstance(datum, Real):
        return np.full(index_map.size_local + index_map.num_ghosts, float(datum))
    at_nodes = sampler(key, datum, domain, space.element.interpolation_points)
    values = np.concatenate([at_nodes(cells[part]) for part in (slice(0), *chunks(len(cells)))])
    tighter = np.minimum if side > 0 else np.maximum
    with np.errstate(invalid="ignore"):
        return combined(
            domain.comm, index_map, space.dofmap.list[cells], values, tighter, side * np.inf
        )
