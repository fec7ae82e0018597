"""Test functions that keep P1 elements stable where convection dominates.

All terms but the diffusion are tested with v + τ b·∇v in place of v. This is the streamline
upwind Petrov-Galerkin method (SUPG) of Brooks and Hughes, 1982. The exact solution still solves
the discrete equation, but for a term of the size τ div(D∇y), so the order stays two.

SUPG still oscillates where the flow leaves through given values, in a layer that the mesh does
not resolve. So in the last cells before those, the test function fades to zero as the Péclet number
grows, and the vertices upstream no longer feel those values. On an interval with constant
coefficients, neither change moves the vertices off the exact solution.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from meshes import Domain
from meshes.geometry import chunks, facet_nodes, hat_gradients
from meshes.parallel import extrema, multiplicity
from paper_problems.model.cell_functions import cellwise
from paper_problems.model.clock import Clock

#: Below this Péclet number, coth(Pe) − 1/Pe cancels, and Pe/3 is right to seven digits.
_SMALL_PECLET = 1e-3


@dataclass(frozen=True)
class Upwinding:
    """The test function `scale` v + `shift`·∇v. Both are constant on each cell.

    Attributes:
        peclet: The largest of the cells' Péclet numbers. Above 1, a layer fits into a cell.
        peclets: Those of the owned cells, unless they change in time.
    """

    scale: fem.Function
    shift: fem.Function
    peclet: float
    peclets: NDArray | None = None

    @classmethod
    def none(cls, domain: Domain) -> Self:
        """The test function v itself, in the forms of any upwinding."""
        count = domain.num_owned_cells
        return cls(
            cellwise(domain, np.ones(count)), cellwise(domain, np.zeros((count, domain.dim))), 0
        )

    @classmethod
    def in_time(cls, clock: Clock, make: Callable[[], Self]) -> Self:
        """One that follows the clock, from what is made in each stage."""
        scales, shifts, peclets = [], [], []
        for _ in clock.stages():
            latest = make()
            scales.append(latest.scale.x.array.copy())
            shifts.append(latest.shift.x.array.copy())
            peclets.append(latest.peclet)
        scale = clock.replayed(latest.scale.function_space, scales)
        return cls(scale, clock.replayed(latest.shift.function_space, shifts), max(peclets))

    @classmethod
    def of(
        cls, domain: Domain, velocity: NDArray, diffusion: NDArray, reaction: NDArray, held: NDArray
    ) -> Self:
        """From the coefficients' means on each owned cell. Collective.

        Args:
            held: The (cell, local facet) pairs on which the state's values are prescribed.
        """
        is_held = multiplicity(domain.mesh.geometry.index_map(), facet_nodes(domain, held)) > 0
        peclet = np.empty(domain.num_owned_cells)
        delay = np.empty(domain.num_owned_cells)
        fading = np.empty(domain.num_owned_cells)
        for part in chunks(domain.num_owned_cells):
            nodes = domain.cell_nodes[part]
            gradients = hat_gradients(domain.points[nodes])
            peclet[part], delay[part] = _delay(gradients, velocity[part], diffusion[part])
            fading[part] = _fading(gradients, is_held[nodes], velocity[part], diffusion[part])
        # Beyond 1/reaction, the shifted reaction would take more stability than the shift gives.
        delay /= np.maximum(1, delay * reaction)
        shift = ((1 - fading) * delay)[:, None] * velocity
        _, largest = extrema(domain.comm, peclet)
        return cls(cellwise(domain, 1 - fading**2), cellwise(domain, shift), largest, peclet)


def upwind_test(space: fem.FunctionSpace, upwinding: Upwinding | None) -> Expr:
    """What the terms without second derivatives are tested with."""
    test = ufl.TestFunction(space)
    if upwinding is None:
        return test
    return upwinding.scale * test + ufl.dot(upwinding.shift, ufl.grad(test))


def layer_share(peclet: NDArray) -> NDArray:
    """A source within a cell raises the state's mean by this share of what it does without flow."""
    return np.where(peclet < _SMALL_PECLET, 1, _ratio(3 * _upwind_share(peclet), peclet))


def layer_diffusion(peclet: NDArray, rate: NDArray) -> NDArray:
    """The factor of b bᵀ whose diffusion has that effect, for the rate Σ|b·∇λ| of each cell."""
    return _ratio(1 / layer_share(peclet) - 1, peclet * rate)


def _delay(gradients: NDArray, velocity: NDArray, diffusion: NDArray) -> tuple[NDArray, NDArray]:
    """The Péclet number, and τ: the upwind share of half the time in which the flow crosses."""
    rate = np.abs(np.einsum("ca,cai->ci", velocity, gradients)).sum(axis=1)
    squared_speed = np.einsum("ca,ca->c", velocity, velocity)
    peclet = _ratio(squared_speed**2, rate * _along(velocity, diffusion))
    return peclet, _ratio(_upwind_share(peclet), rate)


def _fading(gradients: NDArray, is_held: NDArray, velocity: NDArray, diffusion: NDArray) -> NDArray:
    """The upwind share of the flow towards each cell's held corners."""
    # With all corners held, the sum of their gradients would be rounding.
    is_target = is_held & ~is_held.all(axis=1, keepdims=True)
    towards = np.einsum("cai,ci->ca", gradients, is_target)
    approach = np.maximum(np.einsum("ca,ca->c", velocity, towards), 0)
    return _upwind_share(_ratio(approach, 2 * _along(towards, diffusion)))


def _upwind_share(peclet: NDArray) -> NDArray:
    """coth(Pe) − 1/Pe, which rises from 0 to 1."""
    large = np.maximum(peclet, _SMALL_PECLET)
    return np.where(peclet < _SMALL_PECLET, peclet / 3, 1 / np.tanh(large) - 1 / large)


def _along(vectors: NDArray, matrices: NDArray) -> NDArray:
    return np.einsum("ca,cab,cb->c", vectors, matrices, vectors)


def _ratio(numerator: NDArray, denominator: NDArray) -> NDArray:
    """Zero where nothing flows."""
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)
