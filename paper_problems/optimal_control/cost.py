"""The discrete cost of `OptimalControl`, term by term."""

import math
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from paper_problems.discrete.misfits import PointMisfit
from paper_problems.discrete.time.misfits import LogMisfit
from paper_problems.optimal_control.discretised import P1


@dataclass(frozen=True)
class Cost:
    """All methods are collective.

    Attributes:
        keys: For each misfit, the keyword that it comes from.
    """

    p1: P1
    keys: list[str]
    sparsity: float

    def terms(self, control: PETSc.Vec, state: PETSc.Vec, weight: float) -> dict[str, float]:
        """By keyword. The one of `weight` is the control's own cost."""
        controls = self.p1.controls
        terms = dict.fromkeys(self.keys, 0.0)
        for key, square in zip(self.keys, self.p1.squared_misfits(state), strict=True):
            terms[key] += square / 2
        if weight:
            terms["weight"] = weight * controls.squared_distance(control) / 2
        if self.sparsity:
            terms["sparsity"] = self.sparsity * controls.absolute_sum(control)
        return terms

    def relative_misfit(self, state: PETSc.Vec) -> float | None:
        """The distance from the sensors' readings over their size, if there are any."""
        if "sensors" not in self.keys:
            return None
        place = self.keys.index("sensors")
        sensors = self.p1.misfits[place]
        assert isinstance(sensors, PointMisfit | LogMisfit)
        squared_size = float(np.mean(sensors.readings**2))
        return math.sqrt(self.p1.squared_misfits(state)[place] / (squared_size or 1))
