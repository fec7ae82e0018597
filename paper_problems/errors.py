"""The two ways in which a solve ends early. Both are raised on all ranks."""

import difflib
import math
from collections.abc import Collection
from numbers import Real
from typing import Any


class InputError(ValueError):
    """Data or options that make no sense. The command line exits with status 2."""


class ConvergenceError(RuntimeError):
    """A solver gave up. `solution` holds its last iterate, if it has one. Exit status 1."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


def one_of(key: str, value: str, choices: Collection[str]) -> str:
    if value not in choices:
        nearest = difflib.get_close_matches(str(value).lower(), choices, n=1)
        hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
        raise InputError(f"{key}: '{value}' is not one of {', '.join(choices)}.{hint}")
    return value


def positive(key: str, value: Any) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise InputError(f"{key}: must be a positive number, not {value!r}")
    return float(value)
