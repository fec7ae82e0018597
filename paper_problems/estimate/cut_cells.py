"""The resistance that P1 misses in a cell across which the diffusion jumps.

The solver gives such a cell the mean of D. Across the jump it conducts only with the harmonic mean,
which at a high contrast is far less. No bubble can bend sharply enough to show that.
"""

import numpy as np
from numpy.typing import NDArray

from meshes.parallel import extrema
from paper_problems.estimate.batches import Cells

#: Below this excess of the mean over the harmonic mean, the bubbles have all of the error.
_SLIGHT = 1e-2


def missed_resistance(cells: Cells, mean: NDArray, harmonic: NDArray, fluxes: NDArray) -> NDArray:
    """What it adds to the Lagrangian on each cell. Collective.

    Args:
        mean, harmonic: Those of D on each cell.
        fluxes: The means of D∇y and of D∇p, as (2, axis, cell).
    """
    excess = mean / harmonic - 1
    if not extrema(cells.domain.comm, excess)[1] > _SLIGHT:
        return np.zeros_like(excess)
    # Only the flux across the jump counts. On the side that conducts badly, there is little else.
    weights = cells.volumes / mean**2

    def around(values: NDArray) -> NDArray:
        return cells.around_corners(values).sum(axis=0)

    sums = np.array([[around(weights * component) for component in flux] for flux in fluxes])
    of_state, of_adjoint = sums / around(weights)
    beyond_bubbles = excess**2 / (1 + excess)
    return cells.volumes * beyond_bubbles / mean * np.sum(of_state * of_adjoint, axis=0)
