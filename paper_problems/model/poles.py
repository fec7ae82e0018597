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

    def at_anchor(expression: Expr) -> Expr:
        state = state_in(expression)
        return expression if state is None else ufl.replace(expression, {state: anchor})

    def own_counts(node: Expr) -> list[Expr]:
        if isinstance(node, classes.Conditional):  # a pole counts in a branch that holds for both
            condition, *branches = node.ufl_operands
            if_true, if_false = map(counts, branches)
            if not (if_true or if_false):
                return []
            both_true = ufl.conditional(at_anchor(condition), sum(if_true), 0.0)
            both_false = ufl.conditional(at_anchor(condition), 0.0, sum(if_false))
            return [ufl.conditional(condition, both_true, both_false)]
        inner = [count for operand in node.ufl_operands for count in counts(operand)]
        signs = [factor * at_anchor(factor) for factor in _vanishing_factors(_denominator(node))]
        return [*inner, *(ufl.conditional(ufl.lt(sign, 0), 1.0, 0.0) for sign in signs)]

    return sum(counts(coefficient)) if counts(coefficient) else None


def _denominator(node: Expr) -> Expr | None:
    match node:
        case classes.Division():
            return node.ufl_operands[1]
        case classes.Power():
            base, exponent = node.ufl_operands
            is_negative = isinstance(exponent, classes.RealValue) and float(exponent) < 0
            return base if is_negative else None
        case classes.Tan():
            return ufl.cos(node.ufl_operands[0])
    return None


def _vanishing_factors(denominator: Expr | None) -> list[Expr]:
    """Those that depend on the state. A square has no sign to change, but its base has."""
    if denominator is None or state_in(denominator) is None or denominator.ufl_free_indices:
        return []
    match denominator:
        case classes.Power():
            return _vanishing_factors(denominator.ufl_operands[0])
        case classes.Product():
            return [each for part in denominator.ufl_operands for each in _vanishing_factors(part)]
    return [denominator]
