"""The L² projection of a discontinuous P1 function onto bounds at its vertices."""

import numpy as np
from numpy.typing import NDArray


def project_by_cell(means: NDArray, lower: NDArray, upper: NDArray) -> NDArray:
    """Project a broken P1 function onto its bounds in L², exactly and without communication.

    All arrays are (corner, cell); the bounds may be infinite.

    `means` is the function's load vector over the lumped mass. A cell's mass matrix is a multiple
    of I + 11ᵀ, so the projection is u = clip(b − t), where b is the load vector over that multiple
    and the number t is the sum of u over the cell's corners.
    """
    corners = len(means)
    b = (corners + 1) * means

    def residual(t: NDArray) -> NDArray:
        """t − Σ clip(b − t), which rises with t and vanishes at the solution."""
        return t - sum(np.clip(b[i] - t, lower[i], upper[i]) for i in range(corners))

    # A corner reaches a bound at t = b − bound. The residual's sign there tells on which side of
    # that value the solution lies, and so whether the bound is active.
    at_lower = residual(b - lower) <= 0
    at_upper = residual(b - upper) >= 0
    # With the active sets known, t = Σ active bounds + Σ free (b − t) is a linear equation.
    right_side = np.where(at_lower, lower, np.where(at_upper, upper, b)).sum(axis=0)
    t = right_side / (1 + np.sum(~at_lower & ~at_upper, axis=0))
    return np.clip(b - t, lower, upper)
