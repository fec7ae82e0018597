"""Residuals, weighed by what the state and the adjoint lack: the dual weighted residual method.

At the continuous optimum the Lagrangian L is stationary, and equals the objective J. So to second
order, J − J_h is the sum of these terms:

- data: L − J_h at the discrete optimum, which upwinding and the quadrature of rough data leave;
- equation: the state's residual tested with the adjoint's error, and the state's error's misfit;
- control: what that would gain, point by point, against the better adjoint;
- contact: the price of keeping the state's bounds between the vertices.

The two errors are sought among the edge bubbles, which is what P2 would add. All terms keep their
signs, and so cancel as they do in the true error.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from meshes.parallel import extrema
from paper_problems.discrete.controls import ControlSpace
from paper_problems.discrete.discretisation import Discretisation
from paper_problems.errors import InputError
from paper_problems.estimate.batches import Cells
from paper_problems.estimate.contact import contact_costs
from paper_problems.estimate.control import add_control, free_shares, pointwise_gains
from paper_problems.estimate.enrichment import Enrichment
from paper_problems.estimate.equation import add_equation
from paper_problems.estimate.gradient import gradient_of
from paper_problems.estimate.integration import Sums
from paper_problems.estimate.misfits import add_misfits
from paper_problems.model.observation import Readings
from paper_problems.optimise.problem import Optimum

#: The terms are known to about this share of their size. What they cancel beyond that is chance.
_UNCERTAINTY = 0.05
#: The optimisers find a state to about seven digits, and so a square to this share of its size.
_NOISE = 1e-14


@dataclass(frozen=True)
class Estimate:
    """How far the objective lies from that of the continuous problem.

    Attributes:
        error: That distance. It is NaN if there is no estimate.
        indicators: The sum of the terms' sizes on each owned cell.
        is_doubtful: Whether flat cells may have kept it far too small.
    """

    error: float
    indicators: NDArray
    is_doubtful: bool = False

    @classmethod
    def none(cls, num_owned_cells: int) -> Self:
        return cls(math.nan, np.zeros(num_owned_cells))

    @classmethod
    def of(cls, p1: Discretisation[Any], optimum: Optimum, weight: float, objective: float) -> Self:
        """A nonlinear equation's coefficients must hold at the optimum. Collective."""
        # Data may make no sense where the solver has not looked.
        try:
            with np.errstate(all="ignore"):
                terms, noise, is_doubtful = _terms(p1, optimum, weight)
        except InputError:
            return cls.none(p1.states.equation.domain.num_owned_cells)
        indicators = np.abs(terms).sum(axis=0)
        local = np.array([np.sum(terms), indicators.sum()])
        change, size = p1.states.unknowns.comm.allreduce(local).tolist()
        if not math.isfinite(size):
            return cls.none(len(indicators))
        if max(size, objective) <= noise:
            return cls(0.0, 0 * indicators)
        # No objective is negative.
        error = max(change, min(-change, objective), _UNCERTAINTY * size)
        return cls(error, indicators, is_doubtful)


def _terms(
    p1: Discretisation[Any], optimum: Optimum, weight: float
) -> tuple[list[NDArray], float, bool]:
    """Each on the owned cells; the size of the solver's noise; and whether they are doubtful."""
    states = p1.states
    equation = states.equation
    state = states.function(optimum.state)
    adjoint = states.unknowns.function(states.without_steered(optimum.adjoint), "adjoint")
    cells = Cells(equation.domain, state, adjoint, equation.upwinding)
    sums = Sums(cells.edges)
    add_equation(equation, cells, sums)
    add_misfits(p1, cells, sums)
    add_control(p1.controls, optimum.control, cells, sums)
    errors = Enrichment.of(states, cells, sums)

    # The control takes up the smooth part of the state's error, or else P1 has most of that.
    of_equation = errors.weighted_residual + sums.misfit.centred().products(errors.state)[0] / 2
    terms = [sums.change, of_equation]
    if isinstance(space := p1.controls, ControlSpace):
        gradient = gradient_of(
            space, optimum.adjoint, equation.upwinding, cells, sums.misfit, errors
        )
        terms.append(pointwise_gains(space, optimum.control, weight, gradient, cells))
        of_equation *= 1 - free_shares(space, optimum.control, weight, gradient, cells)
    if optimum.multiplier is not None:
        forces = states.unknowns.function(optimum.multiplier, "multiplier")
        terms += [
            contact_costs(each, forces, cells, errors.state) for each in p1.state_bounds.given
        ]
    return terms, _NOISE * _size_of_cost(p1, optimum, weight, cells, sums), errors.is_stiff


def _size_of_cost(
    p1: Discretisation[Any], optimum: Optimum, weight: float, cells: Cells, sums: Sums
) -> float:
    """About what it would be if nothing in its squares cancelled."""
    comm = cells.domain.comm
    squares = cells.state.x.array[cells.domain.cell_dofs(p1.states.space)[:, 0]] ** 2
    size = comm.allreduce(float(sums.misfit.traces() @ squares))
    if any(isinstance(each, Readings) for each in p1.observations):
        size += extrema(comm, squares)[1]
    return size + weight * p1.controls.admissible.square(optimum.control)
