"""A P1 optimum on some cells or facets at a time, at the points of a rule."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from meshes import Domain
from meshes.facets import opposite
from meshes.geometry import chunks, hat_gradients_by_axis, volumes
from meshes.parallel import summed
from paper_problems.estimate.bubbles import Edges, add_at
from paper_problems.estimate.rules import Rule
from paper_problems.estimate.shapes import bubble_derivatives, bubble_values, edge_corners
from paper_problems.model.places import Extent
from paper_problems.model.upwinding import Upwinding

#: A scalar in P0 or P1, or its values (corner or 1, cell) on all cells.
type Linear = fem.Function | NDArray

#: An array with so many values fits into the processor's cache, with a few others.
_VALUES = 1 << 15
#: Batches are no smaller than this, so that Python's share of the time stays small.
_FEWEST_CELLS = 256
#: They are no larger than this, since even a rule of one point needs the cells' geometry.
_MOST_CELLS = 8192


class Cells:
    """The owned cells, with a solution on them.

    Little is kept for each cell, since fresh memory costs more time than a batch's arithmetic.

    Attributes:
        tested_adjoint: With upwinding, the adjoint as the equation has it.
    """

    def __init__(
        self,
        domain: Domain,
        state: fem.Function,
        adjoint: fem.Function,
        upwinding: Upwinding | None,
    ) -> None:
        self.domain = domain
        self.edges = Edges(domain)
        self.volumes = volumes(domain)
        self.state = state
        self.adjoint = adjoint
        self.tested_adjoint = None
        if upwinding is not None:
            dofs = domain.cell_dofs(upwinding.shift.function_space)[:, 0]
            shifts = upwinding.shift.x.array.reshape(-1, domain.dim)[dofs].T
            values = self.values(adjoint)
            shifted = np.sum(self.derivatives_along(shifts) * values, axis=0)
            self.tested_adjoint = self.values(upwinding.scale) * values + shifted

    def values(self, linear: Linear, cells: NDArray | slice = slice(None)) -> NDArray:
        """As (corner, cell). A function in P0 has a single row."""
        if isinstance(linear, np.ndarray):
            return linear[:, cells]
        return linear.x.array.take(self.domain.cell_dofs(linear.function_space)[cells].T)

    def derivatives_along(self, vectors: NDArray) -> NDArray:
        """Those of the hat functions as (corner, cell), for vectors (axis, cell)."""
        derivatives = np.empty(self.domain.cell_nodes.T.shape)
        for part in chunks(len(self.volumes), _MOST_CELLS):
            gradients = hat_gradients_by_axis(self.domain, part)
            derivatives[:, part] = np.einsum("ac,aic->ic", vectors[:, part], gradients)
        return derivatives

    def around_corners(self, values: NDArray) -> NDArray:
        """For each (corner, cell), the sum of the values of all cells around it. Collective."""
        nodes = self.domain.cell_nodes.T
        index_map = self.domain.mesh.geometry.index_map()
        sums = np.zeros(len(self.domain.points))
        for corners in nodes:
            np.add.at(sums, corners, values)
        return summed(index_map, sums)[nodes]

    def batches(self, extent: Extent, rule: Rule) -> Iterator["Batch"]:
        """Each has one side of its cells, and so no cell twice."""
        size = int(np.clip(_VALUES // len(rule.points), _FEWEST_CELLS, _MOST_CELLS))
        if extent.facets is None:
            is_whole = len(extent.cells) == self.domain.num_owned_cells
            for rows in chunks(len(extent.cells), size):
                numbers = extent.cells[rows]
                yield Batch(self, rule, None, rows, numbers, rows if is_whole else numbers)
            return
        sides = opposite(self.domain.dim, extent.facets[:, 1])
        for side in range(self.domain.dim + 1):
            on_side = np.flatnonzero(sides == side)
            for part in chunks(len(on_side), size):
                numbers = extent.facets[on_side[part], 0]
                yield Batch(self, rule, side, on_side[part], numbers, numbers)


@dataclass(eq=False)
class Batch:
    """Its values are arrays (point, cell), perhaps with one row that stands for all points.

    Attributes:
        side: The corner that its facets lie opposite, or None if it has cells.
        rows: Its places in the extent.
        numbers, cells: Those of its cells, and the fastest index for them.
    """

    whole: Cells
    rule: Rule
    side: int | None
    rows: NDArray | slice
    numbers: NDArray
    cells: NDArray | slice

    @cached_property
    def points(self) -> NDArray:
        return self.rule.in_cell(self.side)

    @cached_property
    def edges(self) -> NDArray:
        return self.whole.edges.numbers(self.cells)

    @cached_property
    def gradients(self) -> NDArray:
        return hat_gradients_by_axis(self.whole.domain, self.cells)

    @cached_property
    def sizes(self) -> NDArray:
        volumes = self.whole.volumes[self.cells]
        if self.side is None:
            return volumes
        inverse_heights = np.linalg.norm(self.gradients[:, self.side], axis=0)
        return self.whole.domain.dim * volumes * inverse_heights

    @property
    def normals(self) -> NDArray:
        """Those of its facets, as (axis, cell)."""
        inward = self.gradients[:, self.side]
        return -inward / np.linalg.norm(inward, axis=0)

    @cached_property
    def state(self) -> NDArray:
        return self.linear(self.whole.state)

    @cached_property
    def adjoint(self) -> NDArray:
        return self.linear(self.whole.adjoint)

    @cached_property
    def tested_adjoint(self) -> NDArray:
        """Terms on facets are not upwinded."""
        upwinded = self.whole.tested_adjoint
        return self.adjoint if upwinded is None or self.side is not None else self.linear(upwinded)

    def linear(self, linear: Linear) -> NDArray:
        own = self.whole.values(linear, self.cells)
        return own if len(own) == 1 else self.points @ own

    def bubbles(self, heights: NDArray) -> NDArray:
        """The sum of the bubbles with a vector of heights."""
        return bubble_values(self.points) @ heights.take(self.edges)

    def add(self, vector: NDArray, values: NDArray) -> None:
        """Add values (edge, cell) to a vector."""
        add_at(vector, self.edges, values)

    def gradient(self, linear: Linear) -> NDArray:
        """As (axis, 1, cell). An offset, as of kelvin, drops out."""
        own = self.whole.values(linear, self.cells)
        return np.einsum("aic,ic->ac", self.gradients[:, 1:], own[1:] - own[0])[:, None]

    def integral(self, values: NDArray) -> NDArray:
        """Over each cell or facet. The values may have more axes in front."""
        return self._weighted(self.rule.weights, values) * self.sizes

    def solver_integral(self, values: NDArray) -> NDArray:
        """Likewise by the solver's rule."""
        return self._weighted(self.rule.solver_weights, values) * self.sizes

    def tested(self, values: NDArray) -> NDArray:
        """The integrals of values times each bubble, as (edge, cell)."""
        table = bubble_values(self.points).T * self.rule.weights
        return self._weighted(table, values) * self.sizes

    def tested_by_gradients(self, vectors: NDArray) -> NDArray:
        """Likewise of vectors (axis, point, cell) times each bubble's gradient."""
        table = bubble_derivatives(self.points) * self.rule.weights
        if vectors.shape[1] == 1:
            table = table.sum(axis=2)
        along = np.einsum("aic,aqc->iqc", self.gradients, vectors)
        return table.reshape(len(table), -1) @ along.reshape(-1, along.shape[2]) * self.sizes

    def conductances(self, integrals: NDArray) -> NDArray:
        """For a `BubbleForm`, from the integrals of a scalar or of a matrix."""
        gradients = self.gradients
        first, second = edge_corners(len(gradients))
        if integrals.ndim == 1:
            fluxes = integrals * gradients
        else:
            fluxes = np.einsum("abc,bic->aic", integrals, gradients)
        pairs = zip(first, second, strict=True)
        return -np.array([np.einsum("ac,ac->c", fluxes[:, i], gradients[:, j]) for i, j in pairs])

    @staticmethod
    def _weighted(weights: NDArray, values: NDArray) -> NDArray:
        if values.shape[-2] == 1:
            return weights.sum(axis=-1, keepdims=True) @ values
        return weights @ values
