"""The state as the coefficients of a nonlinear equation see it.

They are all UFL expressions of one `State`. So the equation's forms hold at whatever values that
Function has, and UFL can differentiate them by it.
"""

from typing import NoReturn

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.core.expr import Expr


class State(fem.Function):
    """What depends on it can only be checked once it has values."""

    def evaluate(self, *_: object) -> NoReturn:
        """NumPy and `math` ask for a number, and UFL would look for one without end."""
        raise TypeError("the state is no number")


def state_in(*expressions: Expr | ufl.Form | None) -> State | None:
    """The state that any of them depends on."""
    given = (each for each in expressions if each is not None)
    functions = (function for each in given for function in extract_coefficients(each))
    return next((function for function in functions if isinstance(function, State)), None)


def derivative_by(state: State, expression: Expr) -> Expr:
    """By the state's value at the same point."""
    return expand_derivatives(ufl.diff(expression, state))


def slope(expression: Expr) -> Expr | None:
    """The derivative of a scalar by its state, unless that is zero."""
    state = state_in(expression)
    if state is None:
        return None
    derivative = derivative_by(state, expression)
    return None if isinstance(derivative, ufl.classes.Zero) else derivative
