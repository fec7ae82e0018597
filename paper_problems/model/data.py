"""Turn a user's datum into UFL with `as_ufl`, or into values at points with `sampler`.

`paper_problems.model.types.Datum` says what a datum may be.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from forms.jit import compile_expression
from meshes import Domain
from meshes.geometry import mapped_points
from paper_problems.errors import InputError, naming
from paper_problems.model.cell_functions import cellwise, evaluated
from paper_problems.model.clock import clock_in
from paper_problems.model.comparisons import on_true_boundary
from paper_problems.model.formulas import ONLY_COEFFICIENTS, ONLY_IN_TIME, Formula, parse
from paper_problems.model.level_sets import ON_FACET
from paper_problems.model.material_tables import is_table
from paper_problems.model.numpy_functions import (
    INSET,
    at_points,
    sampled_in_cells,
    sampled_on_facets,
    tensor_at_points,
    wrong_shape,
)
from paper_problems.model.time_tables import is_time_table
from paper_problems.model.types import Datum
from paper_problems.model.ufl_functions import (
    comparisons_as_numbers,
    is_for_numpy,
    needs_state,
    required_parameters,
    symbolic,
)

#: That of the quadrature rule for the data of `OptimalControl`, and for any data on facets.
DEGREE = 6
#: A message lists at most so many regions, to stay short.
_LISTED_REGIONS = 12


@dataclass(frozen=True)
class OnFacets:
    """The quadratic nodes of these (cell, local facet) pairs."""

    facets: NDArray


#: Where a NumPy function is sampled. It is one of these:
#: - a degree, for the points of that cell rule, which is then the only one that can integrate it;
#: - a family and a degree, for the nodes of that element;
#: - `OnFacets`, for a part of the boundary.
type Sampling = int | tuple[str, int] | OnFacets
#: Takes the numbers of some owned cells, and returns a datum's values there as (cell, point).
type Sampler = Callable[[NDArray], NDArray]


def parsed(key: str, datum: Datum, domain: Domain) -> Any:
    """A text as a Formula or a number, a mesh's array as a Function, and others as they are."""
    with naming(key):
        match datum:
            case {"array": str(name), **others} if not others:
                return domain.array(name)
        if is_table(datum) or needs_state(datum):
            raise InputError(ONLY_COEFFICIENTS)
        parameters = required_parameters(datum)
        if is_time_table(datum) or ("t" in parameters and len(parameters) > 1):
            raise InputError(ONLY_IN_TIME)
        return parse(datum) if isinstance(datum, str) else datum


def is_number(datum: Datum | None, value: float) -> bool:
    """Whether the datum is this plain number, and so cannot change or vary."""
    return isinstance(datum, Real) and datum == value


def as_ufl(key: str, datum: Datum, domain: Domain, sampling: Sampling) -> Expr:
    """A datum as a UFL expression on a mesh.

    Raises:
        InputError: If it is no datum, or does not fit the mesh. The message starts with `key`.
    """
    mesh = domain.mesh
    datum = parsed(key, datum, domain)
    if isinstance(datum, Expr):
        return _checked_expression(key, datum, domain)
    if isinstance(datum, Formula):
        coordinates = dict(zip("xyz", ufl.SpatialCoordinate(mesh), strict=False))
        with naming(key):
            value = datum.to_ufl(coordinates)
        return as_ufl(key, value, domain, sampling)
    if isinstance(datum, Mapping):
        return _regions_as_ufl(key, datum, domain, sampling)
    if isinstance(datum, Real):
        if not np.isfinite(float(datum)):
            raise InputError(f"{key}: must be finite, not {datum}")
        return fem.Constant(mesh, float(datum))
    if isinstance(datum, list | tuple | np.ndarray):
        rows = [as_ufl(key, row, domain, sampling) for row in datum]
        if len({row.ufl_shape for row in rows}) != 1:
            raise InputError(f"{key}: its rows must all have the same length")
        return ufl.as_tensor(rows)
    if callable(datum):
        return _function_as_ufl(key, datum, domain, sampling)
    raise InputError(f"{key}: expected a number, a formula, a function of x or UFL, got {datum!r}")


def shaped(
    key: str, datum: Datum, domain: Domain, sampling: Sampling, shape: tuple[int, ...] = ()
) -> Expr:
    """`as_ufl` for a datum of known shape, a scalar by default."""
    expression = as_ufl(key, datum, domain, sampling)
    if expression.ufl_shape != shape:
        wanted = f"shape {shape}" if shape else "a scalar"
        raise wrong_shape(key, datum, wanted, expression.ufl_shape)
    return expression


def interpolated(key: str, datum: Datum, domain: Domain, space: fem.FunctionSpace) -> fem.Function:
    """A scalar datum in a Lagrange space."""
    expression = shaped(key, datum, domain, ("DG", space.ufl_element().degree))
    return evaluated(expression, domain, space, key)


def _checked_expression(key: str, expression: Expr, domain: Domain) -> Expr:
    its_meshes = ufl.domain.extract_domains(expression)
    if any(mesh != domain.mesh.ufl_domain() for mesh in its_meshes):
        raise InputError(f"{key}: is defined on another mesh than the problem's")
    expression = comparisons_as_numbers(expression)
    if not its_meshes:
        # DOLFINx cannot evaluate plain numbers, as from `lambda x: 2`, until they have a mesh.
        return expression + fem.Constant(domain.mesh, np.zeros(expression.ufl_shape))
    return expression


def _function_as_ufl(
    key: str, function: Callable[..., Any], domain: Domain, sampling: Sampling
) -> Expr:
    expression = symbolic(function, domain)
    if expression is not None:
        return as_ufl(key, expression, domain, sampling)
    if isinstance(sampling, OnFacets):
        return sampled_on_facets(key, function, domain, sampling.facets)
    return sampled_in_cells(key, function, domain, sampling)


def _regions_as_ufl(
    key: str, by_region: Mapping[Any, Datum], domain: Domain, sampling: Sampling
) -> Expr:
    numbers = _region_numbers(key, by_region, domain)
    data = list(by_region.values())
    parts = [as_ufl(key, datum, domain, sampling) for datum in data]  # this also checks them
    if all(isinstance(datum, Real) for datum in data):
        # One piecewise constant gives the same form for any number of regions.
        return cellwise(domain, np.array(data, float)[numbers])
    region_number = cellwise(domain, numbers)
    expression = parts[0]
    for number, part in enumerate(parts[1:], start=1):
        if part.ufl_shape != expression.ufl_shape:
            raise InputError(f"{key}: must have the same shape in all regions")
        expression = ufl.conditional(region_number > number - 0.5, part, expression)
    return expression


def _region_numbers(key: str, by_region: Mapping[Any, Datum], domain: Domain) -> NDArray:
    """For each owned cell, the position of its region in the table. In an overlap, the later."""
    numbers = np.full(domain.num_owned_cells, -1)
    for number, name in enumerate(by_region):
        with naming(key):
            numbers[domain.cells_in(name)] = number
    if missing := domain.comm.allreduce(int((numbers < 0).sum())):
        message = (
            f"{key}: {missing} cells lie in none of the regions {list(by_region)}. All cells need "
            "a value, also where it is not used"
        )
        given = {str(name).casefold() for name in by_region}
        names = [name for name in domain.region_names if not name.isdigit()]
        if left_out := [name for name in names if name.casefold() not in given]:
            message += f"; add {', '.join(left_out[:_LISTED_REGIONS])}"
        raise InputError(message)
    return numbers


def sampler(key: str, datum: Datum, domain: Domain, reference: NDArray) -> Sampler:
    """A function that gives a scalar datum in some cells, at these points of the reference cell.

    Making it is collective, and calling it is not. Infinite values pass. That of a datum in time
    follows the clock, and so is made only once.
    """
    clock = clock_in(datum)
    if clock is None:
        return _new_sampler(key, datum, domain, reference)
    # The datum is kept too, so that no other can get its id.
    name = id(datum), id(domain), reference.tobytes()
    if name not in clock.samplers:
        clock.samplers[name] = datum, _new_sampler(key, datum, domain, reference)
    return clock.samplers[name][1]


def _new_sampler(key: str, datum: Datum, domain: Domain, reference: NDArray) -> Sampler:
    datum = parsed(key, datum, domain)
    if isinstance(datum, Real):
        return lambda cells: np.full((len(cells), len(reference)), float(datum))
    if isinstance(datum, Mapping):
        return _sampler_by_region(key, datum, domain, reference)
    smallest_barycentric = min(reference.min(), 1 - reference.sum(axis=1).max())
    touches_facets = smallest_barycentric < ON_FACET
    # NumPy evaluates a formula without compiling it. But only UFL decides comparisons on a wall.
    is_plain_formula = isinstance(datum, Formula) and not (touches_facets and datum.compares)
    if is_plain_formula or is_for_numpy(datum, domain):
        return partial(_sample_by_numpy, key, datum, domain, reference)
    expression = shaped(key, datum, domain, ("DG", 2))
    if touches_facets:
        are_vertices = bool(np.isin(reference, (0, 1)).all())
        expression = on_true_boundary(expression, domain, are_vertices)
    return _compiled_sampler(expression, domain, reference)


def tensor_sampler(key: str, datum: Datum, domain: Domain, reference: NDArray) -> Sampler:
    """Like `sampler`, for a stationary datum of any shape. It gives (cell, point, *that shape)."""
    datum = parsed(key, datum, domain)
    if isinstance(datum, Mapping):
        return _sampler_by_region(key, datum, domain, reference, tensor_sampler)
    if isinstance(datum, list | tuple | np.ndarray):
        rows = [tensor_sampler(key, row, domain, reference) for row in datum]
        return partial(_sample_rows, rows)
    if is_for_numpy(datum, domain):
        return lambda cells: tensor_at_points(key, datum, mapped_points(domain, cells, reference))
    if callable(datum) and (expression := as_ufl(key, datum, domain, ("DG", 2))).ufl_shape:
        return _compiled_sampler(expression, domain, reference)
    return _new_sampler(key, datum, domain, reference)


def _sample_rows(rows: list[Sampler], cells: NDArray) -> NDArray:
    """A number may stand for a whole row."""
    reversed_rows = np.broadcast_arrays(*(row(cells).T for row in rows))
    return np.stack([row.T for row in reversed_rows], axis=2)


def sample_scalar(
    key: str, function: Formula | Callable[..., Any], points: NDArray, dim: int
) -> NDArray:
    """A formula or a scalar NumPy function at points (cell, point, 3)."""
    if not isinstance(function, Formula):
        return at_points(key, function, points)
    coordinates = dict(zip("xyz"[:dim], np.moveaxis(points, 2, 0), strict=False))
    with naming(key):
        return function.to_numpy(coordinates)


def _sampler_by_region(
    key: str,
    by_region: Mapping[Any, Datum],
    domain: Domain,
    reference: NDArray,
    make: Callable[[str, Datum, Domain, NDArray], Sampler] = sampler,
) -> Sampler:
    """Beside matrices, a scalar stands for its multiple of the identity."""
    numbers = _region_numbers(key, by_region, domain)
    samplers = [make(key, datum, domain, reference) for datum in by_region.values()]

    def sample(cells: NDArray) -> NDArray:
        # Without any cells, all are tried, so that such a rank finds a faulty datum too.
        present = np.unique(numbers[cells]) if len(cells) else range(len(samplers))
        masks = [numbers[cells] == number for number in present]
        parts = [samplers[number](cells[mask]) for number, mask in zip(present, masks, strict=True)]
        shape = max((part.shape[2:] for part in parts), key=len)
        values = np.empty((len(cells), len(reference), *shape))
        for mask, part in zip(masks, parts, strict=True):
            missing = len(shape) - len(part.shape[2:])
            factor = np.eye(domain.dim) if missing == 2 else 1
            values[mask] = part.reshape(part.shape + (1,) * missing) * factor
        return values

    return sample


def _compiled_sampler(expression: Expr, domain: Domain, reference: NDArray) -> Sampler:
    compiled = compile_expression(expression, reference, domain.comm)

    def sample(cells: NDArray) -> NDArray:
        values = compiled.eval(domain.mesh, cells.astype(np.int32))
        return values.reshape(-1, len(reference), *expression.ufl_shape)

    return sample


def _sample_by_numpy(
    key: str,
    function: Formula | Callable[..., Any],
    domain: Domain,
    reference: NDArray,
    cells: NDArray,
) -> NDArray:
    """A value that is NaN on the boundary, as sqrt(1 − x²) is by rounding, is taken just inside."""
    values = sample_scalar(key, function, mapped_points(domain, cells, reference), domain.dim)
    if not np.isnan(values).any():
        return values
    midpoint = 1 / (domain.dim + 1)
    inside = reference + INSET * (midpoint - reference)
    nearby = sample_scalar(key, function, mapped_points(domain, cells, inside), domain.dim)
    return np.where(np.isnan(values), nearby, values)
