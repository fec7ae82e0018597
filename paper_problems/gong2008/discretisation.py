"""The source recovery problem with all its bands, as one `BoundedProblem`."""

import logging
import math
from functools import cached_property

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from meshes import Domain
from paper_problems import memory
from paper_problems.errors import InputError
from paper_problems.gong2008.equation import bands_of
from paper_problems.gong2008.keywords import Arguments
from paper_problems.gong2008.observation import Weighting, detector_readings
from paper_problems.gong2008.weight import Trial
from paper_problems.model.controls import Control
from paper_problems.model.lagrange import StateEquation
from paper_problems.model.observations import Observation, Readings
from paper_problems.model.places import region_cells
from paper_problems.solvers.blocks import (
    diagonal_blocks,
    diagonal_matrix,
    join,
    like,
    merged,
    product,
    scaled,
)
from paper_problems.solvers.bounded import BoundedProblem, ControlSet
from paper_problems.solvers.dual import DualProblem, transposed_rows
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

    Attributes:
        readings, weighting: For each band, if the measurement is by detectors.
        volumes: The integral of each of the source's basis functions.
    """

    def __init__(self, domain: Domain, data: Arguments) -> None:
        self.domain, is_lumped = domain, data.bands is not None or data.weighs_depth
        element = data.control_space or ("P0" if data.bands is None else "P1")
        self.control = Control.in_cells(
            domain, element, region_cells("region", data.region, domain)
        )
        controls, self.bands = self.control.admissible(data), bands_of(domain, data)
        self.unknowns, self.volumes = self.bands[0].states.unknowns, controls.lumped
        self.readings, self.weighting = list[Readings](), None
        if data.detectors is not None:
            table = np.asarray(data.detectors)
            self.weighting = Weighting.of(table[:, domain.dim :], data)
            self.readings = detector_readings(domain, self.bands, table, self.weighting.scales)
        self.observations: list[Observation] = [
            *self.readings,
            *(b.distance for b in self.bands if b.distance),
        ]

        held = self._held_rows(data, is_lumped or element == "P0")
        is_dual = held is not None and held == self._count
        self.solver = BlockDiagonal([self._solver(b.states, bool(held)) for b in self.bands])
        self._coupling = self.control.coupling(self.unknowns)
        sensitivity = None if held is None else self._sensitivity(None if is_dual else held)
        if is_lumped:
            costs = self._depth_weights(sensitivity) if data.weighs_depth else 1
            own = np.arange(len(controls.lower))[:, None]
            controls = ControlSet(
                diagonal_matrix(self.volumes * costs), controls.lower, controls.upper, own
            )
        elif data.scheme == "clipped":
            controls.clipping = self.control.clipping(self.unknowns, controls.mass, PREFIX)
        parts = (
            self.solver,
            join(*(band.states.load for band in self.bands)),
            self._coupling
            if data.bands is None
            else merged([[scaled(b.share, self._coupling)] for b in self.bands]),
            diagonal_blocks([observation.matrix for observation in self.observations]),
            join(*(observation.vector for observation in self.observations)),
            controls,
        )
        self.problem = (
            DualProblem(*parts, sensitivity)
            if is_dual and sensitivity is not None
            else BoundedProblem(*parts, sketch=sensitivity)
        )
        if held is None and len(self.bands) == 1 and self.bands[0].share == 1:
            states = self.bands[0].states
            self.problem.is_iterative, self.problem.coupled = (
                not states.is_factorised,
                states.coupled,
            )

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

    def _depth_weights(self, sensitivity: NDArray | None) -> PETSc.Vec:
        """Each place's cost, by the norm of the readings that a unit source there makes.

        Their mean is 1.
        """
        rows = self._sensitivity(_PROBES) if sensitivity is None else sensitivity
        norms = np.sqrt(np.einsum("ur,ur->u", rows, rows)) / self.volumes.array_r
        costs = like(self.volumes, norms**_DEPTH_POWER)
        costs.shift(1e-6 * costs.max()[1])  # so that a place that no detector sees is not free
        return costs * (self.volumes.sum() / costs.dot(self.volumes))
