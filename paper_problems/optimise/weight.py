"""Choose the weight from the data: by the discrepancy principle, or at the L-curve's corner."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

#: Morozov's safety factor: the noise of one data set is only about its stated level.
_SAFETY = 1.1
#: The first trial weight is so many times the misfit's Hessian, which leaves the control near zero.
_LARGEST_WEIGHT = 10
#: The trial weights fall by a factor of √10 at a time, since each one costs a solve.
_STEPS_PER_DECADE = 2
#: The search gives up this far below the largest weight.
_DECADES = 12
#: Three bisections narrow the factor of √10 between two trials to 1.155.
_BISECTIONS = 3
#: The misfit has stopped falling if a step leaves more than this share of it.
_STAGNATION = 0.99
#: A corner is final only once more than so many trials have followed it.
_TRIALS_PAST_CORNER = 2


@dataclass(frozen=True)
class Trial:
    """The optimum for one weight: its misfit relative to the data, and the control's norm."""

    weight: float
    misfit: float
    norm: float


@dataclass(frozen=True)
class WeightChoice:
    """A weight, the rule that gave it, all trials by falling weight, and what to warn of."""

    weight: float
    rule: str | None = None
    trials: list[Trial] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def choose_weight(
    attempt: Callable[[float], Trial], hessian_size: float, noise: float | None, doubt: str
) -> WeightChoice:
    """Lower the weight until the misfit is down to `noise`, or past the corner.

    Args:
        hessian_size: That of the misfit, against the control's cost.
        doubt: What may be wrong if no trial comes down to the noise.
    """
    largest = _LARGEST_WEIGHT * hessian_size
    trials: list[Trial] = []
    for step in range(_STEPS_PER_DECADE * _DECADES + 1):
        trial = attempt(largest * 10 ** (-step / _STEPS_PER_DECADE))
        trials.append(trial)
        if noise is not None and trial.misfit <= _SAFETY * noise:
            return _by_discrepancy(attempt, trials, _SAFETY * noise)
        if _has_levelled_off(trials):
            break
    return _by_l_curve(trials, noise, doubt)


def _has_levelled_off(trials: list[Trial]) -> bool:
    """Whether the misfit has stopped falling after the corner, so that the search can end."""
    past_corner = len(trials) - 1 - _corner(trials)
    if past_corner <= _TRIALS_PAST_CORNER:
        return False
    return trials[-1].misfit > _STAGNATION * trials[-2].misfit


def _by_l_curve(trials: list[Trial], noise: float | None, doubt: str) -> WeightChoice:
    """The weight at the corner. If there is a `noise`, no trial has come down to it."""
    corner = _corner(trials)
    remarks = []
    if noise is not None:
        remarks.append(
            f"nothing fits the data to the noise level {noise:g} (the best misfit is "
            f"{trials[-1].misfit:.3g}), so the L-curve decides. {doubt}"
        )
    if corner == len(trials) - 1:
        remarks.append(
            "the L-curve has no corner, as for exact data; using the smallest weight tried"
        )
    return WeightChoice(trials[corner].weight, "L-curve", trials, remarks)


def _by_discrepancy(
    attempt: Callable[[float], Trial], trials: list[Trial], level: float
) -> WeightChoice:
    """The largest weight whose misfit is at most `level`, to within 16%."""
    if len(trials) == 1:  # the largest weight fits already
        return WeightChoice(trials[0].weight, "discrepancy", trials)
    large = trials[-2].weight
    small = trials[-1].weight
    for _ in range(_BISECTIONS):
        middle = math.sqrt(small * large)
        trials.append(attempt(middle))
        if trials[-1].misfit <= level:
            small = middle
        else:
            large = middle
    return WeightChoice(small, "discrepancy", sorted(trials, key=lambda trial: -trial.weight))


def _corner(trials: list[Trial]) -> int:
    """The index of Regińska's corner, where misfit × norm is least and the log-log slope is −1.

    The product also vanishes for large weights, so the search starts where it first falls. If it
    never does, the last trial is taken.
    """
    products = np.array([trial.misfit * trial.norm for trial in trials])
    falling = np.flatnonzero(np.diff(products) < 0)
    if len(falling) == 0:
        return len(trials) - 1
    first = falling[0]
    return int(first + np.argmin(products[first:]))
