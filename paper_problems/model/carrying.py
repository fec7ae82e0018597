"""Carry a user's data to a refinement of the mesh that they were written for."""

from collections.abc import Callable, Mapping
from typing import Any

import ufl
from dolfinx import fem
from ufl.classes import GeometricQuantity
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from meshes import Domain, transfer
from paper_problems.model.binding import StateBinding
from paper_problems.model.ufl_functions import needs_state, symbolic


def carry(datum: Any, fine: Domain) -> Any:
    """The datum, or a dict or list of data, on `fine`. Collective."""
    if isinstance(datum, Expr):
        return _carried(datum, fine, {})
    if isinstance(datum, Mapping):
        return {name: carry(part, fine) for name, part in datum.items()}
    is_array_of_objects = getattr(datum, "dtype", None) == "object"
    if isinstance(datum, list | tuple) or is_array_of_objects:
        return [carry(part, fine) for part in datum]
    if needs_state(datum):
        return _carry_law(datum, fine)
    if callable(datum):
        # A function of x suits any mesh, unless it uses a Function or Constant of the coarse one.
        expression = symbolic(datum, fine)
        if expression is not None and _has_functions_or_constants(expression):
            return carry(expression, fine)
    return datum


def _carry_law(law: Callable[..., Any], fine: Domain) -> Callable[..., Any]:
    """A function of the state may use a Function or Constant of the coarse mesh too."""
    assert fine.coarser is not None
    coarse = StateBinding(fine.coarser)
    expression = coarse.called(law)
    placeholder = StateBinding(fine).state
    carried = _carried(expression, fine, {coarse.state: placeholder})
    return lambda x, state: ufl.replace(carried, {placeholder: state})


def _carried(expression: Expr, fine: Domain, known: dict[Expr, Expr]) -> Expr:
    terminals = sorted(traverse_unique_terminals(expression), key=_transfer_order)
    carried = {each: _carry_terminal(each, fine) for each in terminals if each not in known}
    return _substituted(expression, carried | known)


def _has_functions_or_constants(expression: Expr) -> bool:
    terminals = traverse_unique_terminals(expression)
    return any(isinstance(terminal, fem.Constant | fem.Function) for terminal in terminals)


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


def _substituted(expression: Expr, replacements: dict[Expr, Expr]) -> Expr:
    """The expression, rebuilt from the replacements of all its terminals.

    Each rebuilt node joins `replacements`, so that a shared one is rebuilt only once.
    """
    if expression not in replacements:
        operands = [_substituted(operand, replacements) for operand in expression.ufl_operands]
        replacements[expression] = expression._ufl_expr_reconstruct_(*operands)
    return replacements[expression]
