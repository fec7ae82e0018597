"""The misfits, in the Lagrangian. Their derivatives by the state add to the adjoint's residual."""

import numpy as np
from numpy.typing import NDArray

from paper_problems.discrete.discretisation import Discretisation
from paper_problems.discrete.misfits import PointMisfit
from paper_problems.estimate.batches import Batch, Cells
from paper_problems.estimate.bubbles import add_at
from paper_problems.estimate.equation import Data, dot, times, with_slope
from paper_problems.estimate.integration import Integrand, Sums, integrate
from paper_problems.estimate.samples import Samples
from paper_problems.estimate.shapes import bubble_values
from paper_problems.model.observation import Readings, Target
from paper_problems.model.terms import Term


def add_misfits(p1: Discretisation, cells: Cells, sums: Sums) -> None:
    """Collective."""
    for observation, misfit in zip(p1.observations, p1.misfits, strict=True):
        match observation, misfit:
            case Readings() as readings, PointMisfit() as points:
                _add_readings(readings, points, cells, sums)
            case Target(seen=None) as target, _:
                integrate(StateMisfit(target, cells), cells, sums)
            case Target() as target, _:
                integrate(FluxMisfit(target, p1.states.equation.terms[0], cells), cells, sums)
            case _:
                raise TypeError(f"the error estimate does not know {type(observation).__name__}")


class StateMisfit(Integrand):
    """½ (y − target)², in cells or on facets."""

    degree = 3

    def __init__(self, target: Target, cells: Cells) -> None:
        assert target.extent is not None
        self.extent = target.extent
        self.data = {"target": Samples.of("target", target.datum, cells.domain)}

    def add_residuals(self, sums: Sums, batch: Batch, data: Data) -> None:
        misfit = batch.state - data["target"]
        if "inside" in data:
            misfit = np.where(data["inside"], misfit, 0)
        batch.add(sums.adjoint_residual, batch.tested(misfit))
        sums.misfit.masses[batch.side][batch.cells] += batch.integral(_inside(data))

    def densities(self, batch: Batch, data: Data) -> tuple[NDArray, NDArray]:
        density = (batch.state - data["target"]) ** 2 / 2
        return density, density


class FluxMisfit(Integrand):
    """½ |D∇y + target|²."""

    degree = 1

    def __init__(self, target: Target, diffusion: Term, cells: Cells) -> None:
        assert target.extent is not None
        self.extent = target.extent
        self.data = with_slope("diffusion", diffusion.keyword, diffusion.datum, cells)
        self.data["target"] = Samples.of("flux_target", target.datum, cells.domain)

    def add_residuals(self, sums: Sums, batch: Batch, data: Data) -> None:
        diffusion = data["diffusion"]
        inside = _inside(data)
        misfit = inside * self._misfit(batch, data)
        cells = batch.cells
        batch.add(sums.adjoint_residual, batch.tested_by_gradients(times(diffusion, misfit)))
        if "diffusion_slope" in data:
            change = times(data["diffusion_slope"], batch.gradient(batch.whole.state))
            batch.add(sums.adjoint_residual, batch.tested(dot(change, misfit)))
        if diffusion.ndim == 2:
            square = diffusion**2
        else:
            square = np.einsum("ab...,bc...->ac...", diffusion, diffusion)
        sums.misfit.conductances[:, cells] += batch.conductances(batch.integral(inside * square))

    def densities(self, batch: Batch, data: Data) -> tuple[NDArray, NDArray]:
        misfit = self._misfit(batch, data)
        density = dot(misfit, misfit) / 2
        return density, density

    @staticmethod
    def _misfit(batch: Batch, data: Data) -> NDArray:
        return times(data["diffusion"], batch.gradient(batch.whole.state)) + data["target"]


def _inside(data: Data) -> NDArray:
    return data.get("inside", np.ones((1, 1)))


def _add_readings(readings: Readings, misfit: PointMisfit, cells: Cells, sums: Sums) -> None:
    """They add nothing to the second derivative: the control takes up a change at a few points."""
    loads = (misfit.scales**2 * (misfit.fitted(cells.state) - misfit.readings))[readings.held]
    tested = loads[:, None] * bubble_values(readings.weights)
    add_at(sums.adjoint_residual, cells.edges.numbers(readings.cells), tested.T)
