"""The L² projection of a discontinuous P1 function onto bounds at its vertices."""

import numpy as np
from numpy.typing import NDArray


def project_by_cell(means: NDArray, lower: NDArray, upper: NDArray) -> NDArray:
    """Project a broken P1 function onto its bounds in L², exactly and without messages.

    All arrays are (corner, cell); the bounds may be infinite.

    `means` is the function's load vector over the lumped mass. A cell's mass matrix is a multiple
    of I + 11ᵀ, so the projection is u = clip(b − t), where t is the sum of u.
    """
    b = (len(means) + 1) * means

    def excess(t: NDArray) -> NDArray:
        """Rises with t and vanishes at the solution, so its sign tells which bounds are active."""
        return t - sum(np.clip(b[i] - t, lower[i], upper[i]) for i in range(len(b)))

    is_low, is_high = excess(b - lower) <= 0, excess(b - upper) >= 0
    total = np.where(is_low, lower, np.where(is_high, upper, b)).sum(axis=0)
    return np.clip(b - total / (1 + (~is_low & ~is_high).sum(axis=0)), lower, upper)
