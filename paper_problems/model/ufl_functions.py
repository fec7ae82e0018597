"""Write a user's function of x in UFL, which is exact and needs no storage, where that is possible.

A function does not say whether it is meant for UFL or for NumPy. So it is tried on UFL's x.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from numpy.typing import NDArray
from ufl.algorithms.analysis import has_type
from ufl.classes import Condition, Conditional, ConstantValue, Zero
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from meshes import Domain
from paper_problems.model.clock import clock_in
from paper_problems.model.types import Datum


def needs_state(datum: Datum) -> bool:
    return "state" in required_parameters(datum)


def required_parameters(datum: Datum) -> list[str]:
    """Those of a function. One with a default is its own affair, whatever it is called."""
    return [each.name for each in _parameters(datum) if each.default is each.empty]


def optional_parameters(datum: Datum) -> list[str]:
    return [each.name for each in _parameters(datum) if each.default is not each.empty]


def _parameters(datum: Datum) -> list[inspect.Parameter]:
    if not callable(datum) or isinstance(datum, Expr):
        return []
    try:
        parameters = inspect.signature(datum).parameters.values()
    except (TypeError, ValueError):  # a built-in function may have no signature
        return []
    return [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]


def is_for_numpy(datum: Datum, domain: Domain) -> bool:
    """Whether the datum is a function of x that UFL cannot take. Collective."""
    return callable(datum) and not isinstance(datum, Expr) and symbolic(datum, domain) is None


def symbolic(function: Callable[..., Any], domain: Domain) -> Expr | None:
    """function(x) in UFL, or None if the function is written for NumPy. Collective."""
    try:
        value = function(ufl.SpatialCoordinate(domain.mesh))
        expression = ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
    except Exception:
        return None
    if isinstance(expression, Condition):
        return comparisons_as_numbers(expression)
    # Two kinds of NumPy function run on UFL's x too, but then mean something else. In UFL,
    # `x[0] == 0` is the constant False, and a sum of comparisons is not their "or".
    is_uniform = not has_type(expression, ufl.SpatialCoordinate)
    if clock_in(function) and is_uniform and _runs_in_numpy(function, domain):
        return None  # one time's values would not show that it is not
    if isinstance(expression, ConstantValue):
        if not _is_constant_in_numpy(function, value, domain):
            return None
    elif _computes_with_comparisons(expression) and _runs_in_numpy(function, domain):
        return None
    if isinstance(expression, Zero):  # UFL would drop the whole integral
        return fem.Constant(domain.mesh, np.zeros(expression.ufl_shape))
    return comparisons_as_numbers(expression)


def _is_constant_in_numpy(function: Callable[..., Any], constant: Any, domain: Domain) -> bool:
    """Whether the function has this value at all vertices, or does not run on arrays at all."""
    values = _at_vertices(function, domain)
    agrees = values is None or (values == np.float64(constant)).all()
    return domain.comm.allreduce(bool(agrees), MPI.LAND)


def _runs_in_numpy(function: Callable[..., Any], domain: Domain) -> bool:
    return domain.comm.allreduce(_at_vertices(function, domain) is not None, MPI.LOR)


def _at_vertices(function: Callable[..., Any], domain: Domain) -> NDArray | None:
    """Its values at this rank's vertices, or None if it does not take arrays."""
    try:
        return np.asarray(function(domain.mesh.geometry.x.T.copy()), float).T
    except Exception:
        return None


def comparisons_as_numbers(expression: Expr) -> Expr:
    """The expression, with 1 or 0 for each comparison that stands where a number belongs."""
    if _computes_with_comparisons(expression):
        expression = _with_numbers_as_operands(expression)
    return _as_number(expression)


def _computes_with_comparisons(expression: Expr) -> bool:
    """Whether a comparison is an operand where UFL needs a number, as in `2 * (x[0] < 1)`."""
    return any(
        isinstance(operand, Condition)
        for node in unique_pre_traversal(expression)
        if _takes_numbers(node)
        for operand in node.ufl_operands
    )


def _with_numbers_as_operands(node: Expr) -> Expr:
    if not node.ufl_operands:
        return node
    operands = map(_with_numbers_as_operands, node.ufl_operands)
    if _takes_numbers(node):
        operands = map(_as_number, operands)
    return node._ufl_expr_reconstruct_(*operands)


def _takes_numbers(node: Expr) -> bool:
    return not isinstance(node, Condition | Conditional)


def _as_number(node: Expr) -> Expr:
    return ufl.conditional(node, 1.0, 0.0) if isinstance(node, Condition) else node
