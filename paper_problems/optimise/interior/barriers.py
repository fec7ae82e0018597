"""The inequalities of an interior-point method, as this rank's arrays. Nothing here communicates.

Each inequality has a slack s and a multiplier λ, both positive. The optimum has s λ = 0, and the
method aims at s λ = μ × the inequality's share, for a falling μ. Newton's equation for that is

    λ ds + s dλ = `excess`.

Eliminating ds and dλ leaves, for the change dx of the state or the control,

    change of `force` = `load` + `curvature` dx.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray


class Change(NamedTuple):
    """ds and dλ."""

    slack: NDArray
    multiplier: NDArray


@dataclass(frozen=True)
class Barrier(ABC):
    """Some inequalities for the entries x of one vector.

    Attributes:
        shares: Each one's share of μ, which is that of its dof in the domain.
    """

    slack: NDArray
    multiplier: NDArray
    shares: NDArray

    @abstractmethod
    def force(self) -> NDArray:
        """What the multipliers add to the cost's gradient."""

    @abstractmethod
    def curvature(self) -> NDArray: ...

    @abstractmethod
    def residual(self, x: NDArray) -> NDArray:
        """By how much the slacks differ from what x makes of them."""

    @abstractmethod
    def load(self, excess: NDArray, residual: NDArray) -> NDArray: ...

    @abstractmethod
    def change(self, excess: NDArray, residual: NDArray, dx: NDArray) -> Change: ...

    @property
    def products(self) -> NDArray:
        return self.slack * self.multiplier

    def moved(self, change: Change, length: float) -> Self:
        slack = self.slack + length * change.slack
        return replace(self, slack=slack, multiplier=self.multiplier + length * change.multiplier)

    def steepest_fall(self, change: Change) -> float:
        """The largest relative fall of a slack or multiplier. Its inverse is the longest step."""
        falls = np.maximum(-change.slack / self.slack, -change.multiplier / self.multiplier)
        return float(falls.max(initial=0))


@dataclass(frozen=True)
class BoundBarrier(Barrier):
    """`sides` × (x[`dofs`] − `bounds`) + s = 0, with the side 1 for an upper bound, and else −1.

    Attributes:
        size: That of x.
    """

    dofs: NDArray
    sides: NDArray
    bounds: NDArray
    size: int

    @classmethod
    def centred(
        cls,
        x: NDArray,
        lower: NDArray,
        upper: NDArray,
        shares: NDArray,
        mu: float,
        least_slack: float = 0,
    ) -> Self:
        """For the finite bounds, with the slacks that x has, and s λ = μ × share."""
        below = np.flatnonzero(np.isfinite(lower))
        above = np.flatnonzero(np.isfinite(upper))
        dofs = np.concatenate([below, above])
        sides = np.repeat([-1.0, 1.0], [len(below), len(above)])
        bounds = np.concatenate([lower[below], upper[above]])
        slack = np.maximum(sides * (bounds - x[dofs]), least_slack)
        return cls(slack, mu * shares[dofs] / slack, shares[dofs], dofs, sides, bounds, len(x))

    def force(self) -> NDArray:
        return self.by_dof(self.sides * self.multiplier)

    def curvature(self) -> NDArray:
        return self.by_dof(self.multiplier / self.slack)

    def residual(self, x: NDArray) -> NDArray:
        return self.violation(x) + self.slack

    def load(self, excess: NDArray, residual: NDArray) -> NDArray:
        return self.by_dof(self.sides * (excess + self.multiplier * residual) / self.slack)

    def change(self, excess: NDArray, residual: NDArray, dx: NDArray) -> Change:
        slack = -residual - self.sides * dx[self.dofs]
        return Change(slack, (excess - self.multiplier * slack) / self.slack)

    def violation(self, x: NDArray) -> NDArray:
        """How far x lies beyond each bound. It is negative within."""
        return self.sides * (x[self.dofs] - self.bounds)

    def by_dof(self, values: NDArray) -> NDArray:
        """The sum over each dof's bounds."""
        return np.bincount(self.dofs, values, self.size).astype(float)


@dataclass(frozen=True)
class SparsityBarrier(Barrier):
    """The cost β|x|, as β(x⁺ + x⁻) with x = x⁺ − x⁻. The slacks are x⁺ and then x⁻.

    Their multipliers are β − ξ and β + ξ, where the force ξ tends to β sign(x).
    """

    @classmethod
    def centred(cls, x: NDArray, costs: NDArray, shares: NDArray, mu: float) -> Self:
        """With ξ = 0, and s λ at least μ × share."""
        slack = np.concatenate([np.maximum(x, 0), np.maximum(-x, 0)])
        slack += np.tile(mu * shares / costs, 2)
        return cls(slack, np.tile(costs, 2), np.tile(shares, 2))

    def force(self) -> NDArray:
        return -_difference(self.multiplier) / 2

    def curvature(self) -> NDArray:
        return 1 / (self.slack / self.multiplier).reshape(2, -1).sum(axis=0)

    def residual(self, x: NDArray) -> NDArray:
        return x - _difference(self.slack)

    def load(self, excess: NDArray, residual: NDArray) -> NDArray:
        return self.curvature() * (residual - _difference(excess / self.multiplier))

    def change(self, excess: NDArray, residual: NDArray, dx: NDArray) -> Change:
        force = self.load(excess, residual) + self.curvature() * dx
        multiplier = np.concatenate([-force, force])
        return Change((excess - self.slack * multiplier) / self.multiplier, multiplier)


def _difference(halves: NDArray) -> NDArray:
    positive, negative = np.split(halves, 2)
    return positive - negative
