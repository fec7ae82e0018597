"""A coefficient's poles in the state, as that of state / (0.1 + state).

Its values beyond a pole are finite again, and a quadrature rule sees nothing wrong between. Yet its
domain ends there, and a step must not pass.
"""

import ufl
from ufl import classes
from ufl.core.expr import Expr

from paper_problems.model.state import state_in


def poles_passed(coefficient: Expr, anchor: Expr) -> Expr | None:
    """Positive where a denominator has another sign than at the state `anchor`, if any can."""
    found: dict[Expr, list[Expr]] = {}

    def counts(node: Expr) -> list[Expr]:
        if node not in found:
            found[node] = list(dict.fromkeys(own_counts(node)))
        return found[node]

    def own_counts(node: Expr) -> list[Expr]:
        if isinstance(node, classes.Conditional):  # a pole counts only in the branch that holds
            condition, *branches = node.ufl_operands
            if_true, if_false = map(counts, branches)
            is_free = not (if_true or if_false)
            return [] if is_free else [ufl.conditional(condition, sum(if_true), sum(if_false))]
        inner = [count for operand in node.ufl_operands for count in counts(operand)]
        denominator = _denominator(node)
        state = state_in(denominator)
        if denominator is None or state is None or denominator.ufl_free_indices:
            return inner
        signs = denominator * ufl.replace(denominator, {state: anchor})
        return [*inner, ufl.conditional(ufl.lt(signs, 0), 1.0, 0.0)]

    return sum(counts(coefficient)) if counts(coefficient) else None


def _denominator(node: Expr) -> Expr | None:
    match node:
        case classes.Division():
            return _root_of(node.ufl_operands[1])
        case classes.Power():
            base, exponent = node.ufl_operands
            is_negative = isinstance(exponent, classes.RealValue) and float(exponent) < 0
            return _root_of(base) if is_negative else None
        case classes.Tan():
            return ufl.cos(node.ufl_operands[0])
    return None


def _root_of(denominator: Expr) -> Expr:
    """A square has no sign to change, but its base has."""
    if isinstance(denominator, classes.Power):
        base, exponent = denominator.ufl_operands
        if isinstance(exponent, classes.IntValue):
            return _root_of(base)
    return denominator
