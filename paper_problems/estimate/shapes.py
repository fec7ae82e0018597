"""P2 on one cell: the edge bubbles 4 λᵢ λⱼ, and then the hat functions λᵢ."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from meshes.subdivision import local_edges
from paper_problems.estimate.rules import exact_rule


@cache
def edge_corners(dim: int) -> NDArray:
    """The first and the second corner of each edge of a cell, as two rows."""
    return np.transpose(local_edges(dim))


def bubble_values(points: NDArray) -> NDArray:
    """As (point, edge), at barycentric points."""
    first, second = edge_corners(points.shape[1] - 1)
    return 4 * points[:, first] * points[:, second]


def bubble_derivatives(points: NDArray) -> NDArray:
    """As (edge, corner, point), by each barycentric coordinate."""
    corners = np.eye(points.shape[1])[..., None]
    first, second = edge_corners(points.shape[1] - 1)
    return 4 * (corners[first] * points.T[second, None] + corners[second] * points.T[first, None])


@cache
def mass_table(dim: int, side: int | None, is_centred: bool = False) -> NDArray:
    """The means of the functions' products on a cell, or on the side opposite a corner.

    If it `is_centred`, their own means are taken off first.
    """
    rule = exact_rule(dim if side is None else dim - 1, 4)
    points = rule.in_cell(side)
    values = np.hstack([bubble_values(points), points])
    if is_centred:
        values -= rule.weights @ values
    return values.T @ (rule.weights[:, None] * values)


@cache
def stiffness_tables(dim: int) -> NDArray:
    """For each edge, the means of the products of the functions' derivatives along it."""
    rule = exact_rule(dim, 2)
    of_hats = np.broadcast_to(np.eye(dim + 1)[..., None], (dim + 1, *rule.points.T.shape))
    derivatives = np.concatenate([bubble_derivatives(rule.points), of_hats])
    first, second = edge_corners(dim)
    along = derivatives[:, first] - derivatives[:, second]
    return np.einsum("q,amq,bmq->mab", rule.weights, along, along)


def of_bubbles(tables: NDArray, dim: int) -> NDArray:
    """Without the hat functions."""
    return tables[..., : -dim - 1, : -dim - 1]
