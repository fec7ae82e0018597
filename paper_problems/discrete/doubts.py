"""Why the solution of a nonlinear equation may not be what was meant.

Each function gives a warning's text or None, for the values of the equation's `state`. All are
collective.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.algorithms.analysis import extract_constants

from meshes.parallel import extrema
from paper_problems.model.binding import TableInUse
from paper_problems.model.equation import Equation
from paper_problems.model.kinks import Kinks
from paper_problems.model.state import state_in
from paper_problems.model.terms import TERMS
from paper_problems.optimise.nonlinear.problem import NonlinearProblem
from paper_problems.solvers.assembly import boundary_dofs

#: A state may pass a table's ends by this share of its range, as a given value at an end does.
_TABLE_SLACK = 1e-4
#: Leaving out rows is worth a warning if it changes a value by more than this share.
_THINNING_ERROR = 1e-3
#: Upwinding is too weak if the Péclet number has grown by more than this factor, and beyond 1.
_PECLET_GROWTH = 2


def instability(problem: NonlinearProblem, state: PETSc.Vec) -> str | None:
    if problem.is_stable(state):
        return None
    return (
        "the state solves the equation, but is unstable: in time, a small disturbance would grow. "
        "For a stable one, try a `guess` near it, or bounds on the state"
    )


def rounded(kinks: Kinks) -> str | None:
    width = float(kinks.width.value)
    if width == 0:
        return None
    return (
        f"{' and '.join(kinks.keys)}: the optimum depends on a kink or a jump, which has no "
        f"derivative. It was rounded over ±{width:.2g} of the state"
    )


def weak_upwinding(equation: Equation) -> str | None:
    if equation.upwinding is None or state_in(equation.diffusion) is None:
        return None
    needed = equation.around_state().upwinding
    assert needed is not None
    if needed.peclet <= max(1, _PECLET_GROWTH * equation.upwinding.peclet):
        return None
    return (
        f"convection: is upwinded for the start's cell Péclet numbers, up to "
        f"{equation.upwinding.peclet:.2g}, but the solution's reach {needed.peclet:.2g}. It may "
        "oscillate. Solve again with it as the `guess`"
    )


def beyond_table(equation: Equation, use: TableInUse, values: NDArray) -> str | None:
    """The state's local dofs have these `values`, in time with a row for each stage."""
    table = use.table
    low, high = extrema(equation.domain.comm, values[..., np.unique(_dofs_with(equation, use))])
    first, last = table.states[[0, -1]]
    slack = _TABLE_SLACK * (last - first)
    if low < first - slack or high > last + slack:
        return (
            f"{use.key}: the state goes from {low:.6g} to {high:.6g} there, but its table only "
            f"from {first:.6g} to {last:.6g}. Beyond the table, the value at its end was used"
        )
    if table.error > _THINNING_ERROR:
        return (
            f"{use.key}: {len(table.states)} rows of its table were used, and the others lie up to "
            f"{table.error:.2%} off their lines. Smooth the table"
        )
    return None


def _dofs_with(equation: Equation, use: TableInUse) -> NDArray:
    """The vertices of the cells or facets where a table holds."""
    assert equation.state is not None
    domain = equation.domain
    space = equation.state.function_space
    if use.key in TERMS:
        return domain.cell_dofs(space)[use.is_used].ravel()
    (pieces,) = extract_constants(use.expression)
    facets = [np.empty((0, 2), int)]
    for flux in equation.fluxes:
        if flux.inflow is not None and pieces in extract_constants(flux.inflow):
            facets.append(flux.facets[use.is_used[flux.facets[:, 0]]])
    return boundary_dofs(domain, space, np.vstack(facets))
