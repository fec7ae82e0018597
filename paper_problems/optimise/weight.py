"""Choose the weight from the data: by the discrepancy principle, or at the L-curve's corner."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

#: Morozov's safety factor: the noise of one data set is only about its stated level.
_SAFETY = 1.1
_STEPS_PER_DECADE, _DECADES, _BISECTIONS = 2, 12, 3


@dataclass(frozen=True)
class Trial:
    """The optimum for one weight: its misfit relative to the data, and the source's norm."""

    weight: float
    misfit: float
    norm: float


@dataclass(frozen=True)
class Choice:
    """A weight, the rule that gave it, all trials by falling weight, and what to warn of."""

    weight: float
    rule: str | None = None
    trials: list[Trial] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def choose_weight(attempt: Callable[[float], Trial], largest: float, noise: float | None) -> Choice:
    """Lower the weight from `largest` until the misfit is down to `noise`, or past the corner."""
    trials: list[Trial] = []
    for step in range(_STEPS_PER_DECADE * _DECADES + 1):
        trials.append(attempt(largest * 10 ** (-step / _STEPS_PER_DECADE)))
        if noise is not None and trials[-1].misfit <= _SAFETY * noise:
            return _by_discrepancy(attempt, trials, _SAFETY * noise)
        # Once the misfit has stopped falling after the corner, smaller weights only cost time.
        corner = _corner(trials)
        if corner < step - 2 and trials[-1].misfit > 0.99 * trials[-2].misfit:
            break
    remarks = []
    if noise is not None:
        remarks.append(
            f"no source fits the data to the noise level {noise:g} (the best misfit is "
            f"{trials[-1].misfit:.3g}), so the L-curve decides. The mesh may be too coarse, or the "
            "region or the tissues wrong"
        )
    if corner == len(trials) - 1:
        remarks.append(
            "the L-curve has no corner, as for exact data; using the smallest weight tried"
        )
    return Choice(trials[corner].weight, "L-curve", trials, remarks)


def _by_discrepancy(attempt: Callable[[float], Trial], trials: list[Trial], level: float) -> Choice:
    """The largest weight whose misfit is at most `level`, to within 16%."""
    if len(trials) == 1:  # the largest weight fits already
        return Choice(trials[0].weight, "discrepancy", trials)
    large, small = (trial.weight for trial in trials[-2:])
    for _ in range(_BISECTIONS):
        middle = math.sqrt(small * large)
        trials.append(attempt(middle))
        small, large = (middle, large) if trials[-1].misfit <= level else (small, middle)
    return Choice(small, "discrepancy", sorted(trials, key=lambda trial: -trial.weight))


def _corner(trials: list[Trial]) -> int:
    """Regińska's corner: where the slope on log axes is −1, and so misfit × norm is least.

    The product also vanishes for large weights, so the search starts where it first falls.
    """
    products = np.array([trial.misfit * trial.norm for trial in trials])
    falling = np.flatnonzero(np.diff(products) < 0)
    return int(falling[0] + np.argmin(products[falling[0] :])) if len(falling) else len(trials) - 1
