"""The ways in which a solve ends early, which are raised on all ranks, and one warning."""

import difflib
import math
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any

#: A warning that skips these files points to the user's own line, however deep it is raised.
OWN_FILES = (f"{Path(__file__).parent}/",)


class InputError(ValueError):
    """Data or options that make no sense.

    The message starts with the keyword. On the command line, the exit status is 2.
    """


class KeywordError(InputError, TypeError):
    """A keyword that a class does not take."""


class ConvergenceError(RuntimeError):
    """A solver gave up. On the command line, the exit status is 1.

    Attributes:
        solution: Its last iterate, if it has one.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class Interrupted(KeyboardInterrupt):
    """Ctrl-C has ended a solve in time. On the command line, the exit status is 130.

    Attributes:
        solution: Its last iterate.
    """

    def __init__(self, message: str = "interrupted", solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class AccuracyWarning(UserWarning):
    """What was asked for has been computed, but may be far from what was meant."""


def is_bad_input(error: BaseException) -> bool:
    """Whether it is an `InputError` or a `meshes.MeshError`."""
    if isinstance(error, InputError):
        return True
    # Importing `meshes` would load DOLFINx. Until someone else has, none of its errors can occur.
    meshes = sys.modules.get("meshes")
    return meshes is not None and isinstance(error, meshes.MeshError)


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Put a file or key in front of the block's errors about bad input."""
    try:
        yield
    except ValueError as error:
        if not is_bad_input(error):
            raise
        raise InputError(f"{place}: {error}") from None


def suggestion(word: str, choices: Collection[str]) -> str:
    """A sentence to append to a message, if one of the choices is close to the word."""
    nearest = difflib.get_close_matches(str(word).lower(), choices, n=1)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def one_of(key: str, value: str, choices: Collection[str]) -> str:
    """The value, if it is one of the choices. Otherwise an error, which starts with the key."""
    if value not in choices:
        hint = suggestion(value, choices)
        raise _input_error(key, f"'{value}' is not one of {', '.join(choices)}.{hint}")
    return value


def positive(key: str, value: Any) -> float:
    """The value as a float, if it is positive and finite."""
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise _input_error(key, f"must be a positive number, not {value!r}")
    return float(value)


def _input_error(key: str, cause: str) -> InputError:
    return InputError(f"{key}: {cause}" if key else cause)
