"""Evaluate a user's NumPy function of x, of which nothing is known but its values."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meshes import Domain
from meshes.geometry import bounding_box, facet_normals
from paper_problems.errors import InputError
from paper_problems.model.comparisons import ROUNDING

#: A function that jumps is level on each side, at these multiples of the rounding of x.
_DISTANCES = (1, 30, 1000)
#: Level means that it changes by less than this share of the jump.
_LEVEL = 1e-6


def sample(key: str, function: Callable[..., Any], points: NDArray) -> NDArray:
    """Its values (cell, point, *its shape) at points (cell, point, axis)."""
    flat = np.zeros((3, points.shape[0] * points.shape[1]))
    flat[: points.shape[2]] = points.reshape(-1, points.shape[2]).T
    try:
        values = np.asarray(function(flat), dtype=np.float64)
        values = np.broadcast_to(values, (*values.shape[:-1], flat.shape[1]))
    except Exception as error:
        message = f"{key}: cannot be evaluated at points x[0], x[1], x[2]: {error}"
        raise InputError(message) from error
    return np.moveaxis(values, -1, 0).reshape(*points.shape[:2], *values.shape[:-1])


def at_points(key: str, function: Callable[..., Any], points: NDArray) -> NDArray:
    """`sample` for a function that must be a scalar."""
    values = sample(key, function, points)
    if values.ndim != 2:
        raise InputError(f"{key}: expected a scalar, got shape {values.shape[2:]}")
    return values


def inside_facets(corners: NDArray, points: NDArray, share: float) -> NDArray:
    """Points (facet, point, axis), moved this share of the way to their facet's midpoint."""
    # By differences, so that a coordinate that all corners share stays exact.
    return points + share * (corners[:, None] - points[:, :, None]).mean(axis=2)


def require_clear_of_rounding(
    key: str, function: Callable[..., Any], domain: Domain, facets: NDArray, points: NDArray
) -> None:
    """Refuse a function that jumps across a facet, whose points fall on both sides. Collective."""
    distance = ROUNDING * np.abs(bounding_box(domain)).max()
    steps = distance * facet_normals(domain, facets)[:, None]
    # One point of each facet rules out most, which matters for a costly function.
    outside, inside = (at_points(key, function, points[:, :1] + s * steps) for s in (1, -1))
    is_suspect = ~np.isclose(outside, inside, rtol=_LEVEL, atol=0)[:, 0]
    points, steps = points[is_suspect], steps[is_suspect]
    outside, inside = (
        np.array([at_points(key, function, points + sign * n * steps) for n in _DISTANCES])
        for sign in (1, -1)
    )
    on = at_points(key, function, points)
    with np.errstate(invalid="ignore"):  # infinite values are reported elsewhere
        drift = np.ptp(outside, axis=0) + np.ptp(inside, axis=0)
        jumps = (drift < _LEVEL * np.abs(outside[0] - inside[0])).all(axis=1)
        falls_outside = np.abs(on - outside[0]) < np.abs(on - inside[0])
    is_split = jumps & falls_outside.any(axis=1) & ~falls_outside.all(axis=1)
    if count := domain.comm.allreduce(int(is_split.sum())):
        raise InputError(
            f"{key}: rounding decides this NumPy function on {count} facets, which lie exactly on "
            "its threshold. Use numpy.isclose, or write it as a formula"
        )
