"""Turn a user's data into UFL, and carry it to refined meshes.

A datum is a number; a UFL expression or Function; a function of x, written for UFL or for NumPy
arrays of shape (3, points); a dict from region names to data; or nested lists of these.
"""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, Literal

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.classes import GeometricQuantity
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from forms.jit import compile_expression
from meshes import Domain, transfer
from meshes.domain import Selection
from meshes.geometry import chunks, mapped_points
from paper_problems.errors import InputError, naming

type Datum = Any
#: Where a NumPy function is sampled: at the points of the cell rule of this degree, which is then
#: the only one that can integrate it; at the nodes of this element; or at the quadratic nodes on
#: the boundary.
type Sampling = int | tuple[str, int] | Literal["boundary"]


def as_ufl(key: str, datum: Datum, domain: Domain, sampling: Sampling) -> Expr:
    """`datum` on this mesh."""
    mesh = domain.mesh
    if isinstance(datum, Expr):
        if any(other != mesh.ufl_domain() for other in ufl.domain.extract_domains(datum)):
            raise InputError(f"{key}: is defined on another mesh than the problem's")
        return datum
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
    raise InputError(f"{key}: expected a number, a function of x or UFL, got {datum!r}")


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
    """A UFL expression, interpolated."""
    function = fem.Function(space, name=name)
    points = space.element.interpolation_points
    function.interpolate(compile_expression(expression, points, domain.comm))
    function.x.scatter_forward()
    return function


def region_cells(region: Selection | Datum, domain: Domain) -> NDArray[np.int32]:
    """The owned cells of named regions, or those at whose midpoint a datum is positive."""
    if callable(region):  # as UFL expressions are
        constants = fem.functionspace(domain.mesh, ("DG", 0))
        values = interpolated("region", region, domain, constants).x.array
        cells = np.flatnonzero(values[domain.cell_dofs(constants)] > 0).astype(np.int32)
    else:
        with naming("region"):
            cells = domain.cells_in(region)
    if domain.comm.allreduce(len(cells)) == 0:
        raise InputError("region: holds no cell")
    return cells


def symbolic(function: Callable[..., Any], domain: Domain) -> Expr | None:
    """function(x) in UFL, which is exact and needs no storage; None if it is written for NumPy."""
    try:
        value = function(ufl.SpatialCoordinate(domain.mesh))
        expression = ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
    except Exception:
        return None
    if isinstance(expression, ufl.classes.Condition):
        return ufl.conditional(expression, 1.0, 0.0)
    if isinstance(expression, ufl.classes.Zero):  # UFL would drop the whole integral
        return fem.Constant(domain.mesh, np.zeros(expression.ufl_shape))
    return expression


def sample(key: str, function: Callable[..., Any], points: NDArray) -> NDArray:
    """A NumPy function at points (cell, point, 3), as an array (cell, point, *its shape)."""
    flat = points.reshape(-1, 3)
    try:
        values = np.asarray(function(flat.T.copy()), dtype=np.float64)
        values = np.broadcast_to(values, (*values.shape[:-1], len(flat)))
    except Exception as error:
        message = f"{key}: cannot be evaluated at points x[0], x[1], x[2]: {error}"
        raise InputError(message) from error
    return np.moveaxis(values, -1, 0).reshape(*points.shape[:2], *values.shape[:-1])


def carry(datum: Datum, fine: Domain) -> Datum:
    """The datum for a refinement of the mesh that it was written for."""
    if isinstance(datum, Expr):
        terminals = sorted(traverse_unique_terminals(datum), key=_transfer_order)
        moved = {terminal: _carry_terminal(terminal, fine) for terminal in terminals}
        return _substituted(datum, moved)
    if isinstance(datum, Mapping):
        return {name: carry(part, fine) for name, part in datum.items()}
    if isinstance(datum, list | tuple):
        return [carry(part, fine) for part in datum]
    return datum


def cellwise(domain: Domain, values: NDArray) -> fem.Function:
    """The piecewise constant with these values on the owned cells."""
    function = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    fill_cells(function, slice(len(values)), values)
    function.x.scatter_forward()
    return function


def fill_cells(function: fem.Function, cells: NDArray | slice, values: NDArray) -> None:
    """Set the dofs of a discontinuous function from an array (cell, dof, *shape)."""
    dofmap = function.function_space.dofmap
    dofs = dofmap.list[cells].ravel()
    function.x.array.reshape(-1, dofmap.bs)[dofs] = values.reshape(len(dofs), dofmap.bs)


def _transfer_order(terminal: Expr) -> int:
    """Transfers are collective, so all ranks must take the Functions in one order."""
    return terminal.count() if isinstance(terminal, fem.Function) else -1


def _carry_terminal(terminal: Expr, fine: Domain) -> Expr:
    if isinstance(terminal, fem.Function):
        return transfer(terminal, fine)
    if isinstance(terminal, fem.Constant):
        return fem.Constant(fine.mesh, terminal.value)
    if isinstance(terminal, GeometricQuantity):
        return type(terminal)(fine.mesh.ufl_domain())
    return terminal


def _substituted(expression: Expr, known: dict[Expr, Expr]) -> Expr:
    if expression not in known:
        operands = (_substituted(operand, known) for operand in expression.ufl_operands)
        known[expression] = expression._ufl_expr_reconstruct_(*operands)
    return known[expression]


def _by_region(key: str, parts: Mapping[Any, Datum], domain: Domain, sampling: Sampling) -> Expr:
    """Where regions overlap, the later one counts."""
    index = np.full(domain.num_owned_cells, -1.0)
    for number, name in enumerate(parts):
        with naming(key):
            index[domain.cells_in(name)] = number
    if missing := domain.comm.allreduce(int((index < 0).sum())):
        raise InputError(f"{key}: {missing} cells lie in none of the regions {list(parts)}")
    which = cellwise(domain, index)
    first, *others = (as_ufl(key, part, domain, sampling) for part in parts.values())
    for number, other in enumerate(others, start=1):
        if other.ufl_shape != first.ufl_shape:
            raise InputError(f"{key}: must have the same shape in all regions")
        first = ufl.conditional(which > number - 0.5, other, first)
    return first


def _sampled(key: str, function: Callable[..., Any], domain: Domain, sampling: Sampling) -> Expr:
    if isinstance(sampling, str):
        return _sampled_on_boundary(key, function, domain)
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


def _sampled_on_boundary(key: str, function: Callable[..., Any], domain: Domain) -> Expr:
    """Zero at all other nodes, where measurements on a surface say nothing."""
    values = fem.Function(fem.functionspace(domain.mesh, ("DG", 2)))
    nodes = values.function_space.element.interpolation_points
    cells, opposite, _ = domain.boundary.T
    on_facet = np.column_stack([1 - nodes.sum(axis=1), nodes]).T[opposite] < 1e-12
    found = sample(key, function, mapped_points(domain, cells, nodes)[on_facet][None])
    if found.ndim != 2:
        raise InputError(f"{key}: expected a scalar, got shape {found.shape[2:]}")
    values.x.array[values.function_space.dofmap.list[cells][on_facet]] = found[0]
    return values
