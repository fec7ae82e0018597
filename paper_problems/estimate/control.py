"""The control: its source in the equation, and what it would gain if no mesh confined it."""

import math

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.discrete.actuators import ActuatorSpace
from paper_problems.discrete.controls import ControlSpace, SteeringSpace
from paper_problems.estimate.batches import Batch, Cells
from paper_problems.estimate.equation import Data, Gain
from paper_problems.estimate.gradient import Gradient
from paper_problems.estimate.integration import Integrand, Sums, integrate
from paper_problems.estimate.rules import SURVEY_DEGREE
from paper_problems.estimate.samples import Samples
from paper_problems.model.control import Actuators, Control
from paper_problems.model.places import Extent


def add_control(
    space: ControlSpace | ActuatorSpace, control: PETSc.Vec, cells: Cells, sums: Sums
) -> None:
    """Add its term of the equation. Collective."""
    if isinstance(space, ActuatorSpace):
        integrate(ActuatorSource(space.description, space.amplitudes(control), cells), cells, sums)
    elif not isinstance(space, SteeringSpace):
        values = space.function(control)
        integrate(FieldSource(space.description, values, cells), cells, sums)


def pointwise_gains(
    space: ControlSpace, control: PETSc.Vec, weight: float, gradient: Gradient, cells: Cells
) -> NDArray:
    """On each cell, the change of the Lagrangian at the `PointwiseOptimum`. Collective."""
    values = space.function(control, lifted=True)
    sums = Sums(cells.edges)
    integrand = PointwiseOptimum(space.description, values, weight, gradient, cells)
    integrate(integrand, cells, sums)
    return sums.change


def free_shares(
    space: ControlSpace, control: PETSc.Vec, weight: float, gradient: Gradient, cells: Cells
) -> NDArray:
    """On each cell, the share of an error of the state that the control would undo."""
    admissible = space.admissible
    is_free = cells.values(space.function(admissible.constant(admissible.is_free(control))))
    stiffness = np.maximum(weight + gradient.curvature, np.finfo(float).tiny)
    return is_free.mean(axis=0) * gradient.curvature / stiffness


class FieldSource(Gain):
    """u p."""

    def __init__(self, control: Control, values: fem.Function, cells: Cells) -> None:
        # `PointwiseOptimum` has the region's true edge.
        self.extent = Extent(control.cells, control.facets)
        self.data = {}
        self.always_differs = cells.tested_adjoint is not None
        self._values = values

    def gain(self, batch: Batch, data: Data) -> NDArray:
        return batch.linear(self._values)


class ActuatorSource(Gain):
    """The sum of amplitude × shape, times p."""

    def __init__(self, actuators: Actuators, amplitudes: NDArray, cells: Cells) -> None:
        domain = cells.domain
        shapes = [Samples.of(name, shape, domain) for name, shape in actuators.shapes.items()]
        self.extent = Extent(domain.cells_in(None))
        self.data = {"source": Samples.of_sum(domain, amplitudes.tolist(), shapes)}
        self.always_differs = cells.tested_adjoint is not None

    def gain(self, batch: Batch, data: Data) -> NDArray:
        return data["source"]


class PointwiseOptimum(Integrand):
    """(ν/2)(u − target)² + β|u| + g u, at its least within the bounds and at the solution's u.

    The least is taken point by point. So it has all that a control gains by varying within a cell,
    by meeting its bounds or zero between the nodes, and by following their data. The misfits'
    curvature holds it back where the weight is too small to do that.
    """

    degree = SURVEY_DEGREE
    always_differs = True

    def __init__(
        self,
        control: Control,
        values: fem.Function,
        weight: float,
        gradient: Gradient,
        cells: Cells,
    ) -> None:
        self.extent = Extent(control.cells, control.facets, control.region)
        given = {"lower" if each.side < 0 else "upper": each.datum for each in control.bounds.given}
        if control.target is not None:
            given["target"] = control.target.datum
        self.data = {name: Samples.of(name, datum, cells.domain) for name, datum in given.items()}
        self._values = values
        self._sizes = np.abs(cells.values(values)) if control.sparsity else None
        self._sparsity = control.sparsity
        self._weight = weight
        self._gradient = gradient

    def add_residuals(self, sums: Sums, batch: Batch, data: Data) -> None:
        """`FieldSource` has added those."""

    def densities(self, batch: Batch, data: Data) -> tuple[NDArray, NDArray]:
        weight = self._weight
        control = batch.linear(self._values)
        target = data.get("target", 0)
        gradient = self._gradient.at(batch)
        curvature = self._gradient.curvature[batch.cells]
        best = self._least(weight * target + curvature * control - gradient, curvature, data)
        exact = gradient * best + weight / 2 * (best - target) ** 2
        exact += curvature / 2 * (best - control) ** 2
        discrete = gradient * control + weight / 2 * (control - target) ** 2
        if self._sizes is not None:
            exact += self._sparsity * np.abs(best)
            discrete += self._sparsity * batch.linear(self._sizes)
        return exact, discrete

    def _least(self, pull: NDArray, curvature: NDArray, data: Data) -> NDArray:
        """The u within the bounds that minimises (ν + curvature) u²/2 − pull u + β|u|."""
        if self._sparsity:
            pull = pull - np.clip(pull, -self._sparsity, self._sparsity)
        with np.errstate(over="ignore"):
            best = pull / np.maximum(self._weight + curvature, np.finfo(float).tiny)
        if "lower" in data or "upper" in data:
            np.clip(best, data.get("lower", -math.inf), data.get("upper", math.inf), out=best)
        return best
