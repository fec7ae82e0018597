"""What each operation of a formula does: on numbers, in UFL, and on NumPy arrays.

A comparison gives 1 or 0. UFL and NumPy load only when they are needed, so that a formula can be
checked without them.
"""

import math
import operator
from collections.abc import Callable
from functools import cache
from typing import Any

type Operation = Callable[..., Any]

#: These have the same name in the module `operator`.
_ARITHMETIC = ("add", "sub", "mul", "truediv")
#: These have the same name in the module `operator` and in UFL.
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
#: These functions of one argument have the same name in the module `math` and in UFL.
ELEMENTARY = (
    *("sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "exp", "sqrt", "erf"),
)
#: These exponents reach UFL as integers, which keeps the derivative defined where the base is not
#: positive.
_WHOLE_EXPONENTS = range(-99, 100)

ON_NUMBERS: dict[str, Operation] = {
    **{name: getattr(operator, name) for name in (*_ARITHMETIC, *COMPARISONS)},
    **{name: getattr(math, name) for name in ELEMENTARY},
    "pow": math.pow,  # unlike the operator, it never gives a complex number
    "log": math.log,
    "log10": math.log10,
    "atan2": math.atan2,
    "hypot": math.hypot,
    "abs": abs,
    "min": min,
    "max": max,
    "sign": lambda a: (a > 0) - (a < 0),
    "where": lambda condition, a, b: a if condition else b,
}


@cache
def on_expressions() -> dict[str, Operation]:
    """The operations in UFL, by name."""
    import ufl

    def comparison(name: str) -> Operation:
        return lambda a, b: ufl.conditional(getattr(ufl, name)(a, b), 1.0, 0.0)

    return {
        **{name: getattr(operator, name) for name in _ARITHMETIC},
        **{name: comparison(name) for name in COMPARISONS},
        **{name: getattr(ufl, name) for name in ELEMENTARY},
        "pow": _power,
        "log": ufl.ln,
        "log10": lambda a: ufl.ln(a) / math.log(10),
        "atan2": ufl.atan2,
        "hypot": lambda a, b: ufl.sqrt(a * a + b * b),
        "abs": abs,
        "min": ufl.min_value,
        "max": ufl.max_value,
        "sign": ufl.sign,
        "where": lambda condition, a, b: ufl.conditional(ufl.ne(condition, 0), a, b),
    }


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, float) and exponent in _WHOLE_EXPONENTS:
        return base ** int(exponent)
    return base**exponent


def on_arrays(name: str) -> Operation:
    """One operation on NumPy arrays. A comparison gives booleans here."""
    import numpy as np

    if name == "erf":
        from scipy.special import erf

        return erf
    if name == "min":
        return np.minimum
    if name == "max":
        return np.maximum
    return getattr(np if hasattr(np, name) else operator, name)
