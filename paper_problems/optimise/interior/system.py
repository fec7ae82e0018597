"""The linear system of an interior-point step, with diagonal matrices D from the barriers:

    Q + D     0     −Aᵀ      dy
      0     νM + D   Bᵀ      du  =  the loads
     −A       B      0       dp

It is symmetric, even if A is not. The modules `*_system` each solve it in one way.
"""

from typing import NamedTuple, Protocol

from petsc4py import PETSc


class Fields(NamedTuple):
    """y, u and p, or their changes, or the loads in their rows."""

    state: PETSc.Vec
    control: PETSc.Vec
    adjoint: PETSc.Vec

    def plus(self, factor: float, other: "Fields") -> "Fields":
        return Fields(*(own + factor * part for own, part in zip(self, other, strict=True)))


class NewtonSystem(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def correctors(self) -> int:
        """How many further solves with one matrix are worth a longer step."""

    @property
    def iterations(self) -> int:
        """The Krylov iterations since the latest `update`, or the number of direct solves."""

    def update(self, weight: float, on_state: PETSc.Vec, on_control: PETSc.Vec) -> None:
        """Take ν, and the two diagonals D."""

    def tighten(self) -> bool:
        """Solve more exactly from now on. Returns whether that changes anything."""

    def __call__(self, loads: Fields) -> Fields: ...
