"""Clock times and dates as loggers write them, in seconds from the earliest."""

import re
from datetime import date, timedelta

import numpy as np
from numpy.typing import NDArray

from paper_problems.cases.numbers import Cells
from paper_problems.errors import InputError

_DAY = 86_400
_CLOCK = r"""(?P<hours>\d+):(?P<minutes>\d\d?)(:(?P<seconds>\d\d?))?([.,](?P<fraction>\d+))?
    \s*(?P<half>[ap])?(?(half)\.?m\.?)\s*(?P<zone>z|utc|[+-]\d\d:?\d\d)?"""
_DATE = r"(?P<first>\d{1,4})(?P<mark>[-./])(?P<second>\d\d?)(?P=mark)(?P<third>\d{1,4})"
_DAYS = r"(?P<days>\d+)\ days?"
_MOMENT = re.compile(rf"({_DATE}|{_DAYS})?(^|[t,\s]+|$)({_CLOCK})?", re.VERBOSE | re.IGNORECASE)


def is_clock_time(cell: str) -> bool:
    return cell.strip()[:1].isdigit() and _MOMENT.fullmatch(cell.strip()) is not None


def seconds_from_first(cells: Cells, sensors: NDArray | None = None) -> NDArray:
    """Each cell has a date, a clock time or both.

    Args:
        sensors: A number for each row, if the rows need only be in order for each sensor.
    """
    moments = []
    for line, cell in cells:
        if not is_clock_time(cell):
            raise InputError(f"line {line}: {cell[:30]!r} is no time like the others")
        moments.append(_MOMENT.fullmatch(cell.strip()))
    found = [moment for moment in moments if moment]
    seconds = np.array(
        [_of_day(moment, line) for moment, (line, _) in zip(found, cells, strict=True)]
    )
    has_date = [moment["first"] is not None for moment in found]
    if all(has_date):
        days = _days(found)
        seconds += _DAY * (days - days.min())
    elif any(has_date):
        raise InputError(
            f"line {cells[has_date.index(False)][0]}: its time has no date, and others do"
        )
    elif seconds.max() < _DAY:
        seconds = _past_midnight(seconds, cells, sensors)
    # Rounding would leave 0.1 s a little beyond a duration of 0.1.
    return np.round(seconds - seconds.min(), 9)


def day_and_time(cell: str, line: int) -> tuple[tuple[int, ...] | None, str]:
    """The numbers of its date in their order of size, and its clock time in one spelling."""
    moment = _MOMENT.fullmatch(cell.strip())
    assert moment is not None
    time = str(timedelta(seconds=round(_of_day(moment, line)) % _DAY))
    if moment["first"] is None:
        return None, time
    return tuple(sorted(int(moment[part]) % 100 for part in ("first", "second", "third"))), time


def _of_day(moment: re.Match[str], line: int) -> float:
    """The seconds since midnight, in UTC if there is a zone."""
    if moment["hours"] is None:
        return 0
    hours, minutes, seconds = (int(moment[part] or 0) for part in ("hours", "minutes", "seconds"))
    if moment["fraction"] and moment["seconds"] is None:  # a stopwatch's 02:15.5
        hours, minutes, seconds = 0, hours, minutes
    elif minutes >= 60 or seconds > 60:
        raise InputError(f"line {line}: {moment[0]!r} is no clock time")
    if moment["half"]:
        hours = hours % 12 + (12 if moment["half"].lower() == "p" else 0)
    of_day = 3600 * hours + 60 * minutes + seconds + float(f"0.{moment['fraction'] or 0}")
    if (zone := moment["zone"]) and zone[0] in "+-":
        of_day -= int(zone[0] + "1") * (3600 * int(zone[1:3]) + 60 * int(zone[-2:]))
    return of_day + _DAY * int(moment["days"] or 0)


def _days(moments: list[re.Match[str]]) -> NDArray:
    """Their numbers. The order of day, month and year may be open, so each is tried."""
    first = moments[0]
    parts = [[int(moment[part]) for part in ("first", "second", "third")] for moment in moments]
    orders = [(2, 1, 0)] if first["mark"] == "." else [(2, 1, 0), (2, 0, 1)]
    if len(first["first"]) == 4:
        orders = [(0, 1, 2)]
    elif len(first["third"]) <= 2 and first["mark"] != ".":
        orders.append((0, 1, 2))
    readings = [days for order in orders if (days := _ordinals(parts, order)) is not None]
    if not readings:
        raise InputError("its dates are not all valid, as year-month-day or with the year last")
    # With clock times, a log that passes midnight has gone on for a day, and not for a month.
    shortest = min(readings, key=lambda days: int(np.ptp(days)))
    is_daily = first["hours"] is not None and (np.abs(np.diff(shortest)) <= 1).all()
    if not is_daily and any(np.ptp(days - shortest) for days in readings):
        raise InputError(
            f"in dates such as {first[0]!r}, the day or the month may come first. Write them as "
            "year-month-day"
        )
    return shortest


def _ordinals(parts: list[list[int]], order: tuple[int, int, int]) -> NDArray | None:
    dates = ([each[place] for place in order] for each in parts)
    try:
        days = [date(year + 2000 if year < 100 else year, *rest) for year, *rest in dates]
    except ValueError:
        return None
    return np.array([day.toordinal() for day in days])


def _past_midnight(seconds: NDArray, cells: Cells, sensors: NDArray | None) -> NDArray:
    """Without dates, a clock that goes back by more than half a day has passed midnight."""
    sensors = np.zeros(len(seconds), int) if sensors is None else sensors
    unwrapped = seconds.copy()
    _, firsts = np.unique(sensors, return_index=True)
    for first in np.sort(firsts):
        rows = np.flatnonzero(sensors == sensors[first])
        changes = np.diff(seconds[rows])
        direction = -1 if (changes < 0).sum() > (changes > 0).sum() + 1 else 1  # latest row first
        passes = direction * changes < -_DAY / 2
        if len(backward := rows[1:][(direction * changes < 0) & ~passes]):
            line, cell = cells[backward[0]]
            raise InputError(f"line {line}: the clock goes back to {cell}. Add the dates")
        # A sensor starts near the file's start, or near the row before its first.
        gaps = (unwrapped[[0, max(first - 1, 0)]] - seconds[first]) / _DAY
        first_day = np.round(gaps[np.argmin(np.abs(gaps - np.round(gaps)))])
        unwrapped[rows] += _DAY * (first_day + direction * np.cumsum([0, *passes]))
    return unwrapped
