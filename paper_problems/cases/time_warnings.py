"""Warn where the files of a case in time do not give the times that they seem to."""

import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from paper_problems.cases.casefile import Case
from paper_problems.cases.clock_times import day_and_time
from paper_problems.cases.datafiles import read_content
from paper_problems.cases.tables import Table
from paper_problems.cases.time_columns import TIME_NAMES, TimedTable
from paper_problems.cases.values import ByRegion, FromFile
from paper_problems.errors import InputError

log = logging.getLogger(__name__)

_TIME_IN_XML = re.compile(rb'(?:timestep|<Time\s+Value)="([^"]*)"')


def warn_of_times(case: Case, dim: int) -> None:
    if "duration" in case.data:
        _warn_of_series(case)
        _warn_of_different_starts(case, dim)


def _warn_of_series(case: Case) -> None:
    for key in sorted(case.data.keys() - {"initial", "final_target", "guess"}):
        for source in _files(case.data[key]):
            path = case.file(source.file)
            is_field = path.suffix.lower() in (".pvd", ".xdmf") and path.is_file()
            if is_field and len(set(_TIME_IN_XML.findall(path.read_bytes()))) > 1:
                log.warning("%s: %s has several times; its last holds for all", key, source.file)


def _warn_of_different_starts(case: Case, dim: int) -> None:
    """Each file's clock times count from its own first one."""
    sources = {source.file: source for source in _files(case.data)}
    if len(sources) < 2:
        return
    starts = {}
    for file, source in sources.items():
        with suppress(InputError):  # it is reported where the file is used
            table = read_content(case.file(file), dim, source.sheet, ["x", *TIME_NAMES])
            timed = TimedTable.of(table, source.column) if type(table) is Table else None
            if timed and (start := timed.start()):
                starts[file] = start
    moments = [day_and_time(cell, line) for line, cell in starts.values()]
    if len({day for day, _ in moments if day}) > 1 or len({time for _, time in moments}) > 1:
        listed = ", and ".join(f"{file} at {start}" for file, (_, start) in starts.items())
        log.warning(
            "the files' clocks start at different moments, each taken for t = 0: %s", listed
        )


def _files(value: Any) -> Iterator[FromFile]:
    match value:
        case FromFile():
            yield value
        case ByRegion(parts) | (dict() as parts):
            yield from _files(list(parts.values()))
        case list():
            for part in value:
                yield from _files(part)
