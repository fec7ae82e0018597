"""Numbers for each actuator, as users give them."""

from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from paper_problems.errors import InputError, naming, suggestion
from paper_problems.model.clock import Clock, TimedConstant
from paper_problems.model.formulas import Formula, parse
from paper_problems.model.time_binding import with_time
from paper_problems.model.time_tables import is_time_table


def by_actuator(
    key: str, value: Any, names: Collection[str], missing: float | None, clock: Clock | None
) -> NDArray:
    """A number for each actuator: from one for all, a list, or a table by name.

    In time, the result has a row for each step. Each entry may then depend on t, or be a list with
    a number for each step.

    Args:
        missing: The number for those that a table leaves out, or None if it must have all.
    """
    if isinstance(value, Mapping) and not is_time_table(value):
        table = {str(name): number for name, number in value.items()}
        if unknown := [name for name in table if name not in names]:
            hint = suggestion(unknown[0], names)
            raise InputError(f"{key}: there is no actuator '{unknown[0]}'.{hint}")
        if missing is None and (absent := [name for name in names if name not in table]):
            raise InputError(f"{key}: has no amplitude for '{absent[0]}'")
        values = [table.get(name, missing) for name in names]
    elif isinstance(value, list | tuple | np.ndarray):
        values = list(value)
    else:
        values = [missing if value is None else value] * len(names)
    columns = [_numbers(key, each, clock) for each in values]
    if len(columns) != len(names) or any(column is None for column in columns):
        in_time = " Each may depend on t alone, or be a list by step" if clock else ""
        message = (
            f"{key}: with actuators, must be one number, or a number for each by name.{in_time}"
        )
        raise InputError(message.rstrip("."))
    numbers = np.array(columns, float).T
    if (~np.isfinite(numbers) & (numbers != missing)).any():
        raise InputError(f"{key}: is NaN or infinite")
    return numbers


def _numbers(key: str, entry: Any, clock: Clock | None) -> Any:
    """One actuator's number, or in time those of all steps. None if it is no such thing."""
    entry = with_time(key, entry, clock)
    with naming(key):
        entry = parse(entry) if isinstance(entry, str) else entry
    if clock is None:
        return entry if isinstance(entry, Real) else None
    times = clock.grid.control_times
    match entry:
        case Real():
            return np.full(len(times), entry)
        case Formula() if entry.variables == {"t"}:
            return [entry.to_numpy({}) for _ in clock.through(times)]
        case TimedConstant() if not entry.ufl_shape:
            return [float(entry.value) for _ in clock.through(times)]
        case list() | np.ndarray() if len(entry) == len(times):
            return entry if all(isinstance(each, Real) for each in entry) else None
    return None
