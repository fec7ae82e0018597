"""Quadrature rules in barycentric coordinates, for cells and for facets.

None depends on the order of a simplex's corners, so that the ranks' numbering cannot matter.
"""

from dataclasses import dataclass
from functools import cache
from itertools import permutations

import basix
import numpy as np
from numpy.typing import NDArray

from paper_problems.model.data import DEGREE

_SIMPLICES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}
#: That of a first look at data. It has the fewest points that all lie inside, and are symmetric.
SURVEY_DEGREE = 5
#: The survey also looks at the corners, from this share of the way to the midpoint.
_INSET = 0.002
#: By dimension, the degree on each part of a barycentric subdivision: 128, 198 and 336 points.
_FINE_DEGREES = {0: 0, 1: 127, 2: 12, 3: 5}


@dataclass(frozen=True, eq=False)
class Rule:
    """Points (point, corner), with weights for a mean.

    Attributes:
        solver_weights: Those that stand for the rule with which the problem was solved.
    """

    points: NDArray
    weights: NDArray
    solver_weights: NDArray

    def in_cell(self, side: int | None) -> NDArray:
        """The points, or those of a facet's rule on the side opposite this corner."""
        return self.points if side is None else np.insert(self.points, side, 0, axis=1)


@cache
def exact_rule(dim: int, degree: int) -> Rule:
    """For polynomials."""
    points, weights = _by_basix(dim, degree, is_inside=degree > 3)
    return Rule(points, weights, weights)


@cache
def survey_rule(dim: int) -> Rule:
    """For smooth data. A jump across the simplex shows at its corners, which have no weight."""
    inner = exact_rule(dim, SURVEY_DEGREE)
    corners = (1 - _INSET) * np.eye(dim + 1) + _INSET / (dim + 1)
    weights = np.append(inner.weights, np.zeros(dim + 1))
    return Rule(np.vstack([inner.points, corners]), weights, weights)


@cache
def correction_rule(dim: int) -> Rule:
    """For rough data: what a very fine rule, and the solver's, add to the survey's result."""
    fine_points, fine = _subdivided(dim)
    solver_points, solver = _by_basix(dim, DEGREE, is_inside=False)
    survey = exact_rule(dim, SURVEY_DEGREE)
    return Rule(
        np.vstack([fine_points, solver_points, survey.points]),
        np.concatenate([fine, 0 * solver, -survey.weights]),
        np.concatenate([0 * fine, solver, -survey.weights]),
    )


@cache
def beyond_quadratics(dim: int) -> NDArray:
    """Rows that vanish on the values of any quadratic at the survey's points."""
    points = survey_rule(dim).points
    first, second = np.triu_indices(dim + 1)
    left, _, _ = np.linalg.svd(points[:, first] * points[:, second])
    return left[:, len(first) :].T


def _subdivided(dim: int) -> tuple[NDArray, NDArray]:
    points, weights = _by_basix(dim, _FINE_DEGREES[dim], is_inside=True)
    # One part has a corner, the middle of an edge, that of a face, and so on.
    part = np.tri(dim + 1) / np.arange(1, dim + 2)[:, None]
    copies = [points @ part[:, order] for order in permutations(range(dim + 1))]
    return np.vstack(copies), np.tile(weights, len(copies)) / len(copies)


def _by_basix(dim: int, degree: int, *, is_inside: bool) -> tuple[NDArray, NDArray]:
    """Some of the default rules have points on the facets, where data may jump."""
    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    kind = basix.QuadratureType.default
    if is_inside and dim > 1:
        kind = basix.QuadratureType.xiao_gimbutas
    points, weights = map(np.asarray, basix.make_quadrature(_SIMPLICES[dim], degree, kind))
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()
