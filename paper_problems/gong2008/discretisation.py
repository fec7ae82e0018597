"""The source recovery problem with all its bands, as one `BoundedProblem`."""

import copy
import logging
import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from meshes import Domain
from paper_problems.discrete.controls import Control
from paper_problems.discrete.misfits import Observation
from paper_problems.discrete.state import StateEquation
from paper_problems.errors import InputError
from paper_problems.gong2008.equation import bands_of
from paper_problems.gong2008.keywords import Arguments
from paper_problems.gong2008.observation import detector_readings
from paper_problems.gong2008.weighting import Weighting
from paper_problems.model.places import region_cells
from paper_problems.optimise.dual import DualProblem, transposed_rows
from paper_problems.optimise.problem import BoundedProblem, ControlSet
from paper_problems.optimise.weight import Trial
from paper_problems.solvers import memory
from paper_problems.solvers.blocks import (
    diagonal_blocks,
    diagonal_matrix,
    join,
    like,
    merged,
    product,
    scaled,
)
from paper_problems.solvers.elliptic import BlockDiagonal
from paper_problems.solvers.linear import LinearSolver, factorisation

log = logging.getLogger(__name__)

PREFIX = "source_recovery_"
#: Beyond this many readings, a step of the dual method costs more than CG's solves.
_MOST_READINGS = 4000
#: A source costs its sensitivity to this power.
_DEPTH_POWER = 2
#: Random combinations of readings, from which to estimate that where it is not held whole.
_PROBES = 96
#: So many of them precondition CG, where there are too many readings for the dual method.
_SKETCH = 600


class Discretisation:
    """The matrices of the state in each band, of the source, and of what is measured.

    The constructor does what all weightings of the readings share. Only a `weighted` copy has a
    `problem`.

    Attributes:
        positions, table: The detectors and their readings (detector, band), if there are any.
        readings: Their misfit in each band.
        volumes: The integral of each of the source's basis functions.
    """

    weighting: Weighting | None
    observations: list[Observation]
    problem: BoundedProblem

    def __init__(self, domain: Domain, data: Arguments) -> None:
        self.domain = domain
        self._data = data
        self._is_lumped = data.bands is not None or data.weighs_depth
        element = data.control_space or ("P0" if data.bands is None else "P1")
        self.control = Control.in_cells(
            domain, element, region_cells("region", data.region, domain)
        )
        self._controls = self.control.admissible(data)
        self.volumes = self._controls.lumped
        self.bands = bands_of(domain, data)
        self.unknowns = self.bands[0].states.unknowns
        self._detectors = []
        if data.detectors is not None:
            rows = np.asarray(data.detectors)
            self.positions, self.table = np.hsplit(rows, [domain.dim])
            self._detectors = detector_readings(domain, self.bands, rows)
        self.readings = [make(scales=np.ones(len(self.table))) for make in self._detectors]

        self._held = self._held_rows(data, self._is_lumped or element == "P0")
        self.solver = BlockDiagonal([self._solver(b.states, bool(self._held)) for b in self.bands])
        self._coupling = self.control.coupling(self.unknowns)
        self.is_dual = self._held == self._count
        self._unscaled = self._sensitivity(None) if self.is_dual else None
        if data.scheme == "clipped" and not self._is_lumped:
            mass = self._controls.mass
            self._controls.clipping = self.control.clipping(self.unknowns, mass, PREFIX)

    def weighted(self, weighting: Weighting | None) -> "Discretisation":
        """A copy with the problem for this weighting, which is None without detectors."""
        parts = copy.copy(self)
        parts.weighting = weighting
        if weighting:
            pairs = zip(self._detectors, weighting.scales.T, strict=True)
            parts.readings = [make(scales=scales) for make, scales in pairs]
        parts.observations = [*parts.readings, *(b.distance for b in self.bands if b.distance)]
        parts.problem = parts._problem()
        return parts

    @property
    def allows_sinks(self) -> bool:
        """Whether the source may be negative somewhere. Collective."""
        return self.domain.comm.allreduce(int((self._controls.lower < 0).sum())) > 0

    def without_sinks(self) -> "Discretisation":
        """A copy whose source is not negative, as far as its bounds allow."""
        parts = copy.copy(self)
        controls = self._controls
        parts._controls = replace(controls, lower=np.clip(0, controls.lower, controls.upper))
        return parts

    def _problem(self) -> BoundedProblem:
        is_sketched = self._held is not None and not self.is_dual
        sketch = self._sensitivity(self._held) if is_sketched else None
        controls = self._controls
        if self._is_lumped:
            costs = self._depth_weights(sketch) if self._data.weighs_depth else 1
            own = np.arange(len(controls.lower))[:, None]
            controls = ControlSet(
                diagonal_matrix(self.volumes * costs), controls.lower, controls.upper, own
            )
        parts = (
            self.solver,
            join(*(band.states.load for band in self.bands)),
            self._coupling
            if self._data.bands is None
            else merged([[scaled(b.share, self._coupling)] for b in self.bands]),
            diagonal_blocks([observation.matrix for observation in self.observations]),
            join(*(observation.vector for observation in self.observations)),
            controls,
        )
        if self._unscaled is not None:
            return DualProblem(*parts, self._unscaled, self._scales)
        problem = BoundedProblem(*parts, sketch=sketch)
        if sketch is None and len(self.bands) == 1 and self.bands[0].share == 1:
            states = self.bands[0].states
            problem.is_iterative = not states.is_factorised
            problem.coupled = states.coupled
        return problem

    def fitted(self, state: PETSc.Vec) -> NDArray:
        """What the detectors would read from a state, in the layout of `table`."""
        pairs = zip(self.readings, self.functions(state, "state"), strict=True)
        return np.transpose([readings.fitted(function) for readings, function in pairs])

    def functions(self, vector: PETSc.Vec, name: str) -> list[fem.Function]:
        """A state or adjoint, in each band."""
        return [self.unknowns.function(part, name) for part in self.solver.parts(vector)]

    def squared_misfit(self, state: PETSc.Vec) -> float:
        pairs = zip(self.observations, self.functions(state, "state"), strict=True)
        return sum(observation.squared_misfit(function) for observation, function in pairs)

    def read(self, state: PETSc.Vec) -> NDArray:
        """The scaled readings of a state, on all ranks, in the order of the sensitivity's rows."""
        pairs = zip(self.readings, self.solver.parts(state), strict=True)
        return self._gathered(
            [product(readings.reader, part).array_r.copy() for readings, part in pairs]
        )

    def scaled_spread(self) -> NDArray:
        """The spread of the scaled readings, in the same order."""
        assert self.weighting is not None
        return self._gathered(
            list((self.weighting.scales * self.weighting.spread)[self.readings[0].held].T)
        )

    def trial(self, weight: float, control: PETSc.Vec) -> Trial:
        """A point of the L-curve."""
        problem = self.problem
        if isinstance(problem, DualProblem):
            misfit = float(np.sum((problem.response(control) - self._unexplained) ** 2))
        else:
            misfit = self.squared_misfit(problem.state(control))
        return Trial(
            weight,
            math.sqrt(misfit / (self.squared_size or 1)),
            math.sqrt(problem.controls.square(control)),
        )

    @cached_property
    def squared_size(self) -> float:
        """What a squared misfit is relative to."""
        return (
            self.weighting.squared_size
            if self.weighting
            else sum(o.squared_data for o in self.observations)
        )

    @cached_property
    def _unexplained(self) -> NDArray:
        wanted = self._gathered([readings.wanted.array_r for readings in self.readings])
        return wanted - self.read(self.problem.idle_state)

    @property
    def _scales(self) -> NDArray:
        """The readings' scales, in the order of the sensitivity's rows."""
        return self._gathered([readings.scales[readings.held] for readings in self.readings])

    def _gathered(self, by_band: list[NDArray]) -> NDArray:
        return np.concatenate(self.domain.comm.allgather(np.array(by_band)), axis=1).ravel()

    @property
    def _count(self) -> int:
        """The number of readings in all bands."""
        return sum(len(readings.readings) for readings in self.readings)

    def _held_rows(self, data: Arguments, is_diagonal: bool) -> int | None:
        """How many rows of the sensitivity to hold: all, for `dual`, or those of a sketch."""
        if data.method not in (None, "dual") or not (self._count and is_diagonal):
            if data.method == "dual":
                raise InputError("method: 'dual' needs detectors, and a P0 source or bands")
            return None
        domain, cells = self.domain, self.domain.num_cells
        rows = self._count if data.method or self._count <= _MOST_READINGS else _SKETCH
        factors = len(self.bands) * cells * memory.factorised(domain.dim, cells, 80, 20)
        needed = factors + 8 * rows * (self.volumes.size + 3 * rows * domain.comm.size)
        shortage = memory.shortage(domain.comm, cells, needed + 1000 * cells)
        if shortage and data.method:
            raise InputError(f"method: 'dual' would not fit in memory: {shortage}")
        options = PETSc.Options(PREFIX).getAll()
        is_tuned = any(not key.startswith(("state_", "snes_")) for key in options)
        return rows if data.method or not (shortage or is_tuned) else None

    def _solver(self, states: StateEquation, must_factorise: bool) -> LinearSolver:
        if not must_factorise:
            return states.solver(PREFIX + "state_")
        options = factorisation(self.domain.dim, symmetric=states.equation.is_symmetric)
        return LinearSolver(states.matrix, PREFIX + "state_", options)

    def _sensitivity(self, probes: int | None) -> NDArray:
        """Sᵀ, with one solve for each reading; or its product with random signs, scaled alike."""
        count, comm = len(self.readings[0].readings), self.domain.comm
        found, random = (
            np.zeros((self.volumes.local_size, probes or count * len(self.bands))),
            np.random.default_rng(0),
        )
        for number, (band, readings) in enumerate(zip(self.bands, self.readings, strict=True)):
            log.debug("the detectors' sensitivity%s", f" at {band.name}" * bool(band.name))
            if probes:
                columns, combinations = (
                    slice(None),
                    random.choice([-1, 1], (count, probes))[readings.held] / math.sqrt(probes),
                )
            else:
                columns = slice(number * count, (number + 1) * count)
                combinations = np.eye(
                    len(readings.held), count, comm.exscan(len(readings.held)) or 0
                )
            found[:, columns] += band.share * transposed_rows(
                self.solver.solvers[number], readings.reader, self._coupling, combinations
            )
        return found

    def _depth_weights(self, sketch: NDArray | None) -> PETSc.Vec:
        """Each place's cost, by the norm of the readings that a unit source there makes.

        Their mean is 1.
        """
        if self._unscaled is not None:
            squares = np.einsum("ur,ur,r->u", self._unscaled, self._unscaled, self._scales**2)
        else:
            rows = self._sensitivity(_PROBES) if sketch is None else sketch
            squares = np.einsum("ur,ur->u", rows, rows)
        norms = np.sqrt(squares) / self.volumes.array_r
        costs = like(self.volumes, norms**_DEPTH_POWER)
        costs.shift(1e-6 * costs.max()[1])  # so that a place that no detector sees is not free
        return costs * (self.volumes.sum() / costs.dot(self.volumes))
