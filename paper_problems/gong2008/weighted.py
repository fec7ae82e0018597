"""The problems of all bands as one, for one weighting of the readings."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.discrete.misfits import PointMisfit
from paper_problems.gong2008.discretisation import Body
from paper_problems.gong2008.keywords import Arguments
from paper_problems.gong2008.sensitivity import Sensitivity, in_row_order
from paper_problems.gong2008.weighting import Weighting
from paper_problems.model.observation import Readings
from paper_problems.optimise.controls import ControlSet
from paper_problems.optimise.dual_step import DualProblem
from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.optimise.weight import Trial
from paper_problems.solvers.blocks import (
    diagonal_blocks,
    diagonal_matrix,
    join,
    merged,
    product,
    scaled,
)
from paper_problems.solvers.elliptic import BlockDiagonal


class WeightedProblem:
    """The `problem` whose state is the light in all bands, one after the other.

    Args:
        weighting: None without detectors.
        may_sink: Without it, the source is not negative, as far as its bounds allow.

    Attributes:
        misfits: Each band's.
        readings: The same if they are the detectors', and else empty.
    """

    def __init__(
        self,
        body: Body,
        sensitivity: Sensitivity,
        data: Arguments,
        weighting: Weighting | None,
        may_sink: bool = True,
    ) -> None:
        self.body = body
        self.weighting = weighting
        parts = body.parts
        if weighting:
            pairs = zip(parts, weighting.scales.T, strict=True)
            parts = [replace(p, observations=_scaled(p.observations, s)) for p, s in pairs]
        self.misfits = [misfit for part in parts for misfit in part.misfits]
        self.readings = [misfit for misfit in self.misfits if isinstance(misfit, PointMisfit)]

        sketch = sensitivity.sketch(self.readings)
        controls = body.source.admissible
        if not may_sink:
            controls = replace(controls, lower=np.clip(0, controls.lower, controls.upper))
        if data.is_lumped:
            costs = sensitivity.depth_weights(self.readings, sketch) if data.weighs_depth else 1
            controls = _with_diagonal_mass(controls, body.volumes * costs)
        matrices = _stacked(body, sensitivity, [part.problem for part in parts])
        self.problem: LinearQuadraticProblem
        if sensitivity.whole is None:
            self.problem = LinearQuadraticProblem(**matrices, controls=controls, sketch=sketch)
        else:
            scales = in_row_order(body, [misfit.scales[misfit.held] for misfit in self.readings])
            self.problem = DualProblem(
                **matrices, controls=controls, transposed=sensitivity.whole, scales=scales
            )

    def fitted(self, state: PETSc.Vec) -> NDArray:
        """What the detectors would read from a state, in the layout of the body's `table`."""
        pairs = zip(self.readings, self.body.lights(state), strict=True)
        return np.transpose([readings.fitted(light) for readings, light in pairs])

    def squared_misfit(self, state: PETSc.Vec) -> float:
        pairs = zip(self.misfits, self.body.lights(state), strict=True)
        return sum(misfit.squared_misfit(light) for misfit, light in pairs)

    def read(self, state: PETSc.Vec) -> NDArray:
        """The scaled readings of a state, on all ranks, in the order of the sensitivity's rows."""
        pairs = zip(self.readings, self.body.by_band(state), strict=True)
        own = [product(readings.reader, light).array_r.copy() for readings, light in pairs]
        return in_row_order(self.body, own)

    def scaled_spread(self) -> NDArray:
        """The spread of the scaled readings, in the same order."""
        assert self.weighting is not None
        spread = self.weighting.scales * self.weighting.spread
        return in_row_order(self.body, list(spread[self.readings[0].held].T))

    def trial(self, weight: float, control: PETSc.Vec) -> Trial:
        """A point of the L-curve."""
        problem = self.problem
        if isinstance(problem, DualProblem):  # which needs no solve
            misfit = float(np.sum((problem.sensed(control) - self._unexplained) ** 2))
        else:
            misfit = self.squared_misfit(problem.state(control))
        relative = math.sqrt(misfit / (self.squared_size or 1))
        return Trial(weight, relative, math.sqrt(problem.controls.square(control)))

    @cached_property
    def squared_size(self) -> float:
        """What a squared misfit is relative to."""
        if self.weighting:
            return self.weighting.squared_size
        return self.squared_misfit(0 * self.problem.load)

    @cached_property
    def _unexplained(self) -> NDArray:
        """The scaled readings, less those of the known light."""
        wanted = in_row_order(self.body, [readings.wanted.array_r for readings in self.readings])
        return wanted - self.read(self.problem.uncontrolled_state)


def _scaled(observations: tuple[Any, ...], scales: NDArray) -> tuple[Readings]:
    (readings,) = observations
    return (replace(readings, scales=scales),)


def _with_diagonal_mass(controls: ControlSet, diagonal: PETSc.Vec) -> ControlSet:
    """Each unknown then stands alone, as if it were a cell's."""
    alone = np.arange(len(controls.lower))[:, None]
    return ControlSet(diagonal_matrix(diagonal), controls.lower, controls.upper, alone)


def _stacked(
    body: Body, sensitivity: Sensitivity, problems: list[LinearQuadraticProblem]
) -> dict[str, Any]:
    """The matrices of the bands' problems, each of which gets its share of the one source."""
    operators = sensitivity.operators
    coupling = body.source.coupling
    if [band.share for band in body.bands] != [1]:
        coupling = merged([[scaled(band.share, coupling)] for band in body.bands])
    return {
        "operator": operators[0] if len(operators) == 1 else BlockDiagonal(operators),
        "load": join(*(problem.load for problem in problems)),
        "coupling": coupling,
        "misfit_matrix": diagonal_blocks([problem.misfit_matrix for problem in problems]),
        "misfit_vector": join(*(problem.misfit_vector for problem in problems)),
    }
