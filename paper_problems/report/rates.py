"""Rates of convergence."""

from collections.abc import Sequence

import numpy as np


def fitted_rate(sizes: Sequence[float], errors: Sequence[float]) -> float:
    """The r of the least-squares fit error = C size^r."""
    return float(np.polyfit(np.log(sizes), np.log(errors), 1)[0])


def error_at(size: float, sizes: Sequence[float], errors: Sequence[float]) -> float | None:
    """A convergence curve read at `size`, on log-log axes. None beyond its ends."""
    if not sizes[0] <= size <= sizes[-1]:
        return None
    return float(np.exp(np.interp(np.log(size), np.log(sizes), np.log(errors))))
