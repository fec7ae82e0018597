"""The terms of the equation and its conditions on fluxes, in the Lagrangian.

With the flux σ = −D∇y, and the gain g of all other terms, they are σ·∇p + g p. The state's
residual is the derivative of that by p, and the adjoint's has the one by y.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray
from ufl.checks import is_cellwise_constant

from paper_problems.estimate.batches import Batch, Cells
from paper_problems.estimate.cut_cells import missed_resistance
from paper_problems.estimate.integration import Integrand, Sums, integrate
from paper_problems.estimate.samples import Samples
from paper_problems.estimate.shapes import edge_corners
from paper_problems.model.boundary import Flux
from paper_problems.model.equation import Equation
from paper_problems.model.places import Extent
from paper_problems.model.terms import Term
from paper_problems.model.types import Datum
from paper_problems.model.upwinding import layer_diffusion

type Data = Mapping[str, NDArray]


def add_equation(equation: Equation, cells: Cells, sums: Sums) -> None:
    """Collective."""
    diffusion, *others = equation.terms
    conduction = Conduction(diffusion, cells)
    integrate(conduction, cells, sums)
    sums.change += conduction.in_cut_cells()
    for term in others:
        integrand = _INTEGRANDS[term.keyword](term, cells)
        integrate(integrand, cells, sums)
        if isinstance(integrand, Transport):
            assert term.upwinding is not None and term.upwinding.peclets is not None
            sums.operator.conductances += integrand.conductances(term.upwinding.peclets)
    for flux in equation.fluxes:
        if flux.inflow is not None:
            integrate(Inflow(flux, cells), cells, sums)


def with_slope(name: str, key: str, datum: Datum, cells: Cells) -> dict[str, Samples | None]:
    """The data `name`, and `name`_slope for its derivative by the state."""
    samples = Samples.of(key, datum, cells.domain, is_relative=key == "diffusion")
    return {name: samples, f"{name}_slope": Samples.of_slope(key, datum, cells.domain)}


def times(matrix: NDArray, vector: NDArray) -> NDArray:
    """A scalar or a matrix times a vector, at all points of a batch."""
    return matrix * vector if matrix.ndim == 2 else np.einsum("ab...,b...->a...", matrix, vector)


def dot(one: NDArray, other: NDArray) -> NDArray:
    return np.einsum("a...,a...->...", one, other)


class Conduction(Integrand):
    """−D∇y·∇p."""

    degree = 1

    def __init__(self, term: Term, cells: Cells) -> None:
        self.extent = Extent(cells.domain.cells_in(None))
        self.data = with_slope("diffusion", term.keyword, term.datum, cells)
        self._cells = cells
        self._varies = not is_cellwise_constant(term.coefficient)
        count = len(cells.volumes) if self._varies else 0
        self._sizes = np.zeros((2, count))
        self._fluxes = np.zeros((2, cells.domain.dim, count))

    def add_residuals(self, sums: Sums, batch: Batch, data: Data) -> None:
        diffusion = data["diffusion"]
        of_state = batch.gradient(batch.whole.state)
        of_adjoint = batch.gradient(batch.whole.adjoint)
        fluxes = times(diffusion, of_state), times(diffusion, of_adjoint)
        batch.add(sums.state_residual, -batch.tested_by_gradients(fluxes[0]))
        batch.add(sums.adjoint_residual, -batch.tested_by_gradients(fluxes[1]))
        if "diffusion_slope" in data:
            change = dot(times(data["diffusion_slope"], of_state), of_adjoint)
            batch.add(sums.adjoint_residual, -batch.tested(change))
        sums.operator.conductances[:, batch.cells] += batch.conductances(batch.integral(diffusion))
        if self._varies:
            size = diffusion if diffusion.ndim == 2 else np.trace(diffusion) / len(diffusion)
            self._sizes[:, batch.cells] += batch.integral(np.array([size, 1 / size]))
            self._fluxes[..., batch.cells] += batch.integral(np.array(fluxes))

    def densities(self, batch: Batch, data: Data) -> tuple[NDArray, NDArray]:
        flux = -times(data["diffusion"], batch.gradient(batch.whole.state))
        density = dot(flux, batch.gradient(batch.whole.adjoint))
        return density, density

    def in_cut_cells(self) -> NDArray | float:
        """Once it has been integrated, what jumps inside cells add. Collective."""
        if not self._varies:
            return 0
        volumes = self._cells.volumes
        mean, inverse = self._sizes / volumes
        return missed_resistance(self._cells, mean, 1 / inverse, self._fluxes / volumes)


class Gain(Integrand):
    """g p, for a gain g without derivatives of the state."""

    degree = 3

    @abstractmethod
    def gain(self, batch: Batch, data: Data) -> NDArray: ...

    def loss(self, batch: Batch, data: Data) -> NDArray | None:
        """Minus its derivative by the state, unless that is zero."""
        return None

    def add_residuals(self, sums: Sums, batch: Batch, data: Data) -> None:
        batch.add(sums.state_residual, batch.tested(self.gain(batch, data)))
        if (loss := self.loss(batch, data)) is not None:
            batch.add(sums.adjoint_residual, -batch.tested(loss * batch.adjoint))
            # A gain that rises with the state cannot outweigh the diffusion within one cell.
            sums.operator.masses[batch.side][batch.cells] += batch.integral(np.maximum(loss, 0))

    def densities(self, batch: Batch, data: Data) -> tuple[NDArray, NDArray]:
        gain = self.gain(batch, data)
        return gain * batch.adjoint, gain * batch.tested_adjoint


class _InAllCells(Gain):
    def __init__(self, term: Term, cells: Cells) -> None:
        self.extent = Extent(cells.domain.cells_in(None))
        self.data = with_slope(term.keyword, term.keyword, term.datum, cells)
        self.always_differs = cells.tested_adjoint is not None


class Source(_InAllCells):
    def gain(self, batch: Batch, data: Data) -> NDArray:
        return data["source"]

    def loss(self, batch: Batch, data: Data) -> NDArray | None:
        return -data["source_slope"] if "source_slope" in data else None


class Reaction(_InAllCells):
    def gain(self, batch: Batch, data: Data) -> NDArray:
        return -data["reaction"] * batch.state

    def loss(self, batch: Batch, data: Data) -> NDArray:
        if "reaction_slope" not in data:
            return data["reaction"]
        return data["reaction"] + data["reaction_slope"] * batch.state


class Transport(_InAllCells):
    """−b·∇y p."""

    def __init__(self, term: Term, cells: Cells) -> None:
        super().__init__(term, cells)
        self._cells = cells
        self._integrals = np.zeros((cells.domain.dim, len(cells.volumes)))

    def gain(self, batch: Batch, data: Data) -> NDArray:
        return -dot(self._velocity(data), batch.gradient(batch.whole.state))

    def add_residuals(self, sums: Sums, batch: Batch, data: Data) -> None:
        super().add_residuals(sums, batch, data)
        velocity = self._velocity(data)
        batch.add(sums.adjoint_residual, -batch.tested_by_gradients(velocity * batch.adjoint))
        self._integrals[:, batch.cells] += batch.integral(velocity)

    def conductances(self, peclets: NDArray) -> NDArray:
        """Those of the diffusion along the flow that stands in for it, within a cell."""
        cells = self._cells
        rates = cells.derivatives_along(self._integrals / cells.volumes)
        delay = layer_diffusion(peclets, np.abs(rates).sum(axis=0))
        first, second = edge_corners(cells.domain.dim)
        return -delay * cells.volumes * rates[first] * rates[second]

    @staticmethod
    def _velocity(data: Data) -> NDArray:
        """On an interval it may be a number."""
        velocity = data["convection"]
        return velocity[None] if velocity.ndim == 2 else velocity


class Inflow(Gain):
    """The condition of Neumann, or that of Robin: transfer × (value − y)."""

    def __init__(self, flux: Flux, cells: Cells) -> None:
        self.extent = Extent.of_facets(flux.facets)
        if flux.transfer is None:
            self.data = with_slope("value", flux.keyword, flux.datum, cells)
        else:
            self.data = with_slope("value", flux.keyword, flux.datum["value"], cells)
            self.data |= with_slope("transfer", flux.keyword, flux.datum["coefficient"], cells)
        self.degree = 4

    def gain(self, batch: Batch, data: Data) -> NDArray:
        if "transfer" not in data:
            return data["value"]
        return data["transfer"] * (data["value"] - batch.state)

    def loss(self, batch: Batch, data: Data) -> NDArray | None:
        if "transfer" not in data:
            return -data["value_slope"] if "value_slope" in data else None
        of_transfer = data.get("transfer_slope", 0) * (batch.state - data["value"])
        return data["transfer"] * (1 - data.get("value_slope", 0)) + of_transfer


#: A term that is missing here is an error, so that no estimate can leave it out.
_INTEGRANDS: dict[str, Callable[[Term, Cells], Integrand]] = {
    "convection": Transport,
    "reaction": Reaction,
    "source": Source,
}
