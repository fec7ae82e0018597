"""Find a table's times. A column `t` or `time` has them, and a column `T` never does."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from paper_problems.cases.clock_times import is_clock_time, seconds_from_first
from paper_problems.cases.numbers import Cells
from paper_problems.cases.tables import Table
from paper_problems.errors import InputError

_WORDS = ("t", "time", "elapsed", "elapsed time", "elapsed_time")
_UNITS = ("", *(mark + unit for mark in ("_", "/", " / ", " in ") for unit in ("s", "min", "h")))
_STAMPS = ("timestamp", "time stamp", "datetime", "date time", "date/time", "date_time", "clock")
#: The names of a column of times. Of several, the one that is listed first counts.
TIME_NAMES = (*(word + unit for word in _WORDS for unit in _UNITS), *_STAMPS, "date")
_OF_TEMPERATURE = re.compile(r"[(\[]\s*(°|º|deg|[kcf]\s*[)\]]|℃|kelvin|celsius)", re.IGNORECASE)


@dataclass(frozen=True)
class TimedTable:
    """A table with times.

    Attributes:
        rest: Its other columns.
    """

    whole: Table
    rest: Table
    places: list[int]

    @classmethod
    def of(cls, table: Table, column: str | None = None) -> Self | None:
        """None if it has no times. The `column` that is asked for has values, whatever its name."""
        places = [
            place
            for place, name in enumerate(table.names)
            if name in TIME_NAMES and not _is_temperature(table, place, column)
        ]
        if not places:
            return None
        names = [table.names[place] for place in places]
        if "t" in names and any(name.startswith("time") for name in names):
            others = set(table.names) - {*TIME_NAMES, *"xyz", ""}
            if not others:  # then t is all that can have been measured
                places.remove(places[names.index("t")])
        rest = [place for place in range(len(table.headings)) if place not in places]
        places.sort(key=lambda place: TIME_NAMES.index(table.names[place]))
        return cls(table, table.only(rest), places)

    @property
    def has_values(self) -> bool:
        """Without another column of them, its t is no time but the values."""
        return not set(self.rest.names) <= {"", *"xyz"}

    def times(self, sensors: NDArray | None = None) -> NDArray:
        """Numbers as they are, and clock times and dates in seconds from the earliest.

        Args:
            sensors: As for `seconds_from_first`.
        """
        cells = self._clock_cells()
        if cells is None:
            return self.whole.numbers(self.places[:1])[:, 0]
        return seconds_from_first(cells, sensors)

    def start(self) -> tuple[int, str] | None:
        """The line and the cell that t = 0 stands for, if it has clock times."""
        cells = self._clock_cells()
        if cells is None:
            return None
        with suppress(InputError):  # a log may start anew for each sensor
            return cells[int(np.argmin(seconds_from_first(cells)))]
        return cells[0]

    def _clock_cells(self) -> Cells | None:
        table = self.whole
        cells = table.columns[self.places[0]]
        if isinstance(cells, np.ndarray) or not is_clock_time(cells[0][1]):
            return None
        last = self.places[-1]
        has_own_dates = re.match(r"\d+[-./]\d+[-./]", cells[0][1])
        if has_own_dates or table.names[last] != "date" or len(self.places) == 1:
            return cells
        # A spreadsheet gives a date the time 00:00:00.
        dates = (re.split(r"[ T]", cell)[0] for _, cell in table.columns[last])
        return [(line, f"{day} {cell}") for day, (line, cell) in zip(dates, cells, strict=True)]


def without_times(table: Table) -> InputError:
    """The error for a table that must have times."""
    hint = ". A column T is taken for the temperature" if "t" in table.names else ""
    return InputError(f"has no column of times, t or time {table.listing}{hint}")


def _is_temperature(table: Table, place: int, column: str | None) -> bool:
    heading = table.headings[place].strip(" \t#%'\"*:")
    if column is not None and heading == column:
        return True
    is_letter = re.match(r"[tT]($|[^a-zA-Z])", heading) is not None
    return is_letter and (heading[0] == "T" or _OF_TEMPERATURE.search(heading) is not None)
