"""A file of readings at points. Only the problem knows which of its columns it needs."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from paper_problems.cases import sensor_logs
from paper_problems.cases.casefile import Case
from paper_problems.cases.datafiles import read_content
from paper_problems.cases.tables import Table
from paper_problems.cases.text_tables import column_name
from paper_problems.cases.time_columns import TIME_NAMES, TimedTable, without_times
from paper_problems.cases.values import FromFile
from paper_problems.errors import InputError, naming
from paper_problems.model.logs import Names


@dataclass(frozen=True)
class PointFile:
    """What a case file gives a problem in place of an array of positions and readings."""

    source: FromFile
    case: Case
    dim: int

    def rows(self, columns: Sequence[str] | None) -> NDArray:
        """Each position with these columns, or for None with one reading. Readings may be NaN."""
        source = self.source
        places, points = self._places()
        if columns is not None and len(columns) == 0:
            return points
        with naming(source.file):
            readings = self._separate_readings(columns) if source.positions else places
            if columns is None:
                columns = [source.column or readings.default_column()]
            indices = [readings.index(column) for column in columns]
            values = readings.numbers(indices, may_lack=indices)
            return np.column_stack([_matched(points, places, readings), values])

    def log(self) -> tuple[NDArray, Names]:
        """Rows of a time, a position and a reading or NaN, and the sensors' names."""
        source = self.source
        with naming(source.file):
            table = self._timed_table()
            timed = TimedTable.of(table, source.column)
            if timed is None:
                raise without_times(table)
            if not timed.has_values:
                raise InputError(f"has times, but no readings {table.listing}")
            if not source.positions:
                return sensor_logs.with_positions(timed, self.dim, source.column)
        places = self._places()
        with naming(source.file):
            return sensor_logs.with_separate_positions(timed, *places, source.column, source.file)

    def has_times(self) -> bool:
        """Whether it is a log of several times."""
        with suppress(InputError):  # `rows` has the errors for any other file
            timed = TimedTable.of(self._timed_table(), self.source.column)
            return timed is not None and timed.has_values and bool(np.ptp(timed.times()) > 0)
        return False

    def _timed_table(self) -> Table:
        return self._table(self.source.file, self.source.sheet, ["x", *TIME_NAMES])

    def _places(self) -> tuple[Table, NDArray]:
        """The table that has the positions, and those."""
        source = self.source
        with naming(source.positions or source.file):
            if source.positions:
                places = self._table(source.positions, None, ["x"])
            else:
                places = self._table(source.file, source.sheet, ["x"])
            return places, places.positions(places.numbers(places.axes(self.dim)), self.dim)

    def _separate_readings(self, columns: Sequence[str] | None) -> Table:
        """A table without positions. Its header is known by a wanted column, or by `num`."""
        wanted = columns or [self.source.column or "value"]
        keys = [*map(column_name, wanted), "num"]
        return self._table(self.source.file, self.source.sheet, keys)

    def _table(self, name: str, sheet: str | None, keys: list[str]) -> Table:
        content = read_content(self.case.file(name), self.dim, sheet, keys)
        if not isinstance(content, Table):
            raise InputError("must be a table of positions and readings")
        return content


def _matched(points: NDArray, places: Table, readings: Table) -> NDArray:
    """The position of each reading: by their running numbers if both have them, else by row."""
    place_counter = places.counter()
    reading_counter = readings.counter()
    if places is readings or place_counter is None or reading_counter is None:
        count = len(readings.columns[0])
        if count != len(points):
            raise InputError(f"has {count} rows for {len(points)} positions")
        return points
    known = places.numbers([place_counter])[:, 0]
    wanted = readings.numbers([reading_counter])[:, 0]
    missing = np.setdiff1d(wanted, known)
    if len(missing):
        raise InputError(f"has a reading for number {missing[0]:.0f}, which has no position")
    order = np.argsort(known)
    return points[order[np.searchsorted(known[order], wanted)]]
