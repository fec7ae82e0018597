"""Turn a user's data into UFL. `paper_problems.model.types.Datum` says what a datum may be."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from numpy.typing import NDArray
from ufl.classes import Condition, Conditional
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from forms import common as forms
from forms.jit import compile_expression
from meshes import Domain
from meshes.geometry import chunks, facet_points, mapped_points, volumes
from paper_problems.errors import InputError, naming
from paper_problems.model.comparisons import on_true_boundary
from paper_problems.model.formulas import Formula, parse
from paper_problems.model.level_sets import ON_FACET
from paper_problems.model.numpy_functions import (
    at_points,
    inside_facets,
    require_clear_of_rounding,
    sample,
)
from paper_problems.model.types import Datum
from paper_problems.solvers.assembly import assemble_array

#: Facets are sampled this share inside their rims, where a datum may have the next wall's value.
_INSET = 2.0**-32


@dataclass(frozen=True)
class OnFacets:
    """The quadratic nodes of these (cell, local facet) pairs."""

    facets: NDArray


#: Where a NumPy function is sampled: at the points of the cell rule of this degree, which is then
#: the only one that can integrate it; at the nodes of this element; or on a part of the boundary.
type Sampling = int | tuple[str, int] | OnFacets


def as_ufl(key: str, datum: Datum, domain: Domain, sampling: Sampling) -> Expr:
    """A datum as a UFL expression on a mesh.

    Raises:
        InputError: If it is no datum, or does not fit the mesh. The message starts with `key`.
    """
    mesh, datum = domain.mesh, parsed(key, datum, domain)
    if isinstance(datum, Expr):
        if any(other != mesh.ufl_domain() for other in ufl.domain.extract_domains(datum)):
            raise InputError(f"{key}: is defined on another mesh than the problem's")
        return _as_numbers(datum)
    if isinstance(datum, Formula):
        with naming(key):
            value = datum.to_ufl(dict(zip("xyz", ufl.SpatialCoordinate(mesh), strict=False)))
        return as_ufl(key, value, domain, sampling)
    if isinstance(datum, Mapping):
        return _by_region(key, datum, domain, sampling)
    if isinstance(datum, Real):
        if not np.isfinite(float(datum)):
            raise InputError(f"{key}: must be finite, not {datum}")
        return fem.Constant(mesh, float(datum))
    if isinstance(datum, list | tuple | np.ndarray):
        parts = [as_ufl(key, part, domain, sampling) for part in datum]
        if len({part.ufl_shape for part in parts}) != 1:
            raise InputError(f"{key}: its rows must all have the same length")
        return ufl.as_tensor(parts)
    if callable(datum):
        written = symbolic(datum, domain)
        if written is None:
            return _sampled(key, datum, domain, sampling)
        return as_ufl(key, written, domain, sampling)
    raise InputError(f"{key}: expected a number, a formula, a function of x or UFL, got {datum!r}")


def parsed(key: str, datum: Datum, domain: Domain) -> Any:
    """A text as a Formula or a number, a mesh's array as a Function, and others as they are."""
    with naming(key):
        match datum:
            case {"array": str(name), **others} if not others:
                return domain.array(name)
        return parse(datum) if isinstance(datum, str) else datum


def is_number(datum: Datum | None, value: float) -> bool:
    """Whether the datum is this plain number, and so cannot change or vary."""
    return isinstance(datum, Real) and datum == value


def shaped(
    key: str, datum: Datum, domain: Domain, sampling: Sampling, shape: tuple[int, ...] = ()
) -> Expr:
    """`as_ufl` for a datum of known shape, a scalar by default."""
    expression = as_ufl(key, datum, domain, sampling)
    if expression.ufl_shape != shape:
        wanted = f"shape {shape}" if shape else "a scalar"
        raise InputError(f"{key}: expected {wanted}, got shape {expression.ufl_shape}")
    return expression


def interpolated(key: str, datum: Datum, domain: Domain, space: fem.FunctionSpace) -> fem.Function:
    """A scalar datum in a Lagrange space."""
    expression = shaped(key, datum, domain, ("DG", space.ufl_element().degree))
    return evaluated(expression, domain, space, key)


def evaluated(
    expression: Expr, domain: Domain, space: fem.FunctionSpace, name: str
) -> fem.Function:
    """A UFL expression, interpolated into a space."""
    function = fem.Function(space, name=name)
    points = space.element.interpolation_points
    function.interpolate(compile_expression(expression, points, domain.comm))
    function.x.scatter_forward()
    return function


def symbolic(function: Callable[..., Any], domain: Domain) -> Expr | None:
    """function(x) in UFL, which is exact and needs no storage; None if it is written for NumPy."""
    try:
        value = function(ufl.SpatialCoordinate(domain.mesh))
        expression = ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
    except Exception:
        return None
    if isinstance(expression, Condition):
        return _as_numbers(expression)
    is_literal = isinstance(expression, ufl.classes.ConstantValue)
    if is_literal or _as_numbers(expression) is not expression:
        # In UFL, x[0] == 0 is just False. In NumPy, a sum of comparisons is their "or".
        values = _at_vertices(function, domain)
        is_same = values is None or (is_literal and (values == values.dtype.type(value)).all())
        if not domain.comm.allreduce(bool(is_same), MPI.LAND):
            return None
    if isinstance(expression, ufl.classes.Zero):  # UFL would drop the whole integral
        return fem.Constant(domain.mesh, np.zeros(expression.ufl_shape))
    return _as_numbers(expression)


def _at_vertices(function: Callable[..., Any], domain: Domain) -> NDArray | None:
    try:
        return np.asarray(function(domain.mesh.geometry.x.T.copy()), float).T
    except Exception:
        return None


def _as_numbers(expression: Expr) -> Expr:
    """The expression, with 1 or 0 for each comparison that stands where a number belongs."""

    def number(operand: Expr) -> Expr:
        return ufl.conditional(operand, 1.0, 0.0) if isinstance(operand, Condition) else operand

    def takes_numbers(node: Expr) -> bool:
        return not isinstance(node, Condition | Conditional)

    def rebuilt(node: Expr) -> Expr:
        if not node.ufl_operands:
            return node
        operands = map(rebuilt, node.ufl_operands)
        return node._ufl_expr_reconstruct_(
            *(map(number, operands) if takes_numbers(node) else operands)
        )

    nodes = filter(takes_numbers, unique_pre_traversal(expression))
    is_mixed = any(isinstance(o, Condition) for node in nodes for o in node.ufl_operands)
    return number(rebuilt(expression) if is_mixed else expression)


def sample_scalar(
    key: str, function: Formula | Callable[..., Any], points: NDArray, dim: int
) -> NDArray:
    """A formula or a scalar NumPy function at points (cell, point, 3)."""
    if isinstance(function, Formula):
        with naming(key):
            return function.to_numpy(
                dict(zip("xyz"[:dim], np.moveaxis(points, 2, 0), strict=False))
            )
    return at_points(key, function, points)


def sampler(
    key: str, datum: Datum, domain: Domain, reference: NDArray
) -> Callable[[NDArray], NDArray]:
    """A function that gives a scalar datum at these points of some cells, as (cell, point).

    Making it is collective, and calling it is not. Infinite values pass.
    """
    datum = parsed(key, datum, domain)
    if isinstance(datum, Real):
        return lambda cells: np.full((len(cells), len(reference)), float(datum))
    if isinstance(datum, Mapping):
        which = _region_numbers(key, datum, domain)
        parts = [sampler(key, part, domain, reference) for part in datum.values()]

        def by_region(cells: NDArray) -> NDArray:
            values = np.empty((len(cells), len(reference)))
            for number, part in enumerate(parts):
                values[which[cells] == number] = part(cells[which[cells] == number])
            return values

        return by_region
    touches_facets = min(reference.min(), 1 - reference.sum(axis=1).max()) < ON_FACET
    is_plain_formula = isinstance(datum, Formula) and not (touches_facets and datum.compares)
    if is_plain_formula or is_for_numpy(datum, domain):
        return partial(_in_cells, key, datum, domain, reference)
    expression = shaped(key, datum, domain, ("DG", 2))
    if touches_facets:
        are_vertices = bool(np.isin(reference, (0, 1)).all())
        expression = on_true_boundary(expression, domain, are_vertices)
    compiled = compile_expression(expression, reference, domain.comm)
    return lambda cells: compiled.eval(domain.mesh, cells.astype(np.int32)).reshape(
        -1, len(reference)
    )


def _in_cells(
    key: str,
    datum: Formula | Callable[..., Any],
    domain: Domain,
    reference: NDArray,
    cells: NDArray,
) -> NDArray:
    """A value that is NaN on the boundary, as sqrt(1 − x²) is by rounding, is taken just inside."""
    values = sample_scalar(key, datum, mapped_points(domain, cells, reference), domain.dim)
    if not np.isnan(values).any():
        return values
    inside = reference + _INSET * (1 / (domain.dim + 1) - reference)
    nearby = sample_scalar(key, datum, mapped_points(domain, cells, inside), domain.dim)
    return np.where(np.isnan(values), nearby, values)


def is_for_numpy(datum: Datum, domain: Domain) -> bool:
    """Whether the datum is a function of x that UFL cannot take. Collective."""
    return callable(datum) and not isinstance(datum, Expr) and symbolic(datum, domain) is None


def cellwise(domain: Domain, values: NDArray) -> fem.Function:
    """The piecewise constant with these values (cell, *shape) on the owned cells."""
    return domain.function(values[:, None])


def cell_means(domain: Domain, *terms: tuple[Expr, ufl.Measure]) -> fem.Function:
    """The piecewise constant with the means of a sum, each of whose terms has its own measure."""
    shape = terms[0][0].ufl_shape
    space = fem.functionspace(domain.mesh, ("DG", 0, shape or None))
    zero = fem.Constant(domain.mesh, np.zeros(shape))  # or UFL would drop a term that vanishes
    integrals = sum(assemble_array(forms.load(space, term + zero, dx)) for term, dx in terms)
    by_cell = np.reshape(integrals, (-1, *shape))[domain.cell_dofs(space)[:, 0]]
    return cellwise(domain, (by_cell.T / volumes(domain)).T)


def fill_cells(function: fem.Function, cells: NDArray | slice, values: NDArray) -> None:
    """Set the dofs of a discontinuous function from an array (cell, dof, *shape)."""
    dofmap = function.function_space.dofmap
    dofs = dofmap.list[cells].ravel()
    function.x.array.reshape(-1, dofmap.bs)[dofs] = values.reshape(len(dofs), dofmap.bs)


def _region_numbers(key: str, parts: Mapping[Any, Datum], domain: Domain) -> NDArray:
    """For each owned cell, which of `parts` holds there. Where regions overlap, the later one."""
    which = np.full(domain.num_owned_cells, -1)
    for number, name in enumerate(parts):
        with naming(key):
            which[domain.cells_in(name)] = number
    if missing := domain.comm.allreduce(int((which < 0).sum())):
        given = {str(name).casefold() for name in parts}
        others = [n for n in domain.region_names if not n.isdigit() and n.casefold() not in given]
        raise InputError(
            f"{key}: {missing} cells lie in none of the regions {list(parts)}. All cells need a "
            "value, also where it is not used" + f"; add {', '.join(others[:12])}" * bool(others)
        )
    return which


def _by_region(key: str, parts: Mapping[Any, Datum], domain: Domain, sampling: Sampling) -> Expr:
    numbers = _region_numbers(key, parts, domain)
    first, *others = (as_ufl(key, part, domain, sampling) for part in parts.values())
    if all(isinstance(part, Real) for part in parts.values()):  # one form for any number of them
        return cellwise(domain, np.array(list(parts.values()), float)[numbers])
    which = cellwise(domain, numbers)
    for number, other in enumerate(others, start=1):
        if other.ufl_shape != first.ufl_shape:
            raise InputError(f"{key}: must have the same shape in all regions")
        first = ufl.conditional(which > number - 0.5, other, first)
    return first


def _sampled(key: str, function: Callable[..., Any], domain: Domain, sampling: Sampling) -> Expr:
    if isinstance(sampling, OnFacets):
        return _sampled_on_facets(key, function, domain, sampling.facets)
    cell = domain.mesh.basix_cell()
    # Ranks without cells must learn the shape too.
    somewhere = mapped_points(domain, slice(1), np.full((1, domain.dim), 0.25))
    shape = sample(key, function, np.concatenate(domain.comm.allgather(somewhere))[:1]).shape[2:]
    if isinstance(sampling, int):
        element = basix.ufl.quadrature_element(cell, shape, degree=sampling)
    else:
        element = basix.ufl.element(sampling[0], cell, sampling[1], shape=shape or None)
    values = fem.Function(fem.functionspace(domain.mesh, element))
    points = values.function_space.element.interpolation_points
    for part in chunks(domain.num_owned_cells):
        fill_cells(values, part, sample(key, function, mapped_points(domain, part, points)))
    values.x.scatter_forward()
    return values


def _sampled_on_facets(
    key: str, function: Callable[..., Any], domain: Domain, facets: NDArray
) -> Expr:
    """Zero at all other nodes, where measurements on a surface say nothing."""
    values = fem.Function(fem.functionspace(domain.mesh, ("DG", 2)))
    element, cells = values.function_space.element, facets[:, 0]
    continuous = basix.ufl.element("P", domain.mesh.basix_cell(), 2)  # has the same nodes
    on_facet = np.array(continuous.entity_closure_dofs[domain.dim - 1])[facets[:, 1]]
    points = mapped_points(domain, cells, element.interpolation_points)[..., : domain.dim]
    points = np.take_along_axis(points, on_facet[..., None], 1)
    points = inside_facets(facet_points(domain, facets), points, _INSET)
    require_clear_of_rounding(key, function, domain, facets, points)
    found = at_points(key, function, points)
    values.x.array[values.function_space.dofmap.list[cells[:, None], on_facet]] = found
    return values
