"""The sizes of a problem's control, state and cost, from which the method starts.

They are rough, and so may cost steps. The duality gap of a result does not rest on them.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.optimise import thresholds
from paper_problems.optimise.interior.certificate import Baseline
from paper_problems.solvers.blocks import like


@dataclass(frozen=True)
class Scales:
    """About how far the control must move from its cheapest value, and what that changes.

    Attributes:
        control: That distance, for each of this rank's dofs. It is at most the width of its box.
        state: The largest change of the state.
        cost: That of the cost.
    """

    control: NDArray
    state: float
    cost: float

    @classmethod
    def of(cls, baseline: Baseline, least_change: float) -> Self:
        """With a control that changes the state by at least `least_change`, if its bounds allow."""
        controls = baseline.problem.controls
        units = _units(baseline)
        distance = _distance(baseline, units, least_change) * units
        # Equal bounds must still leave the iterate some room, and more than rounding.
        narrowest = thresholds.NARROWEST_BOX * (distance + np.abs(baseline.control.array_r))
        control = np.maximum(np.minimum(distance, controls.upper - controls.lower), narrowest)
        second_order, reach = _along(baseline, control)
        sparsity = 0 if controls.sparsity is None else controls.sparsity
        first_order = baseline.total((np.abs(baseline.gradient.array_r) + sparsity) @ control)
        state = max(reach, baseline.violation, least_change)
        cost = first_order + second_order
        return cls(control, state or 1, cost or 1)  # where nothing changes, any size will do


def _units(baseline: Baseline) -> NDArray:
    """Relative sizes of the dofs. Amplitudes get those at which they change the cost alike."""
    problem = baseline.problem
    if not problem.controls.are_amplitudes:
        return np.ones_like(baseline.effects)
    equal_effects = baseline.shares / baseline.effects
    response = problem.response(like(baseline.control, equal_effects), thresholds.SCALE_TOLERANCE)
    misfit = problem.squared_observation(response)
    if misfit == 0 and baseline.weight == 0:
        return equal_effects
    return (misfit * baseline.shares / equal_effects**2 + baseline.weight) ** -0.5


def _distance(baseline: Baseline, units: NDArray, least_change: float) -> float:
    """In those units: a step of steepest descent, or what would remove the state's violation."""
    controls = baseline.problem.controls
    gradient = baseline.gradient.array_r * (controls.lower < controls.upper)
    descent = gradient * units**2 / baseline.shares
    second_order, _ = _along(baseline, descent)
    _, reach = _along(baseline, units)
    distance = max(baseline.violation, least_change) / reach
    if second_order > 0:
        length = baseline.total(gradient @ descent) / second_order
        mean_square = baseline.total(baseline.shares @ (descent / units) ** 2)
        distance = max(distance, length * math.sqrt(mean_square))
    return distance or 1


def _along(baseline: Baseline, change: NDArray) -> tuple[float, float]:
    """The cost's second derivative in a direction, and the state's largest change."""
    problem = baseline.problem
    direction = like(baseline.control, change)
    response = problem.response(direction, thresholds.SCALE_TOLERANCE)
    second_order = baseline.weight * problem.controls.square(direction)
    second_order += problem.squared_observation(response)
    # The responses to a heater and a cooler may cancel, but their effects do not.
    effect = baseline.total(np.sum(baseline.effects * np.abs(change)))
    return second_order, max(response.norm(PETSc.NormType.INFINITY), effect)
