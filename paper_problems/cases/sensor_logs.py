"""Sensors' logs: a row for each reading, or a column for each sensor."""

import logging
import re

import numpy as np
from numpy.typing import NDArray

from paper_problems.cases.tables import Table
from paper_problems.cases.text_tables import column_name
from paper_problems.cases.time_columns import TimedTable
from paper_problems.errors import InputError
from paper_problems.model.logs import Names

log = logging.getLogger(__name__)

#: The usual headings of a column that says which sensor a row is of.
_OF_NAMES = re.compile(r"(sensor|thermocouple|tc|probe|channel|name|label|id)([ _]?(id|name|no))?")


def with_positions(timed: TimedTable, dim: int, column: str | None) -> tuple[NDArray, Names]:
    """Rows of t, a position and a reading, and the sensors' names, from one table."""
    table, names = _split_names(timed.rest)
    if "x" not in table.names:
        raise InputError(
            f"has no column 'x' {timed.whole.listing}. If it has a column for each sensor, name "
            'the file of their positions with positions = "..."'
        )
    points = table.positions(table.numbers(table.axes(dim)), dim)
    return _rows(timed, points, _readings(table, column)), _by_position(points, names or [])


def with_separate_positions(
    timed: TimedTable, places: Table, points: NDArray, column: str | None, file: str
) -> tuple[NDArray, Names]:
    """Likewise for the `points` of a second table, matched by name or else by order."""
    known = _names_of_places(places)
    table, names = _split_names(timed.rest)
    by_position = _by_position(points, known or [])
    if names is not None:  # a row for each reading
        numbers = _numbers_of(names, known or [])
        if -1 in numbers:
            raise InputError(f"its sensor '{names[numbers.index(-1)]}' has no position")
        return _rows(timed, points[numbers], _readings(table, column)), by_position
    if column is not None:
        raise InputError("column: does not apply to a table with a column for each sensor")
    columns = _columns_of_sensors(table, known, len(points), file)
    readings = table.numbers(list(columns), may_lack=list(columns))
    times = timed.times()
    own_points = points[list(columns.values())]
    rows = [np.repeat(times, len(columns)), np.tile(own_points, (len(times), 1)), readings.ravel()]
    headings = [table.headings[place] for place in columns]
    return np.column_stack(rows), by_position or _by_position(own_points, headings)


def _rows(timed: TimedTable, points: NDArray, readings: NDArray) -> NDArray:
    _, sensors = np.unique(points, axis=0, return_inverse=True)
    return np.column_stack([timed.times(sensors.ravel()), points, readings])


def _readings(table: Table, column: str | None) -> NDArray:
    place = table.index(column or table.default_column())
    return table.numbers([place], may_lack=[place])[:, 0]


def _columns_of_sensors(
    table: Table, known: list[str] | None, count: int, file: str
) -> dict[int, int]:
    """The number of the position of each column that has one."""
    counter = table.counter()
    places = [place for place, name in enumerate(table.names) if name]
    if known is None:
        places = [place for place in places if place != counter or len(places) == count]
        if len(places) != count:
            raise InputError(
                f"has {len(places)} columns of readings {table.listing} for {count} positions. "
                "Give the positions a column with the sensors' names"
            )
        return {place: number for number, place in enumerate(places)}
    numbers = _numbers_of([table.headings[place] for place in places], known)
    columns = {place: number for place, number in zip(places, numbers, strict=True) if number >= 0}
    if not columns:
        raise InputError(f"has no column for any of the sensors {', '.join(known)} {table.listing}")
    if repeated := [known[number] for number in columns.values() if numbers.count(number) > 1]:
        raise InputError(f"has several columns for the sensor '{repeated[0]}'")
    if left_out := [table.headings[each] for each in places if each not in (*columns, counter)]:
        log.warning("%s: no position is given for %s; left out", file, ", ".join(left_out))
    if silent := [name for number, name in enumerate(known) if number not in numbers]:
        log.warning("%s: has no column for %s", file, ", ".join(silent))
    return columns


def _numbers_of(names: list[str], known: list[str]) -> list[int]:
    """The place of each name among the known ones, or −1."""
    places = {column_name(name): place for place, name in enumerate(known)}
    if len(places) < len(known):
        raise InputError("two of the positions have the same name")
    return [places.get(column_name(name), -1) for name in names]


def _split_names(table: Table) -> tuple[Table, list[str] | None]:
    """The table without its column of sensors' names, and that column if it has one."""
    places = range(len(table.names))
    for place, name in enumerate(table.names):
        cells = _texts(table, place)
        # Such a heading may also stand above a sensor's own readings, which are not whole numbers.
        are_readings = any(re.fullmatch(r"[-+]?\d+[.,]\d+", cell) for cell in cells)
        if _OF_NAMES.fullmatch(name) and not are_readings and len(places) > 1:
            return table.only([other for other in places if other != place]), cells
    return table, None


def _names_of_places(places: Table) -> list[str] | None:
    _, names = _split_names(places)
    others = [place for place, name in enumerate(places.names) if name not in ("x", "y", "z")]
    return names or (_texts(places, others[0]) if others else None)


def _texts(table: Table, place: int) -> list[str]:
    column = table.columns[place]
    if isinstance(column, np.ndarray):
        return [f"{number:g}" for number in column]
    return [cell for _, cell in column]


def _by_position(points: NDArray, names: list[str]) -> Names:
    return dict(zip(map(tuple, points.tolist()), names, strict=False))
