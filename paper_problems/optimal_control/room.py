"""The memory that `OptimalControl` needs. The figures are fitted to the benchmarks' peaks."""

import math
from collections.abc import Collection

from meshes import Domain
from paper_problems.errors import InputError
from paper_problems.model.time_grid import TimeGrid
from paper_problems.optimal_control.keywords import Arguments
from paper_problems.optimise.interior.shapes import most_shapes
from paper_problems.optimise.step_choice import p1_bytes_per_cell
from paper_problems.solvers import memory, policy

#: The peak for one actuator at one vertex: its entries of B and of the response.
_ACTUATOR_BYTES = 50
#: For each pair of shapes in a stage of the actuators' model, which every rank has.
_MODEL_BYTES = 24
#: In time, that for each cell in each stage, by dimension. The parts that a problem has add up.
_IN_TIME = {
    "state": (200, 160, 90),
    "source": (360, 380, 380),  # a control in the cells
    "actuators": (200, 280, 130),
    "coupled": (2600, 1300, 550),  # state and adjoint at all times together
    "changing": (700, 800, 500),  # matrices and factors for each stage
    "shapes": (1000, 500, 170),  # those of a few actuators, if each stage needs its own
}


def bytes_per_cell(dim: int, cells: float, method: str | None) -> float:
    """For a stationary problem."""
    for_active_sets = p1_bytes_per_cell(dim, cells, None)
    if method != "interior-point":
        return for_active_sets
    if policy.factorises("coupled", _vertices(dim, cells), dim):
        return for_active_sets + memory.factorised(dim, cells, plane=160, space=130)
    return for_active_sets + 1100


def stationary(data: Arguments, domain: Domain) -> float:
    dim, cells = domain.dim, domain.num_cells
    if data.actuators is None:
        return cells * bytes_per_cell(dim, cells, data._first_method)
    count = len(data.actuators)
    responses = _ACTUATOR_BYTES * count * (domain.num_vertices + count * domain.comm.size)
    return cells * bytes_per_cell(dim, cells, None) + responses


def in_time(dim: int, cells: float, stages: int, parts: list[str]) -> float:
    per_stage = sum(_IN_TIME[part][dim - 1] for part in ("state", *parts))
    return cells * (bytes_per_cell(dim, cells, None) + stages * per_stage)


def parts_in_time(keys: Collection[str], is_changing: bool) -> list[str]:
    """Those of `_IN_TIME` for a problem with these keywords."""
    parts = ["changing"] if is_changing else []
    if "actuators" in keys:
        return [*parts, "actuators", "shapes"] if is_changing else ["actuators"]
    if "control_boundary" not in keys and "control_dirichlet" not in keys:
        parts.append("source")
    return [*parts, "coupled"] if "state_lower" in keys or "state_upper" in keys else parts


def require(data: Arguments, domain: Domain, is_changing: bool = False) -> None:
    """A case file's mesh was checked before it was made, but only for the leanest problem."""
    dim, cells = domain.dim, domain.num_cells
    stages = _stages(data)
    if stages:
        key = "steps"
        needed = in_time(dim, cells, stages, parts_in_time(data.given(), is_changing))
        if data.actuators:
            shapes = min(most_shapes(len(data.actuators)), domain.num_vertices)
            needed += domain.comm.size * stages * _MODEL_BYTES * shapes**2
    else:
        key = "mesh" if data.actuators is None else "actuators"
        needed = stationary(data, domain)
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
        needed = in_time(dim, cells, stages, ["source", "coupled"])
    else:
        needed = cells * p1_bytes_per_cell(dim, cells, "direct")
    return not memory.shortage(domain.comm, cells, needed)


def _stages(data: Arguments) -> int:
    if data.duration is None or data.steps is None:
        return 0
    return TimeGrid.of(data.duration, data.steps, data.time_scheme).stages


def _vertices(dim: int, cells: float) -> float:
    return cells / math.factorial(dim)
