"""The errors of the state and of the adjoint, as far as the edge bubbles can show them."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from numpy.typing import NDArray

from paper_problems.discrete.state import StateEquation
from paper_problems.errors import ConvergenceError
from paper_problems.estimate.batches import Cells
from paper_problems.estimate.bubbles import BubbleSolver, Edges
from paper_problems.estimate.flat_cells import QuadraticSolver, can_factorise, has_flat_cells
from paper_problems.estimate.given_values import given_bubbles, held_edges
from paper_problems.estimate.integration import Sums

#: The flow dominates beyond this Péclet number of a cell.
_FAST = 5


@dataclass(frozen=True)
class Enrichment:
    """What P2 would add, for the same control.

    Attributes:
        state, adjoint: The heights of the bubbles, as vectors.
        weighted_residual: On each cell, the state's residual tested with the adjoint's error.
        adjoint_energy: Likewise the equation's form, of the adjoint's bubbles with themselves.
        is_stiff: Whether flat cells may have kept all these far too small.
    """

    state: NDArray
    adjoint: NDArray
    weighted_residual: NDArray
    adjoint_energy: NDArray
    is_stiff: bool

    @classmethod
    def of(cls, states: StateEquation, cells: Cells, sums: Sums) -> Self:
        """Collective."""
        equation = states.equation
        edges = cells.edges
        is_free = ~held_edges(equation, edges)
        given = given_bubbles(equation, cells) if equation.has_boundary_values else None
        # Where the flow dominates, the operator is but a stand-in within one cell.
        is_carried = equation.upwinding is not None and equation.upwinding.peclet > _FAST
        is_flat = not is_carried and has_flat_cells(edges, sums.operator.conductances)
        if is_flat and can_factorise(edges):
            with suppress(ConvergenceError):
                direct = QuadraticSolver(sums.operator, edges, is_free, states)
                return cls._by(direct, edges, sums, given, is_stiff=False)
        solver = BubbleSolver(sums.operator, edges, is_free)
        return cls._by(solver, edges, sums, given, is_stiff=is_flat)

    @classmethod
    def _by(
        cls,
        solver: BubbleSolver | QuadraticSolver,
        edges: Edges,
        sums: Sums,
        given: NDArray | None,
        is_stiff: bool,
    ) -> Self:
        state, state_left = solver.solved(edges.completed(sums.state_residual), given)
        adjoint, adjoint_left = solver.solved(edges.completed(sums.adjoint_residual), None)
        adjoint_energy, product = solver.products(adjoint, state)
        state, adjoint = state[: len(state_left)], adjoint[: len(state_left)]
        # With what CG has left of the loads, the errors of its two solves count only as a product.
        # On a Dirichlet edge, what is left is the adjoint's flux.
        left = edges.shared_out(state * adjoint_left + adjoint * state_left)
        return cls(state, adjoint, product + left, adjoint_energy, is_stiff)
