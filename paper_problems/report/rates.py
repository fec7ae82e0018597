"""Rates of convergence."""

from collections.abc import Sequence

import numpy as np


def fitted_rate(sizes: Sequence[float], errors: Sequence[float]) -> float:
    """The r of the least-squares fit error = C size^r."""
    return float(np.polyfit(np.log(sizes), np.log(errors), 1)[0])
