"""Integrate a term of the Lagrangian, and very finely where the mesh does not resolve its data."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from meshes.parallel import extrema
from paper_problems.errors import InputError
from paper_problems.estimate import rules
from paper_problems.estimate.batches import Batch, Cells
from paper_problems.estimate.bubbles import BubbleForm, Edges
from paper_problems.estimate.samples import Samples
from paper_problems.model.places import Extent
from paper_problems.solvers.rounding import ASSEMBLY_ROUNDING

#: A datum is rough where it is further from a quadratic than this share of its range.
_ROUGH = 2e-3
#: The fine rule has twenty times the survey's points. So only this share of the cells gets it,
_ROUGH_SHARE = 0.05
#: or on a small mesh so many, the roughest first.
_ROUGH_CELLS = 5000
#: The limit of roughness rises by this factor. A small one keeps nearly as many cells as allowed.
_LIMIT_STEP = 1.2


class Sums:
    """What this rank's terms add to.

    Attributes:
        state_residual, adjoint_residual: Those of the two equations, as vectors of the edges.
        operator: The linearised equation's symmetric part.
        misfit: The second derivative of the misfits.
        change: On each cell, the Lagrangian as it should be, less the one that the solver had.
    """

    def __init__(self, edges: Edges) -> None:
        self.operator = BubbleForm(edges)
        self.misfit = BubbleForm(edges)
        self.state_residual = edges.zeros()
        self.adjoint_residual = edges.zeros()
        self.change = np.zeros(edges.domain.num_owned_cells)


class Integrand(ABC):
    """A term of the Lagrangian: the cost, less the adjoint times the equation.

    Attributes:
        extent: Where the solver has it.
        data: What its methods get as arrays, by name. None is left out. With a `region` in the
            extent, they also get `inside`, which is 1 at that region's points and else 0.
        degree: That of a rule which suffices if all data are constant on each cell.
        always_differs: Whether its two `densities` do even where the data are smooth.
    """

    extent: Extent
    data: Mapping[str, Samples | None]
    degree: int
    always_differs: bool = False

    @abstractmethod
    def add_residuals(self, sums: Sums, batch: Batch, data: Mapping[str, NDArray]) -> None:
        """Add to all but the `change`. What is added must be linear in the rule's weights."""

    @abstractmethod
    def densities(self, batch: Batch, data: Mapping[str, NDArray]) -> tuple[NDArray, NDArray]:
        """Its values as they should be, and as the solver has them."""


def integrate(integrand: Integrand, cells: Cells, sums: Sums) -> None:
    """Collective."""
    _Integration(integrand, cells, sums).run()


class _Integration:
    def __init__(self, integrand: Integrand, cells: Cells, sums: Sums) -> None:
        self._integrand = integrand
        self._cells = cells
        self._sums = sums
        self._data = {name: each for name, each in integrand.data.items() if each is not None}
        self._extent = extent = integrand.extent
        self._is_chosen = None
        domain = cells.domain
        if extent.region is not None:
            # The solver has taken whole cells, by their midpoints. The region may cut any.
            self._data["inside"] = Samples.of_region("region", extent.region, domain)
            self._extent = Extent(domain.cells_in(None))
            self._is_chosen = np.zeros(domain.num_owned_cells)
            self._is_chosen[extent.cells] = 1

    def run(self) -> None:
        extent = self._extent
        domain = self._cells.domain
        dim = domain.dim if extent.facets is None else domain.dim - 1
        differs = self._integrand.always_differs or self._is_chosen is not None
        varying = [name for name, each in self._data.items() if not each.is_cellwise]
        if not varying or dim == 0:
            self._add(extent, rules.exact_rule(dim, self._integrand.degree), differs, {})
            return
        surveys = {name: _Survey(self._data[name], extent, dim) for name in varying}
        self._add(extent, rules.survey_rule(dim), differs, surveys)
        roughness = np.max([each.roughness(domain.comm) for each in surveys.values()], axis=0)
        is_rough = _roughest(domain.comm, roughness)
        if domain.comm.allreduce(int(is_rough.sum())):
            self._add(extent.where(is_rough), rules.correction_rule(dim), True, {})

    def _add(
        self, extent: Extent, rule: rules.Rule, differs: bool, surveys: Mapping[str, "_Survey"]
    ) -> None:
        readers = {name: each.reader(rule) for name, each in self._data.items()}
        for batch in self._cells.batches(extent, rule):
            try:
                data = {name: read(batch) for name, read in readers.items()}
            except InputError:  # a function that refuses these points must not cost the solution
                self._sums.change[batch.cells] = np.nan
                continue
            for name, survey in surveys.items():
                survey.record(batch, data[name])
            self._integrand.add_residuals(self._sums, batch, data)
            if differs:
                self._add_change(batch, data)

    def _add_change(self, batch: Batch, data: Mapping[str, NDArray]) -> None:
        exact, discrete = self._integrand.densities(batch, data)
        if self._is_chosen is not None:
            exact = np.where(data["inside"], exact, 0)
            discrete = np.where(self._is_chosen[batch.cells], discrete, 0)
        self._sums.change[batch.cells] += batch.integral(exact) - batch.solver_integral(discrete)


class _Survey:
    """How far a datum is from a quadratic on each cell or facet."""

    def __init__(self, samples: Samples, extent: Extent, dim: int) -> None:
        self._is_relative = samples.is_relative
        self._rows = rules.beyond_quadratics(dim)
        self._distances = np.zeros(len(extent.cells))
        self._extremes: list[float] = []

    def record(self, batch: Batch, values: NDArray) -> None:
        extremes = [values.min(), values.max()]
        if not np.isfinite(extremes).all():  # as a bound may be
            values = np.nan_to_num(values, posinf=0, neginf=0)
            extremes = [values.min(), values.max()]
        self._extremes += extremes
        remainders = (self._rows @ values).reshape(-1, values.shape[-1])
        distances = np.sqrt(np.einsum("rc,rc->c", remainders, remainders))
        if self._is_relative:
            distances /= np.abs(values).reshape(-1, values.shape[-1]).max(axis=0)
        self._distances[batch.rows] = distances

    def roughness(self, comm: MPI.Intracomm) -> NDArray:
        """It exceeds 1 where the datum is rough."""
        if self._is_relative:
            return self._distances / _ROUGH
        low, high = extrema(comm, np.array(self._extremes))
        limit = _ROUGH * (high - low) + ASSEMBLY_ROUNDING * max(-low, high)
        return self._distances / (limit if limit > 0 else math.inf)


def _roughest(comm: MPI.Intracomm, roughness: NDArray) -> NDArray:
    """Which are rough, and among the roughest of all ranks' if those are too many."""
    most = max(_ROUGH_SHARE * comm.allreduce(len(roughness)), _ROUGH_CELLS)
    limit = 1.0
    while comm.allreduce(int((roughness > limit).sum())) > most:
        limit *= _LIMIT_STEP
    return roughness > limit
