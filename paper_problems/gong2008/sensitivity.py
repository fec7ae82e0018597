"""The sensitivity S of the readings to the source: how much to hold, and how to compute it."""

import logging
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.discrete.misfits import PointMisfit
from paper_problems.errors import InputError
from paper_problems.gong2008.discretisation import Body
from paper_problems.gong2008.equation import PREFIX
from paper_problems.gong2008.keywords import Arguments
from paper_problems.optimise.dual_step import transposed_rows
from paper_problems.solvers import memory
from paper_problems.solvers.blocks import like

log = logging.getLogger(__name__)

#: Beyond this many readings, a step of the dual method costs more than CG's solves.
_MOST_READINGS = 4000
#: So many random combinations of them precondition CG instead.
_SKETCH = 600
#: Without either, so many combinations estimate the depth weights.
_PROBES = 96
#: A source costs its sensitivity to this power,
_DEPTH_POWER = 2
#: plus this share of the largest cost, so that a place that no detector sees is not free.
_LEAST_COST = 1e-6


class Sensitivity:
    """What all weightings of the readings share.

    Attributes:
        operators: Each band's. They are factorised if rows of S are held, which take many solves.
        whole: This rank's rows of Sᵀ for scales of 1, if S is held whole for the dual method.
    """

    def __init__(self, body: Body, data: Arguments) -> None:
        self._body = body
        self._rows = _held_rows(body, data)
        self.operators = [part.states.operator for part in body.parts]
        if self._rows:
            self.operators = [operator.factorised() for operator in self.operators]
        self.whole = self._whole() if self._rows == body.table.size else None

    def sketch(self, misfits: Sequence[PointMisfit]) -> NDArray | None:
        """A thin Z for which ZZᵀ is about SᵀS, if rows are held but not all."""
        if self._rows is None or self.whole is not None:
            return None
        return self._sketch(misfits, self._rows)

    def depth_weights(self, misfits: Sequence[PointMisfit], sketch: NDArray | None) -> PETSc.Vec:
        """Each place's cost, by the norm of the readings that a unit source there makes.

        Their mean is 1.
        """
        if self.whole is not None:
            scales = in_row_order(self._body, [m.scales[m.held] for m in misfits])
            squares = np.einsum("ur,ur,r->u", self.whole, self.whole, scales**2)
        else:
            rows = self._sketch(misfits, _PROBES) if sketch is None else sketch
            squares = np.einsum("ur,ur->u", rows, rows)
        volumes = self._body.volumes
        costs = like(volumes, (np.sqrt(squares) / volumes.array_r) ** _DEPTH_POWER)
        _, largest = costs.max()
        costs.shift(_LEAST_COST * largest)
        return costs * (volumes.sum() / costs.dot(volumes))

    def _whole(self) -> NDArray:
        """One solve for each reading."""
        body = self._body
        count = len(body.table)
        transposed = np.zeros((body.volumes.local_size, body.table.size))
        for number, part in enumerate(body.parts):
            (misfit,) = part.misfits
            assert isinstance(misfit, PointMisfit)
            first_own = body.domain.comm.exscan(len(misfit.held)) or 0
            identity = np.eye(len(misfit.held), count, first_own)
            columns = slice(number * count, (number + 1) * count)
            transposed[:, columns] = self._combined_rows(number, misfit, identity)
        return transposed

    def _sketch(self, misfits: Sequence[PointMisfit], probes: int) -> NDArray:
        """Sᵀ times random signs."""
        random = np.random.default_rng(0)
        sketch = np.zeros((self._body.volumes.local_size, probes))
        for number, misfit in enumerate(misfits):
            signs = random.choice([-1, 1], (len(self._body.table), probes))[misfit.held]
            sketch += self._combined_rows(number, misfit, signs / math.sqrt(probes))
        return sketch

    def _combined_rows(self, number: int, misfit: PointMisfit, combinations: NDArray) -> NDArray:
        band = self._body.bands[number]
        log.debug("the detectors' sensitivity%s", f" at {band.name}" if band.name else "")
        coupling = self._body.source.coupling
        rows = transposed_rows(self.operators[number], misfit.reader, coupling, combinations)
        rows *= band.share
        return rows


def in_row_order(body: Body, by_band: Sequence[NDArray]) -> NDArray:
    """Values for each rank's readings, on all ranks and in the order of the rows of S."""
    return np.concatenate(body.domain.comm.allgather(np.array(by_band)), axis=1).ravel()


def _held_rows(body: Body, data: Arguments) -> int | None:
    """How many rows of the sensitivity to hold: all, for `dual`, or those of a sketch."""
    count = body.table.size
    is_possible = count > 0 and (data.is_lumped or body.source.admissible.is_diagonal)
    if data.method == "dual":
        if not is_possible:
            raise InputError("method: 'dual' needs detectors, and a P0 source or bands")
        if shortage := _shortage(body, count):
            raise InputError(f"method: 'dual' would not fit in memory: {shortage}")
        return count
    # Options for any other solver than these two ask for that solver.
    options = PETSc.Options(PREFIX).getAll()
    is_tuned = any(not key.startswith(("state_", "snes_")) for key in options)
    if data.method or is_tuned or not is_possible:
        return None
    rows = count if count <= _MOST_READINGS else _SKETCH
    return None if _shortage(body, rows) else rows


def _shortage(body: Body, rows: int) -> str | None:
    """Why the factors, these rows and the dense systems of their steps would not fit."""
    domain = body.domain
    cells = domain.num_cells
    sparse = cells * (
        1000 + len(body.bands) * memory.factorised(domain.dim, cells, plane=80, space=20)
    )
    dense = 8 * rows * (body.volumes.size + 3 * rows * domain.comm.size)
    return memory.shortage(domain.comm, cells, sparse + dense)
