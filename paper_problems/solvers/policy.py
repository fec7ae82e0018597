"""The choice among a factorisation, CG and multigrid. All its limits come from timings.

Small systems are factorised. Larger ones get CG if they are near a mass matrix, and else multigrid.
Where that stalls, `fallback` weighs it against a factorisation of the very matrix.
"""

import math
from typing import Literal

from petsc4py import PETSc

type System = Literal["state", "coupled", "tracking", "schur", "coarsest", "stage", "quadratic"]

#: The largest size at which a factorisation is the fastest way, on a line, a plane and in space.
#: The more solves share the factors, the larger it is.
LARGEST_FACTORISED: dict[System, tuple[float, float, float]] = {
    # The state equation, whose factors serve an optimiser's every step. In unknowns.
    "state": (math.inf, 3_000_000, 12_000),
    # State and adjoint together, factorised anew in each step. In vertices.
    "coupled": (math.inf, 200_000, 5000),
    # Likewise, but against MINRES with `Tracking`'s own preconditioner. Below 5000 cells.
    "tracking": (math.inf, 4999, 4999),
    # The inner matrix of a Schur complement, solved to 1e-12 in each product. In unknowns.
    "schur": (150_000, 150_000, 150_000),
    # Multigrid's coarsest level, which every rank factorises. In unknowns.
    "coarsest": (10_000, 10_000, 10_000),
    # Likewise a stage in time, whose many small solves would be all messages. In unknowns.
    "stage": (100_000, 10_000, 2000),
    # P2, for the error estimate on flat cells. Here it is the only way, but takes long beyond.
    "quadratic": (math.inf, 600_000, 100_000),
}
#: State and adjoint at all times together are factorised up to this many unknowns in space,
_NARROW = 300
#: or else up to this many in space and time.
_SMALL_IN_TIME = 5000
#: Up to this ratio of its diagonal to the lumped mass, that mass preconditions a matrix well.
_NEAR_MASS = 200
#: CG on the control needs more iterations as the weight falls. Beyond so many in one Newton step,
#: it is faster to solve for state and adjoint together in these ways. None stands for no other way.
MAX_CG_ITERATIONS: dict[str | None, int] = {"multigrid": 12, "direct": 100, None: 20_000}
#: A Newton step is ill-conditioned beyond this ‖H‖/ν, as for a nearly singular state equation.
#: Eliminating state and adjoint, as CG does, then loses all digits.
CG_CONDITION = 1e13


def factorises(system: System, size: float, dim: int = 3) -> bool:
    """Whether a factorisation is faster than multigrid."""
    return size <= LARGEST_FACTORISED[system][dim - 1]


def factorises_in_time(size: float, stages: int, dim: int) -> bool:
    """Likewise for state and adjoint at all times together, with this size in space."""
    return dim == 1 or size <= _NARROW or size * stages <= _SMALL_IN_TIME


def is_near_mass(diagonal: PETSc.Vec, lumped_mass: PETSc.Vec) -> bool:
    """Whether CG solves with a matrix of this diagonal fast enough without multigrid."""
    _, ratio = (diagonal / lumped_mass).max()
    return ratio <= _NEAR_MASS


def after_cg(*, is_iterative: bool, has_multigrid: bool, factors_fit: bool) -> str | None:
    """How to solve Newton steps once CG on the control has become slow, if there is a way.

    Args:
        is_iterative: Whether the state equation alone is too large to factorise.
        has_multigrid: Whether multigrid for state and adjoint together applies.
        factors_fit: Whether there is memory for the whole optimality system's factors.
    """
    if is_iterative:
        return "multigrid" if has_multigrid else None
    return "direct" if factors_fit else None
