"""Put an interior point onto the bounds and zeros that it tends to.

As μ falls, an active inequality's slack falls with it, and an inactive one's stays. Tapia's
indicator compares each slack with its own earlier value, and so needs no units.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.optimise import thresholds
from paper_problems.optimise.controls import ControlSet
from paper_problems.optimise.interior.barriers import BoundBarrier
from paper_problems.optimise.interior.path import Point
from paper_problems.optimise.interior.scales import Scales


class Rounding:
    """Follows the iterates, and rounds the latest one."""

    def __init__(self, point: Point, mu: float, scales: Scales) -> None:
        self._negligible = thresholds.NEGLIGIBLE_SLACK * scales.control
        self._point = point
        self._trail = [(mu, [barrier.slack for barrier in point.barriers])]

    def follow(self, point: Point, mu: float) -> None:
        """Keep the slacks back to the latest iterate whose μ was far larger."""
        self._point = point
        self._trail.append((mu, [barrier.slack for barrier in point.barriers]))
        while len(self._trail) > 2 and self._trail[1][0] >= thresholds.INDICATOR_SPAN * mu:
            del self._trail[0]

    def control(self, controls: ControlSet, reach: NDArray | float = np.inf) -> PETSc.Vec:
        """No dof moves further than `reach`."""
        point = self._point
        values = point.fields.control.array_r
        rounded = values.copy()
        bounds = point.control_barriers[0]
        assert isinstance(bounds, BoundBarrier)
        _, is_active, *of_sparsity = self._vanishing()
        is_active |= bounds.slack < self._negligible[bounds.dofs]
        rounded[bounds.dofs[is_active]] = bounds.bounds[is_active]
        for has_vanished in of_sparsity:  # its slacks are the positive and the negative part
            rounded[has_vanished.reshape(2, -1).all(axis=0) | (abs(values) < self._negligible)] = 0
        is_near = np.abs(rounded - values) <= reach
        return controls.clip(controls.constant(np.where(is_near, rounded, values)))

    def multiplier(self) -> NDArray:
        """That of the state's bounds: positive on an upper one, negative on a lower, or zero."""
        barrier = self._point.state_barrier
        return barrier.by_dof(self._vanishing()[0] * barrier.sides * barrier.multiplier)

    def _vanishing(self) -> list[NDArray[np.bool_]]:
        """For each barrier, which slacks do."""
        earlier_mu, earlier = self._trail[0]
        mu, latest = self._trail[-1]
        fall = min(mu / earlier_mu, 1 / thresholds.INDICATOR_SPAN) if earlier_mu else 0
        limit = fall**thresholds.INDICATOR_POWER
        return [now < limit * before for now, before in zip(latest, earlier, strict=True)]
