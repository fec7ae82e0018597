"""Sensors' readings in time."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from meshes import Domain
from paper_problems.errors import AccuracyWarning, InputError, naming
from paper_problems.model import faulty_readings
from paper_problems.model.formulas import ONLY_IN_TIME
from paper_problems.model.observation import Readings, point_table
from paper_problems.model.time_tables import TIME_SLACK

#: The names of sensors, by their positions.
type Names = Mapping[tuple[float, ...], str]

#: Readings that end before this share of the duration may have other units of time.
_EARLY_END = 0.5


@dataclass(frozen=True, eq=False)
class Log:
    """The mean of (value − reading)² over all readings. All ranks have all of them.

    Attributes:
        points: Where the state is read, once for each distinct position.
        names: One for each of those.
        sensors: For each reading, the number of its position.
    """

    points: Readings
    names: list[str]
    sensors: NDArray
    times: NDArray
    readings: NDArray

    @classmethod
    def of(cls, domain: Domain, table: NDArray, duration: float, names: Names) -> Self:
        """From the rows of a `log_table`."""
        table = table[~np.isnan(table[:, -1])]
        times = table[:, 0]
        _check_times(domain, times, duration)
        positions, sensors = _distinct(table[:, 1:-1])
        points = Readings.of_sensors(domain, np.column_stack([positions, 0 * positions[:, 0]]))
        words = [names.get(tuple(point)) or _in_words(point) for point in positions.tolist()]
        if domain.comm.rank == 0:
            for doubt in faulty_readings.doubts(words, sensors, times, table[:, -1]):
                remark = f"sensors: {doubt}. If that is a fault, leave those cells empty"
                warnings.warn(remark, AccuracyWarning, stacklevel=2)
        return cls(points, words, sensors, times, table[:, -1])


def stationary_table(key: str, rows: Any, dim: int) -> NDArray:
    """A `point_table`. One with times gets an error that says what it lacks."""
    if hasattr(rows, "has_times"):
        with naming(key):
            if rows.has_times():
                raise InputError(f"{rows.source.file}: {ONLY_IN_TIME}")
    return point_table(key, rows, dim)


def log_table(key: str, rows: Any, dim: int) -> tuple[NDArray, Names | None]:
    """Checked rows of a time, a position and a reading, which is NaN where there is none.

    `rows` may also be a file of a case, which then gives the sensors' names too.
    """
    names = None
    if hasattr(rows, "log"):
        with naming(key):
            rows, names = rows.log()
    try:
        table = np.array(rows, float, ndmin=2)
    except (ValueError, TypeError):
        table = np.empty(0)
    if table.ndim != 2 or table.shape[1] != dim + 2 or len(table) == 0:
        columns = ", ".join(["t", *"xyz"[:dim]])
        raise InputError(f"{key}: in time, needs rows of {columns} and a reading")
    if np.isinf(table).any() or np.isnan(table[:, :-1]).any():
        raise InputError(f"{key}: has NaN or infinite entries")
    if np.isnan(table[:, -1]).all():
        raise InputError(f"{key}: has no reading")
    return table, names


def _check_times(domain: Domain, times: NDArray, duration: float) -> None:
    slack = TIME_SLACK * duration
    span = f"from t = {times.min():.6g} to {times.max():.6g}, and the duration is {duration:.6g}"
    if outside := int(((times < -slack) | (times > duration + slack)).sum()):
        raise InputError(
            f"sensors: {outside} of {len(times)} readings lie outside the time. They go {span}. "
            "Clock times count in seconds"
        )
    if times.max() < _EARLY_END * duration and domain.comm.rank == 0:
        remark = f"sensors: the readings go only {span}. Are the units the same?"
        warnings.warn(remark, AccuracyWarning, stacklevel=2)


def _distinct(positions: NDArray) -> tuple[NDArray, NDArray]:
    """In the order in which they first occur, and the number of each row's."""
    _, firsts, numbers = np.unique(positions, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return positions[firsts[order]], np.argsort(order)[numbers.ravel()]


def _in_words(point: list[float]) -> str:
    return "at " + " ".join(
        f"{axis}={value:.6g}" for axis, value in zip("xyz", point, strict=False)
    )
