"""Why a state in time may be far from that of the equation. All functions are collective."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from meshes.parallel import extrema, extrema_by_row
from paper_problems.discrete.linearisation import UNDERSHOOT
from paper_problems.discrete.time.evolution import Evolution
from paper_problems.errors import ConvergenceError
from paper_problems.solvers.space_time import by_time
from paper_problems.solvers.sweep import Sweep

#: An overshoot is worth a warning from this share of the state's range on.
_OVERSHOOT = 0.01
_ROUNDING = 1e-9
#: The optimisers find the cost to 1e-11 of that without a control, which has the growth's square.
_DOUBTFUL_GROWTH = 1e3
_HOPELESS_GROWTH = 1e5


def overshoot(evolution: Evolution, values: NDArray) -> str | None:
    """A step of two stages has passed its goal where the state's rate has turned round in it."""
    grid = evolution.grid
    if grid.stages_per_step == 1:
        return None
    owned = values[:, evolution.unknowns.owned]
    if (is_steered := evolution.states.is_steered) is not None:
        owned = owned[:, is_steered.array_r == 0]
    rates = owned[1:] - grid.before @ owned
    first, last = rates[::2], rates[1::2]
    shares = np.divide(last, last - first, out=np.zeros_like(last), where=first * last < 0)
    _, by_step = extrema_by_row(evolution.comm, shares * np.abs(owned[2::2] - owned[1::2]))
    low, high = extrema(evolution.comm, values)
    if not by_step.max() > _OVERSHOOT * (high - low) + _ROUNDING * abs(high):
        return None
    return (
        f"time_scheme: the step to t = {grid.times[by_step.argmax() + 1]:.4g} is too long for the "
        f"change in it, and overshoots by up to about {by_step.max():.2g}. Take more steps, or "
        "'euler', which does not overshoot"
    )


class Growth(NamedTuple):
    """What an equation's derivative makes of a uniform heating.

    Attributes:
        factor: How many times the heating has grown, if the equation is unstable.
        flips: Whether the body gets colder, as it does if it grows manyfold in one step.
    """

    factor: float
    flips: bool

    @classmethod
    def of(cls, evolution: Evolution, derivative: Sweep) -> "Growth":
        count = evolution.grid.stages
        warming = evolution.uniform_warming()
        try:
            in_stages = by_time(derivative.without_history()(warming), count)
            in_all = by_time(derivative(warming), count)
        except ConvergenceError:
            return cls(np.inf, False)
        low, high = extrema_by_row(evolution.comm, in_stages)
        _, sizes = extrema_by_row(evolution.comm, np.abs(in_all))
        factor = np.max(sizes / np.arange(1, count + 1))
        return cls(float(factor), bool((low < -UNDERSHOOT * np.maximum(high, 0)).any()))

    @property
    def failure(self) -> str | None:
        if self.flips:
            return (
                "steps: are too long for how fast the equation lets the state grow, so that it "
                "changes its sign from one to the next. Take more"
            )
        if self.factor > _HOPELESS_GROWTH:
            return f"{self._cause}, and rounding then hides the optimum. Shorten the duration"
        return None

    @property
    def doubt(self) -> str | None:
        if self.factor <= _DOUBTFUL_GROWTH:
            return None
        return f"{self._cause}. The optimum may be less accurate than its tolerance says"

    @property
    def _cause(self) -> str:
        return f"duration: the equation is unstable, and magnifies a change {self.factor:.1g} times"
