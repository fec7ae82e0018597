"""Bounds at the nodes, and the solution of a problem with bounds on the control."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from meshes import Domain
from paper_problems import memory
from paper_problems.data import Datum, interpolated
from paper_problems.errors import InputError
from paper_problems.problem import Problem, Solution
from paper_problems.solvers.assembly import Unknowns
from paper_problems.solvers.bounded import Optimum


@dataclass(kw_only=True, eq=False)
class BoundedSolution(Solution):
    """
    Attributes:
        optimality: The norm of the projected gradient, relative to the gradient at zero.
        inner_iterations: The Krylov iterations of each Newton step.
    """

    control: fem.Function
    adjoint: fem.Function
    optimality: float
    inner_iterations: list[int]

    def details(self) -> dict[str, Any]:
        return {"optimality": self.optimality}


def newton_method(problem: Problem, chosen: str | None) -> str | None:
    """The `method` for `Newton`. Its default may turn to `direct`, which must then fit."""
    if chosen:
        return chosen
    domain = problem.domain
    per_cell = problem._bytes_per_cell(domain.dim, domain.num_cells, {"method": "direct"})
    return "fieldsplit" if memory.shortage(domain.comm, domain.num_cells, per_cell) else None


def progress_of(optimum: Optimum) -> dict[str, Any]:
    """The fields of a `BoundedSolution` that say how the optimiser fared."""
    keys = ("method", "iterations", "inner_iterations", "failure")
    return {key: getattr(optimum, key) for key in keys}


def nodal_bounds(
    lower: Datum, upper: Datum, domain: Domain, unknowns: Unknowns
) -> tuple[NDArray, NDArray]:
    """The bounds at this rank's unknowns. None, or an infinite number, is no bound."""

    def values(key: str, bound: Datum, absent: float) -> NDArray:
        if is_absent(bound, absent):
            return np.full(len(unknowns.owned), absent)
        at_dofs = interpolated(key, bound, domain, unknowns.space).x.array[unknowns.owned]
        if domain.comm.allreduce(int(np.isnan(at_dofs).sum())):
            raise InputError(f"{key}: is NaN somewhere in the domain")
        return at_dofs

    low, high = values("lower", lower, -np.inf), values("upper", upper, np.inf)
    if crossed := domain.comm.allreduce(int((low > high).sum())):
        raise InputError(f"lower: exceeds upper at {crossed} of {unknowns.sizes[1]} nodes")
    return low, high


def is_absent(bound: Datum, infinity: float) -> bool:
    return bound is None or (isinstance(bound, float) and bound == infinity)
