"""What the outer steps so far say: whether they have converged, still improve, or are stuck."""

import math
from collections.abc import Sequence

from paper_problems.optimise import thresholds
from paper_problems.optimise.problem import OuterStep


def has_converged(steps: Sequence[OuterStep], tolerance: float, is_affine: bool) -> bool:
    """Only a full step puts the control onto its bounds and zeros. Rounding may stop it early."""
    step = steps[-1]
    # Where the derivative is nearly singular, the optimality's own scale is too large to trust.
    may_move = step.change > thresholds.SETTLED and step.optimality > 0 and not is_affine
    if step.length < 1 or may_move:
        return False
    if not has_improved(steps):
        tolerance = max(tolerance, thresholds.STALLED_OPTIMALITY)
    return _error(step) <= tolerance


def has_improved(steps: Sequence[OuterStep], count: int = 1) -> bool:
    """Whether one of the last so many is clearly better than all before them."""
    errors = list(map(_error, steps))
    best_before = min(errors[:-count], default=math.inf)
    return min(errors[-count:], default=0) <= thresholds.STALLED * best_before


def is_stuck(steps: Sequence[OuterStep], has_kinks: bool) -> bool:
    """Whether the latest steps were all very short, or go to and fro across a kink."""
    if len(steps) <= thresholds.STUCK_STEPS:
        return False
    recent = steps[-thresholds.STUCK_STEPS :]
    if all(step.length < thresholds.STUCK_LENGTH for step in recent):
        return True
    are_small = all(step.change < thresholds.SETTLED for step in recent)
    return has_kinks and are_small and not has_improved(steps, thresholds.STUCK_STEPS)


def keeps_missing(misses: Sequence[float]) -> bool:
    """Whether many full steps have missed the state's bounds alike, though they never settle."""
    recent = misses[-thresholds.MISSING_STEPS :]
    is_alike = max(recent) - min(recent) <= thresholds.SETTLED * min(recent)
    return len(recent) == thresholds.MISSING_STEPS and min(recent) > 0 and is_alike


def _error(step: OuterStep) -> float:
    return max(step.residual, step.optimality)
