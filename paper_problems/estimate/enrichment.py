"""The errors of the state and of the adjoint, as far as the edge bubbles can show them."""

from dataclasses import dataclass
from typing import Self

from numpy.typing import NDArray

from paper_problems.estimate.batches import Cells
from paper_problems.estimate.bubbles import solved
from paper_problems.estimate.given_values import given_bubbles, held_edges
from paper_problems.estimate.integration import Sums
from paper_problems.model.equation import Equation


@dataclass(frozen=True)
class Enrichment:
    """What P2 would add, for the same control.

    Attributes:
        state, adjoint: The heights of the bubbles, as vectors.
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
        edges = cells.edges
        operator = sums.operator
        inverse_diagonal = ~held_edges(equation, edges) / operator.diagonal()
        state_load = edges.completed(sums.state_residual)
        given = edges.zeros()
        if equation.has_boundary_values:
            given = given_bubbles(equation, cells)
            state_load -= operator.action(given)
        adjoint_load = edges.completed(sums.adjoint_residual)
        state, state_left = solved(edges, operator, state_load, inverse_diagonal)
        adjoint, adjoint_left = solved(edges, operator, adjoint_load, inverse_diagonal)
        state += given

        # With what CG has left of the loads, the errors of its two solves count only as a product.
        # On a Dirichlet edge, what is left is the adjoint's flux.
        left = edges.shared_out(state * adjoint_left + adjoint * state_left)
        adjoint_energy, product = operator.products(adjoint, state)
        return cls(state, adjoint, product + left, adjoint_energy)
