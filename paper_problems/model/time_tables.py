"""A table of values in time: linear between its rows, and constant beyond them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from paper_problems.errors import InputError
from paper_problems.model.time_grid import TimeGrid

#: A table may end early by this share of the duration, which is the rounding of a written time.
TIME_SLACK = 1e-6
#: The steps miss a datum if they lose this share of the integral of its variation.
_MISSED = 0.25


def is_time_table(datum: Any) -> bool:
    return isinstance(datum, Mapping) and set(datum) == {"t", "value"}


@dataclass(frozen=True)
class TimeTable:
    """Values at rising times. Two rows with one time make a jump."""

    times: NDArray
    values: NDArray

    @classmethod
    def of(cls, columns: Mapping[str, Any]) -> Self:
        """From the columns `t` and `value`. A row whose value is NaN is left out."""
        try:
            rows = np.array([columns["t"], columns["value"]], float).T
        except (ValueError, TypeError):
            rows = np.empty(0)
        if rows.ndim != 2:
            raise InputError("a table's `t` and `value` must be equally long lists of numbers")
        rows = rows[~np.isnan(rows[:, 1])]
        if not np.isfinite(rows).all():
            raise InputError("the table has NaN or infinite entries")
        if len(rows) < 2:
            raise InputError("a table needs at least two rows")
        if rows[0, 0] > rows[-1, 0]:  # the latest row comes first, and so does a jump's later value
            rows = rows[::-1]
        times, values = rows[np.argsort(rows[:, 0], kind="stable")].T
        return cls(np.ascontiguousarray(times), np.ascontiguousarray(values))

    def at(self, time: Any) -> Any:
        return np.interp(time, self.times, self.values)

    def doubt(self, grid: TimeGrid) -> str | None:
        """Why these steps may not get what the table means."""
        inner = self.times[(self.times > 0) & (self.times < grid.duration)]
        return uncovered(self.times, grid.duration) or missed(self.at, grid, inner)


def missed(at: Callable[[NDArray], NDArray], grid: TimeGrid, knots: NDArray) -> str | None:
    """A warning if much of a datum lies beyond the values that the steps read, as a pulse may.

    Args:
        knots: Times between which the datum is about linear.
    """
    knots = np.union1d(knots, grid.times)
    lengths = np.diff(knots)
    middles = knots[:-1] + lengths / 2
    values = at(middles)
    in_stages = at(grid.stage_times).reshape(grid.steps, -1)
    read = np.column_stack([at(grid.times[:-1]), in_stages, at(grid.times[1:])])
    if not (np.isfinite(values).all() and np.isfinite(read).all()) or np.ptp(values) == 0:
        return None
    steps = np.clip(np.searchsorted(grid.times, middles) - 1, 0, grid.steps - 1)
    beyond = values - np.clip(values, read.min(axis=1)[steps], read.max(axis=1)[steps])
    variation = lengths @ np.abs(values - lengths @ values / grid.duration)
    if np.abs(np.cumsum(lengths * beyond)).max() <= _MISSED * variation:
        return None
    return "it changes faster than the steps can follow, and they miss much of it"


def uncovered(times: NDArray, duration: float) -> str | None:
    """A warning if a table's times do not span the duration."""
    first, last = times.min(), times.max()
    if first <= TIME_SLACK * duration and last >= (1 - TIME_SLACK) * duration:
        return None
    return (
        f"its table goes from t = {first:.6g} to {last:.6g}, but the time from 0 to "
        f"{duration:.6g}. Beyond the table, the value at its end was used"
    )
