"""How the misfits answer to a change of the control within one cell or facet."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.discrete.controls import ControlSpace, SteeringSpace
from paper_problems.estimate.batches import Batch, Cells, Linear
from paper_problems.estimate.bubbles import BubbleForm
from paper_problems.estimate.enrichment import Enrichment
from paper_problems.estimate.rules import exact_rule
from paper_problems.model.control import Control
from paper_problems.model.places import Extent
from paper_problems.model.upwinding import Upwinding, layer_share
from paper_problems.solvers.blocks import transposed_product


@dataclass(frozen=True)
class Gradient:
    """The misfits' gradient by the control, and their second derivative on the scale of a cell.

    Attributes:
        corners, bubbles: Its linear part, and the vector of its bubbles.
        trust: The share of those that counts on each cell, if not all.
    """

    corners: Linear
    bubbles: NDArray
    curvature: NDArray
    trust: NDArray | None = None

    def at(self, batch: Batch) -> NDArray:
        bubbles = batch.bubbles(self.bubbles)
        if self.trust is not None:
            bubbles *= self.trust[batch.cells]
        return bubbles + batch.linear(self.corners)


def gradient_of(
    space: ControlSpace,
    adjoint: PETSc.Vec,
    upwinding: Upwinding | None,
    cells: Cells,
    misfit: BubbleForm,
    errors: Enrichment,
) -> Gradient:
    """Collective."""
    mass = _mass(space.description, cells)
    if isinstance(space, SteeringSpace):
        # The state has the control's own bubble.
        curvature = _ratio(misfit.traces(), mass.traces())
        return Gradient(_represented(space, adjoint, cells), 0 * errors.adjoint, curvature)

    # A control changes in the shape of the adjoint's error. The state answers in about that shape.
    shape = errors.adjoint
    response = _ratio(mass.products(shape)[0], errors.adjoint_energy)
    curvature = response * _ratio(misfit.products(shape)[0], errors.adjoint_energy)
    if upwinding is None or space.facets is not None:
        return Gradient(cells.adjoint, shape, curvature)

    # Beside a layer that is thinner than a cell, only the means of the adjoint can be trusted.
    assert cells.tested_adjoint is not None and upwinding.peclets is not None
    trust = layer_share(upwinding.peclets)
    if space.description.element == "P0":
        smooth = _with_recovered_slopes(cells.tested_adjoint.mean(axis=0), cells)
    else:
        smooth = _represented(space, adjoint, cells)
    return Gradient(smooth + trust * (cells.tested_adjoint - smooth), shape, curvature, trust)


def _mass(control: Control, cells: Cells) -> BubbleForm:
    mass = BubbleForm(cells.edges)
    if control.facets is None:
        mass.masses[None] = cells.volumes
        return mass
    rule = exact_rule(cells.domain.dim - 1, 0)
    for batch in cells.batches(Extent.of_facets(control.facets), rule):
        mass.masses[batch.side][batch.cells] = batch.sizes
    return mass


def _represented(space: ControlSpace, adjoint: PETSc.Vec, cells: Cells) -> NDArray:
    """The discrete gradient, in the control's own space."""
    gradient = space.represented(transposed_product(space.coupling, adjoint))
    return cells.values(space.unknowns.function(gradient, "gradient"))


def _with_recovered_slopes(means: NDArray, cells: Cells) -> NDArray:
    """Values (corner, cell) with these means, and the slopes of their averages at the vertices."""
    averages = cells.around_corners(means * cells.volumes) / cells.around_corners(cells.volumes)
    return means + averages - averages.mean(axis=0)


def _ratio(numerator: NDArray, denominator: NDArray) -> NDArray:
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)
