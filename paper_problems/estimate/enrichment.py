"""The errors of the state and of the adjoint, as far as the edge bubbles can show them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from paper_problems.estimate.batches import Cells
from paper_problems.estimate.bubbles import Edges, solved
from paper_problems.estimate.given_values import given_bubbles, held_edges
from paper_problems.estimate.integration import Sums
from paper_problems.model.equation import Equation


@dataclass(frozen=True)
class Enrichment:
    """What P2 would add, for the same control.

    Attributes:
        state, adjoint: The heights of the bubbles, as (edge, cell).
        weighted_residual: On each cell, the state's residual tested with the adjoint's error.
        adjoint_energy: Likewise the equation's form, of the adjoint's bubbles with themselves.
    """

    state: NDArray
    adjoint: NDArray
    weighted_residual: NDArray
    adjoint_energy: NDArray

    @classmethod
    def of(cls, equation: Equation, cells: Cells, sums: Sums) -> Self:
        """Collective."""
        edges = Edges(equation.domain)
        operator = sums.operator
        inverse_diagonal = ~held_edges(equation, edges) / edges.summed(operator.diagonals())
        state_load = edges.summed(sums.state_residual)
        given = np.zeros_like(state_load)
        if equation.has_boundary_values:
            given = given_bubbles(equation, edges, cells, sums)
            state_load -= edges.summed(operator.action(edges.by_cell(given)))
        adjoint_load = edges.summed(sums.adjoint_residual)
        state, state_left = solved(edges, operator, state_load, inverse_diagonal)
        adjoint, adjoint_left = solved(edges, operator, adjoint_load, inverse_diagonal)
        state += given

        # With what CG has left of the loads, the errors of its two solves count only as a product.
        # On a Dirichlet edge, what is left is the adjoint's flux.
        left = edges.shared_out(state * adjoint_left + adjoint * state_left)
        state, adjoint = edges.by_cell(state), edges.by_cell(adjoint)
        image = operator.action(adjoint)
        weighted_residual = np.einsum("ec,ec->c", state, image) + left
        return cls(state, adjoint, weighted_residual, np.einsum("ec,ec->c", adjoint, image))
