"""The memory that `OptimalControl` needs. The figures are fitted to the benchmarks' peaks."""

import math

from meshes import Domain
from paper_problems.errors import InputError
from paper_problems.model.time_grid import TimeGrid
from paper_problems.optimal_control.keywords import Arguments
from paper_problems.optimise.step_choice import p1_bytes_per_cell
from paper_problems.solvers import memory, policy

#: The peak for one actuator at one vertex: its entries of B and of the response.
_ACTUATOR_BYTES = 50
#: In time, that for each cell in each stage, by dimension: for the vectors and matrices,
_IN_TIME = (900, 600, 600)
#: and more for state and adjoint at all times together.
_COUPLED_IN_TIME = (3000, 2500, 1500)


def bytes_per_cell(dim: int, cells: float, method: str | None) -> float:
    """For a stationary problem."""
    for_active_sets = p1_bytes_per_cell(dim, cells, None)
    if method != "interior-point":
        return for_active_sets
    if policy.factorises("coupled", _vertices(dim, cells), dim):
        return for_active_sets + memory.factorised(dim, cells, plane=160, space=130)
    return for_active_sets + 1100


def in_time(dim: int, cells: float, stages: int, *, is_coupled: bool) -> float:
    per_stage = _IN_TIME[dim - 1] + (_COUPLED_IN_TIME[dim - 1] if is_coupled else 0)
    return cells * (bytes_per_cell(dim, cells, None) + stages * per_stage)


def require(data: Arguments, domain: Domain) -> None:
    """A case file's mesh was checked before it was made, but only for the leanest problem."""
    dim, cells = domain.dim, domain.num_cells
    stages = _stages(data)
    has_state_bounds = data.state_lower is not None or data.state_upper is not None
    if stages:
        key = "steps"
        needed = in_time(dim, cells, stages, is_coupled=has_state_bounds and not data.actuators)
    elif data.actuators is None:
        key = "mesh"
        needed = cells * bytes_per_cell(dim, cells, data._first_method)
    else:
        key = "actuators"
        count = len(data.actuators)
        needed = cells * bytes_per_cell(dim, cells, None)
        needed += _ACTUATOR_BYTES * count * (domain.num_vertices + count * domain.comm.size)
    if reason := memory.shortage(domain.comm, cells * max(stages, 1), needed):
        counted = f". Each of the {cells} cells counts {stages} times" if stages else ""
        raise InputError(f"{key}: the problem is too large: {reason}{counted}")


def factors_fit(data: Arguments, domain: Domain) -> bool:
    """Whether the active-set method may factorise its whole system."""
    dim, cells = domain.dim, domain.num_cells
    stages = _stages(data)
    if stages and not policy.factorises_in_time(domain.num_vertices, stages, dim):
        return False
    if stages:
        needed = in_time(dim, cells, stages, is_coupled=True)
    else:
        needed = cells * p1_bytes_per_cell(dim, cells, "direct")
    return not memory.shortage(domain.comm, cells, needed)


def _stages(data: Arguments) -> int:
    if data.duration is None or data.steps is None:
        return 0
    return TimeGrid.of(data.duration, data.steps, data.time_scheme).stages


def _vertices(dim: int, cells: float) -> float:
    return cells / math.factorial(dim)
