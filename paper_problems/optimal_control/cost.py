"""The discrete cost of `OptimalControl`, term by term."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from paper_problems.discrete.discretisation import Discretisation
from paper_problems.discrete.misfits import PointMisfit


@dataclass(frozen=True)
class Cost:
    """All methods are collective.

    Attributes:
        keys: For each misfit, the keyword that it comes from.
    """

    p1: Discretisation[Any]
    keys: list[str]
    sparsity: float

    def terms(self, control: PETSc.Vec, state: PETSc.Vec, weight: float) -> dict[str, float]:
        """By keyword. The one of `weight` is the control's own cost."""
        controls = self.p1.controls
        function = self.p1.states.function(state)
        terms = dict.fromkeys(self.keys, 0.0)
        for key, misfit in zip(self.keys, self.p1.misfits, strict=True):
            terms[key] += misfit.squared_misfit(function) / 2
        if weight:
            terms["weight"] = weight * controls.squared_distance(control) / 2
        if self.sparsity:
            terms["sparsity"] = self.sparsity * controls.absolute_sum(control)
        return terms

    @property
    def sensors(self) -> PointMisfit | None:
        return next((each for each in self.p1.misfits if isinstance(each, PointMisfit)), None)

    def relative_misfit(self, state: PETSc.Vec) -> float | None:
        """The distance from the sensors' readings over their size, if there are any."""
        sensors = self.sensors
        if sensors is None:
            return None
        squared_size = float(np.mean(sensors.readings**2))
        squared_misfit = sensors.squared_misfit(self.p1.states.function(state))
        return math.sqrt(squared_misfit / (squared_size or 1))
