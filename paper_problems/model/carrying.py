"""Carry a user's data to a refinement of the mesh that they were written for."""

from collections.abc import Mapping
from typing import Any

from dolfinx import fem
from ufl.classes import GeometricQuantity
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from meshes import Domain, transfer
from paper_problems.model.data import symbolic


def carry(datum: Any, fine: Domain) -> Any:
    """The datum, or a dict or list of data, on `fine`. Collective."""
    if isinstance(datum, Expr):
        terminals = sorted(traverse_unique_terminals(datum), key=_transfer_order)
        moved = {terminal: _carry_terminal(terminal, fine) for terminal in terminals}
        return _substituted(datum, moved)
    if isinstance(datum, Mapping):
        return {name: carry(part, fine) for name, part in datum.items()}
    if isinstance(datum, list | tuple) or getattr(datum, "dtype", None) == "object":
        return [carry(part, fine) for part in datum]
    if callable(datum) and (written := symbolic(datum, fine)) is not None:
        terminals = traverse_unique_terminals(written)
        if any(isinstance(terminal, fem.Constant | fem.Function) for terminal in terminals):
            return carry(written, fine)  # it holds on to something of the coarse mesh
    return datum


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
