"""What the state lacks of its Dirichlet values between the vertices."""

import numpy as np
from numpy.typing import NDArray

from meshes.facets import opposite
from paper_problems.estimate.batches import Batch, Cells
from paper_problems.estimate.bubbles import Edges, add_at
from paper_problems.estimate.equation import Data
from paper_problems.estimate.integration import Integrand, Sums, integrate
from paper_problems.estimate.samples import Samples
from paper_problems.estimate.shapes import edge_corners, mass_table, of_bubbles
from paper_problems.model.boundary import Dirichlet, Steered
from paper_problems.model.equation import Equation
from paper_problems.model.places import Extent


def held_edges(equation: Equation, edges: Edges) -> NDArray:
    """Which lie where the state has given values, or those of the control. Collective."""
    return _facets_around(equation.facets_with(Dirichlet, Steered), equation, edges) > 0


def given_bubbles(equation: Equation, cells: Cells) -> NDArray:
    """Each edge's mean over its facets' best fits. Collective."""
    edges = cells.edges
    sums = Sums(edges)
    for part in equation.dirichlet:
        integrate(_Remainder(part, cells), cells, sums)
    counts = _facets_around(equation.facets_with(Dirichlet), equation, edges)
    return edges.completed(sums.state_residual) / np.maximum(counts, 1)


class _Remainder(Integrand):
    """Adds the L² projection of value − y onto each facet's bubbles to the state's residual."""

    degree = 3

    def __init__(self, part: Dirichlet, cells: Cells) -> None:
        self.extent = Extent.of_facets(part.facets)
        self.data = {"value": Samples.of("dirichlet", part.value, cells.domain)}

    def add_residuals(self, sums: Sums, batch: Batch, data: Data) -> None:
        dim = batch.whole.domain.dim
        inverse = np.linalg.pinv(of_bubbles(mass_table(dim, batch.side), dim))
        remainder = np.nan_to_num(data["value"] - batch.state, posinf=0, neginf=0)
        batch.add(sums.state_residual, inverse @ batch.tested(remainder) / batch.sizes)

    def densities(self, batch: Batch, data: Data) -> tuple[NDArray, NDArray]:
        return np.zeros((1, 1)), np.zeros((1, 1))


def _facets_around(facets: NDArray, equation: Equation, edges: Edges) -> NDArray:
    """For each edge, how many of these facets it lies in."""
    dim = equation.domain.dim
    sides = opposite(dim, facets[:, 1])
    is_in_facet = (edge_corners(dim)[..., None] != sides).all(axis=0)
    counts = edges.zeros()
    add_at(counts, edges.numbers(facets[:, 0]), is_in_facet.astype(float))
    return edges.completed(counts)
