"""Evaluate a user's NumPy function of x, of which nothing is known but its values."""

from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from meshes import Domain
from meshes.geometry import bounding_box, chunks, facet_normals, facet_points, mapped_points
from paper_problems.errors import InputError
from paper_problems.model.cell_functions import fill_cells
from paper_problems.model.clock import clock_in
from paper_problems.model.comparisons import ROUNDING

#: A point is moved this share of the way from a rim to the midpoint, which is well above rounding.
#: On the rim itself, a datum may have the next wall's value, or none.
INSET = 2.0**-32
#: A jump is looked for at these distances on each side of a facet, in units of x's rounding.
_DISTANCES = (1, 30, 1000)
#: Beside a jump, a function changes over those distances by less than this share of the jump. A
#: steep continuous function changes by more.
_FLAT = 1e-6


def at_points(key: str, function: Callable[..., Any], points: NDArray) -> NDArray:
    """A scalar function's values (cell, point) at points (cell, point, axis)."""
    values = tensor_at_points(key, function, points)
    if values.ndim != 2:
        raise wrong_shape(key, function, "a scalar", values.shape[2:])
    return values


def wrong_shape(key: str, datum: Any, wanted: str, shape: tuple[int, ...]) -> InputError:
    """A function of one number, such as a spline in time, gives one for each coordinate."""
    hint = ""
    if callable(datum) and not isinstance(datum, Expr) and shape == (3,):
        hint = ". A function gets the position, and the time only by a parameter t"
    return InputError(f"{key}: expected {wanted}, got shape {shape}{hint}")


def tensor_at_points(key: str, function: Callable[..., Any], points: NDArray) -> NDArray:
    """Any function's values (cell, point, *its shape) at points (cell, point, axis)."""
    num_cells, points_per_cell, dim = points.shape
    x = np.zeros((3, num_cells * points_per_cell))
    x[:dim] = points.reshape(-1, dim).T
    try:
        values = np.asarray(function(x), dtype=np.float64)
        shape = values.shape[:-1]
        values = np.broadcast_to(values, (*shape, x.shape[1]))
    except Exception as error:
        message = f"{key}: cannot be evaluated at points x[0], x[1], x[2]: {error}"
        raise InputError(message) from error
    return np.moveaxis(values, -1, 0).reshape(num_cells, points_per_cell, *shape)


def sampled_in_cells(
    key: str, function: Callable[..., Any], domain: Domain, sampling: int | tuple[str, int]
) -> fem.Function:
    """Its values at the points of the rule of a degree, or at the nodes of a (family, degree)."""
    cell = domain.mesh.basix_cell()
    shape = _value_shape(key, function, domain)
    if isinstance(sampling, int):
        element = basix.ufl.quadrature_element(cell, shape, degree=sampling)
    else:
        family, degree = sampling
        element = basix.ufl.element(family, cell, degree, shape=shape or None)
    space = fem.functionspace(domain.mesh, element)

    def fill(samples: fem.Function) -> None:
        for cells in chunks(domain.num_owned_cells):
            points = mapped_points(domain, cells, space.element.interpolation_points)
            fill_cells(samples, cells, tensor_at_points(key, function, points))
        samples.x.scatter_forward()

    return _filled(space, fill, function)


def _filled(
    space: fem.FunctionSpace, fill: Callable[[fem.Function], None], function: Callable[..., Any]
) -> fem.Function:
    """A function of the time is sampled again whenever that changes."""
    if clock := clock_in(function):
        return clock.function(space, fill)
    samples = fem.Function(space)
    fill(samples)
    return samples


def _value_shape(key: str, function: Callable[..., Any], domain: Domain) -> tuple[int, ...]:
    """All ranks try the same point, since those without cells must learn the shape too."""
    in_first_cell = mapped_points(domain, slice(1), np.full((1, domain.dim), 0.25))
    shared_point = np.concatenate(domain.comm.allgather(in_first_cell))[:1]
    return tensor_at_points(key, function, shared_point).shape[2:]


def sampled_on_facets(
    key: str, function: Callable[..., Any], domain: Domain, facets: NDArray
) -> fem.Function:
    """Its values at the quadratic nodes of these (cell, local facet) pairs.

    The result is zero at all other nodes, where measurements on a surface say nothing.
    """
    space = fem.functionspace(domain.mesh, ("DG", 2))
    cells, local_facets = facets.T
    # The continuous element has the same nodes, and knows which of them lie on each facet.
    continuous = basix.ufl.element("P", domain.mesh.basix_cell(), 2)
    nodes = np.array(continuous.entity_closure_dofs[domain.dim - 1])[local_facets]

    points = mapped_points(domain, cells, space.element.interpolation_points)[..., : domain.dim]
    points = np.take_along_axis(points, nodes[..., None], 1)
    points = inside_facets(facet_points(domain, facets), points, INSET)
    require_clear_of_rounding(key, function, domain, facets, points)

    def fill(samples: fem.Function) -> None:
        samples.x.array[space.dofmap.list[cells[:, None], nodes]] = at_points(key, function, points)

    return _filled(space, fill, function)


def inside_facets(corners: NDArray, points: NDArray, share: float) -> NDArray:
    """Points (facet, point, axis), moved this share of the way to their facet's midpoint."""
    # A mean of differences keeps a coordinate exact that all corners share.
    to_midpoints = (corners[:, None] - points[:, :, None]).mean(axis=2)
    return points + share * to_midpoints


def require_clear_of_rounding(
    key: str, function: Callable[..., Any], domain: Domain, facets: NDArray, points: NDArray
) -> None:
    """Refuse a function that jumps across a facet, whose points fall on both sides. Collective."""
    rounding = ROUNDING * np.abs(bounding_box(domain)).max()
    steps = rounding * facet_normals(domain, facets)[:, None]
    # One point of each facet rules out most facets, which matters for a costly function.
    outside = at_points(key, function, points[:, :1] + steps)
    inside = at_points(key, function, points[:, :1] - steps)
    may_jump = ~np.isclose(outside, inside, rtol=_FLAT, atol=0)[:, 0]
    is_split = _is_split_by_a_jump(key, function, points[may_jump], steps[may_jump])
    if count := domain.comm.allreduce(int(is_split.sum())):
        raise InputError(
            f"{key}: rounding decides this NumPy function on {count} facets, which lie exactly on "
            "its threshold. Use numpy.isclose, or write it as a formula"
        )


def _is_split_by_a_jump(
    key: str, function: Callable[..., Any], points: NDArray, steps: NDArray
) -> NDArray[np.bool_]:
    """For each facet, whether the function jumps across it, and has both values at its points."""
    outside = np.array([at_points(key, function, points + n * steps) for n in _DISTANCES])
    inside = np.array([at_points(key, function, points - n * steps) for n in _DISTANCES])
    on_facet = at_points(key, function, points)
    with np.errstate(invalid="ignore"):  # infinite values are reported elsewhere
        change_beside = np.ptp(outside, axis=0) + np.ptp(inside, axis=0)
        change_across = np.abs(outside[0] - inside[0])
        jumps = (change_beside < _FLAT * change_across).all(axis=1)
        has_outer_value = np.abs(on_facet - outside[0]) < np.abs(on_facet - inside[0])
    return jumps & has_outer_value.any(axis=1) & ~has_outer_value.all(axis=1)
