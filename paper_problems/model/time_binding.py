"""Tie the data that depend on t to a `Clock`: formulas, functions and tables."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from ufl.core.expr import Expr

from paper_problems.errors import AccuracyWarning, InputError, naming
from paper_problems.model.clock import Clock, FunctionOfTime
from paper_problems.model.formulas import ONLY_IN_TIME, Formula, parse
from paper_problems.model.material_tables import is_table
from paper_problems.model.time_tables import TimeTable, is_time_table, missed
from paper_problems.model.ufl_functions import needs_state, optional_parameters, required_parameters

#: A formula in t alone is searched so finely for what the steps miss.
_LOOKS_PER_STEP = 20
#: These are read at one time, and so may be a function such as partial(exact, t=0).
_OF_ONE_TIME = ("initial", "final_target")


def with_time(key: str, datum: Any, clock: Clock | None) -> Any:
    """The datum at the time that the clock shows. Without a clock, it must not depend on t."""
    with naming(key):
        return _bound(key, datum, clock)


def _bound(key: str, datum: Any, clock: Clock | None) -> Any:
    if _depends_on_time(datum):
        if clock is None:
            raise InputError(ONLY_IN_TIME)
        return _following(key, datum, clock)
    if clock is not None and key not in _OF_ONE_TIME and "t" in optional_parameters(datum):
        _warn(clock, f"{key}: its parameter t has a default, and so does not get the time")
    if isinstance(datum, Mapping) and "array" not in datum and not is_table(datum):
        return {name: _bound(key, part, clock) for name, part in datum.items()}
    if isinstance(datum, list | tuple) or getattr(datum, "dtype", None) == "object":
        return [_bound(key, part, clock) for part in datum]
    return datum


def _warn(clock: Clock, remark: str) -> None:
    if clock.mesh.comm.rank == 0:
        warnings.warn(remark, AccuracyWarning, stacklevel=2)


def _depends_on_time(datum: Any) -> bool:
    formula = parse(datum) if isinstance(datum, str) else datum
    if isinstance(formula, Formula):
        return "t" in formula.variables
    return is_time_table(datum) or "t" in required_parameters(datum)


def _following(key: str, datum: Any, clock: Clock) -> Any:
    if isinstance(datum, str | Formula):
        formula = parse(datum) if isinstance(datum, str) else datum
        assert isinstance(formula, Formula)
        if formula.variables == {"t"} and key not in _OF_ONE_TIME:
            grid = clock.grid
            knots = np.linspace(0, grid.duration, _LOOKS_PER_STEP * grid.steps)
            if doubt := missed(lambda times: formula.to_numpy({"t": times}), grid, knots):
                _warn(clock, f"{key}: {doubt}")
        return replace(formula, time=clock.time)
    if is_time_table(datum):
        table = TimeTable.of(datum)
        if doubt := table.doubt(clock.grid):
            _warn(clock, f"{key}: {doubt}")
        return clock.constant(table.at)
    if needs_state(datum):
        return partial(datum, t=clock.time)
    return _function(key, datum, clock)


def _function(key: str, function: Callable[..., Any], clock: Clock) -> Any:
    """One that gives numbers without a position may be any Python, and needs no sampling."""
    positions = [name for name in required_parameters(function) if name != "t"][:1]

    def called(x: Any, t: Any) -> Any:
        return function(**dict.fromkeys(positions, x), t=t)

    def value_at(time: float) -> NDArray:
        return _numbers(called(_NoPosition(), float(time)))

    grid = clock.grid
    times = np.concatenate([grid.stage_times, grid.control_times, grid.times[1:]])
    is_read_at_start = key in ("initial", "state_lower", "state_upper")
    try:
        for time in np.append(times, 0) if is_read_at_start else times:
            value_at(time)
    except Exception:
        return FunctionOfTime(called, clock)
    return clock.constant(lambda time: value_at(time if is_read_at_start else time or times[0]))


class _NoPosition:
    """It fails in any use, unlike None, which can be compared."""

    def __eq__(self, _: object) -> bool:
        raise TypeError("it needs the position")

    __hash__ = None  # type: ignore[assignment]


def _numbers(value: Any) -> NDArray:
    """A Constant has a value too, but UFL's own arithmetic is the way to follow it."""
    if isinstance(value, Expr) or value is None:
        raise TypeError("it gives no number")
    return np.asarray(value, float)
